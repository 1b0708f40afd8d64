//! Under random writes, a cluster answers every read as a plain set of triples would.

use std::collections::BTreeSet;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use tercet_client::{Cid, Client, Pattern, Term, Transaction, Triple};

use crate::harness::*;

const ROUNDS: usize = 30;

#[tokio::test]
async fn a_cluster_behaves_as_a_set_of_triples() {
    let mut cluster = Cluster::up(TINY_MEMORY).await;
    let second = cluster.add_router().await;
    let mut run = Run {
        routers: [cluster.client.clone(), second.client()],
        rng: seeded_rng(),
        vocabulary: Vocabulary::new(40, 6, 20),
        set: BTreeSet::new(),
    };
    for round in 0..ROUNDS {
        run.write().await;
        let patterns = SHAPES.map(|shape| run.pattern(shape));
        for pattern in &patterns {
            run.check_query(pattern).await;
        }
        run.check_query_many(&patterns).await;
        run.check_paging(&patterns[round % patterns.len()]).await;
        assert_same(&identities(&export(&run.router()).await), &run.set, "the export");
    }
    let counted: u64 = cluster.settled().await.shards.iter().map(|shard| shard.triples).sum();
    assert_eq!(counted, run.set.len() as u64);
}

struct Run {
    routers: [Client; 2],
    rng: StdRng,
    vocabulary: Vocabulary,
    /// A term is its CID, however it was written.
    set: BTreeSet<Triple<Cid>>,
}

fn identity(triple: &Triple) -> Triple<Cid> {
    triple.each_ref().map(Term::cid)
}

fn identities(triples: &[Triple]) -> Vec<Triple<Cid>> {
    triples.iter().map(identity).collect()
}

impl Run {
    fn router(&mut self) -> Client {
        self.routers[self.rng.random_range(0..2)].clone()
    }

    /// Writes some of the terms as bare CIDs.
    fn disguise(&mut self, triple: Triple) -> Triple {
        triple.map(|term| if self.rng.random_bool(0.3) { term.cid().into() } else { term })
    }

    fn random_triples(&mut self, most: usize) -> Vec<Triple> {
        let triples = self.vocabulary.triples(&mut self.rng, most);
        triples.into_iter().map(|triple| self.disguise(triple)).collect()
    }

    /// A pattern that has a match at least half of the time.
    fn pattern(&mut self, shape: [bool; 3]) -> Pattern {
        let candidates = (0..200).map(|_| self.vocabulary.triple(&mut self.rng));
        let candidates: Vec<_> = candidates.collect();
        let present = candidates.iter().find(|triple| self.set.contains(&identity(triple)));
        let chosen = present.filter(|_| self.rng.random_bool(0.6)).unwrap_or(&candidates[0]);
        masked(&self.disguise(chosen.clone()), shape)
    }

    fn matches(&self, pattern: &Pattern) -> BTreeSet<Triple<Cid>> {
        let pattern = pattern.map_bound(Term::cid);
        self.set.iter().filter(|triple| pattern.matches(triple)).copied().collect()
    }

    async fn write(&mut self) {
        let asserts = self.random_triples(400);
        let mut retracts = self.random_triples(200);
        let present = self.set.iter().sample(&mut self.rng, 10);
        retracts.extend(present.into_iter().map(|triple| triple.map(Term::from)));
        let mut transaction = Transaction::new().assert_all(&asserts).retract_all(&retracts);

        for _ in 0..self.rng.random_range(0..3) {
            let pattern = self.vocabulary.pattern(&mut self.rng);
            self.set = &self.set - &self.matches(&pattern);
            transaction = transaction.retract_matching(&pattern);
        }
        self.set = &self.set - &BTreeSet::from_iter(identities(&retracts));
        self.set.extend(identities(&asserts));
        self.router().transact(transaction).await.unwrap();
    }

    async fn check_query(&mut self, pattern: &Pattern) {
        let expected = self.matches(pattern);
        let query = self.router().query(pattern);
        let answer = query.clone().all().await.unwrap();
        assert_same(&identities(&answer.triples), &expected, &format!("{pattern:?}"));
        assert_eq!(answer.cursor, None);
        assert_eq!(
            query.clone().count().await.unwrap().count,
            expected.len() as u64,
            "{pattern:?}"
        );

        let limit = self.rng.random_range(0..expected.len() + 3);
        let query = query.limit(limit as u64);
        assert_limited(&query.clone().all().await.unwrap().triples, &expected, limit);
        assert_eq!(query.count().await.unwrap().count, limit.min(expected.len()) as u64);
    }

    async fn check_query_many(&mut self, patterns: &[Pattern]) {
        // A pattern may be given twice.
        let patterns = [patterns, &patterns[3..5]].concat();
        let limit = self.rng.random_range(0..20);
        let query = self.router().query_many(&patterns);
        let whole = query.clone().all().await.unwrap().each;
        let counts = query.clone().count().await.unwrap().each;
        let limited = query.clone().limit(limit as u64).all().await.unwrap().each;
        let limited_counts = query.limit(limit as u64).count().await.unwrap().each;
        for (index, pattern) in patterns.iter().enumerate() {
            let expected = self.matches(pattern);
            assert_same(&identities(&whole[index]), &expected, &format!("{pattern:?} among many"));
            assert_eq!(counts[index], expected.len() as u64, "{pattern:?}");
            assert_limited(&limited[index], &expected, limit);
            assert_eq!(limited_counts[index], limit.min(expected.len()) as u64, "{pattern:?}");
        }
    }

    /// Each page comes from the other router, and a write after the first must not show.
    async fn check_paging(&mut self, pattern: &Pattern) {
        let expected = self.matches(pattern);
        let size = self.rng.random_range(expected.len() / 8..=expected.len() / 2).max(1);
        let mut page = self.routers[0].query(pattern).limit(size as u64).all().await.unwrap();
        let (tx, mut found) = (page.tx, page.triples.clone());
        self.write().await;
        for router in self.routers.iter().cycle().skip(1) {
            let Some(cursor) = page.cursor else { break };
            assert_eq!(page.triples.len(), size, "a page before the last is full");
            assert!(found.len() <= expected.len(), "the pages of {pattern:?} do not end");
            page = router.query(pattern).limit(size as u64).after(cursor).all().await.unwrap();
            assert_eq!(page.tx, tx);
            found.extend_from_slice(&page.triples);
        }
        assert_same(&identities(&found), &expected, &format!("{pattern:?} in pages of {size}"));
    }
}

#[track_caller]
fn assert_limited(found: &[Triple], matches: &BTreeSet<Triple<Cid>>, limit: usize) {
    let distinct = BTreeSet::from_iter(identities(found));
    let expected = limit.min(matches.len());
    assert_eq!((found.len(), distinct.len()), (expected, expected), "with a limit of {limit}");
    assert!(distinct.is_subset(matches));
}
