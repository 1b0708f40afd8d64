//! One predicate on several shards, written and searched as a router does it.

use std::sync::Arc;

use tercet_model::{Operation, Term, TxId};
use tercet_proto::v1::search::Query;

use super::shard::Shard;
use crate::{Fact, Hit, IndexReader, Kind, Rule, Step, Value};

pub struct Cluster {
    pub kind: Arc<dyn Kind>,
    pub shards: Vec<Shard>,
}

/// A hit with its terms spelt out.
#[derive(Debug, Clone)]
pub struct Found {
    pub subject: Option<Term>,
    pub value: Option<Term>,
    pub hit: Hit,
}

impl Found {
    pub fn triple(&self) -> (Term, Term) {
        (self.subject.clone().unwrap(), self.value.clone().unwrap())
    }
}

impl Cluster {
    pub fn new(kind: &str, shards: usize) -> Self {
        Self::of(super::kind(kind), shards)
    }

    pub fn of(kind: Arc<dyn Kind>, shards: usize) -> Self {
        Self { kind, shards: (0..shards).map(|_| Shard::default()).collect() }
    }

    pub fn add<'a>(&mut self, triples: impl IntoIterator<Item = &'a (Term, Term)>) {
        self.write(Operation::Assert, triples);
    }

    /// Makes one call to each shard. Every subject is spread, if the kind allows it.
    pub fn write<'a>(
        &mut self,
        operation: Operation,
        triples: impl IntoIterator<Item = &'a (Term, Term)>,
    ) {
        let mut slices = vec![Vec::new(); self.shards.len()];
        for (subject_term, object_term) in triples {
            self.kind.check(object_term.as_ref()).unwrap();
            let spread = if self.kind.may_spread() { object_term.cid().0[0] } else { 0 };
            let owner = usize::from(subject_term.cid().0[1] ^ spread) % self.shards.len();
            let shard = &mut self.shards[owner];
            let (subject, object, slot) = if self.kind.rule() == Rule::Absorb {
                (0, 0, shard.slot(subject_term.as_ref()))
            } else {
                let ids = (shard.intern(subject_term), shard.intern(object_term));
                match operation {
                    Operation::Assert => shard.triples.insert(ids),
                    Operation::Retract => shard.triples.remove(&ids),
                };
                (ids.0, ids.1, 0)
            };
            let (subject_term, object_term) = (subject_term.as_ref(), object_term.as_ref());
            let asserted = TxId(1);
            slices[owner].push(Fact { subject, object, subject_term, object_term, slot, asserted });
        }
        for (shard, facts) in self.shards.iter_mut().zip(slices) {
            self.kind.write(shard, operation, &facts).unwrap();
            shard.settle();
        }
    }

    /// Adds triples, then retracts a quarter of them, and returns the rest.
    pub fn churn(&mut self, triples: impl IntoIterator<Item = (Term, Term)>) -> Vec<(Term, Term)> {
        let mut triples: Vec<_> = triples.into_iter().collect();
        self.add(&triples);
        let retracted = triples.split_off(triples.len() * 3 / 4);
        self.write(Operation::Retract, &retracted);
        triples.retain(|triple| !retracted.contains(triple));
        triples.sort();
        triples.dedup();
        triples
    }

    /// The whole answer, checked to be the same with tiny pages, with pages cut short, and counted.
    pub fn search(&self, query: &Query) -> Vec<Found> {
        let (whole, _) = self.run(query, None, 10_000, false);
        let (paged, _) = self.run(query, None, 3, false);
        let hits = |found: &[Found]| found.iter().map(|f| f.hit.clone()).collect::<Vec<_>>();
        assert_eq!(hits(&whole), hits(&paged), "{query:?}");
        assert_eq!(self.count(query), whole.len(), "{query:?}");
        whole
    }

    pub fn first(&self, query: &Query, limit: usize, page: usize) -> Vec<Found> {
        self.run(query, Some(limit), page, false).0
    }

    pub fn count(&self, query: &Query) -> usize {
        let (listed, unlisted) = self.run(query, None, 10_000, true);
        listed.len() + unlisted
    }

    /// The entries and the terms read since the last call.
    pub fn reads(&self) -> (usize, usize) {
        let entries = self.shards.iter().map(|shard| shard.entries_read.take()).sum();
        (entries, self.shards.iter().map(|shard| shard.terms_read.take()).sum())
    }

    fn run(
        &self,
        query: &Query,
        limit: Option<usize>,
        page_size: usize,
        count: bool,
    ) -> (Vec<Found>, usize) {
        let plan = self.kind.plan(query, limit.map(|limit| limit as u64)).unwrap();
        let limit = limit.unwrap_or(usize::MAX);
        let mut tally = Vec::new();
        for shard in self.shards.iter().filter(|_| plan.tallies) {
            let share = self.kind.tally(query, shard).unwrap();
            tally.resize(share.len(), 0);
            tally.iter_mut().zip(share).for_each(|(sum, share)| *sum += share);
        }

        let (mut all, mut unlisted) = (Vec::new(), 0);
        for shard in &self.shards {
            let (mut hits, mut next) = (Vec::new(), Some(Vec::new()));
            while let Some(after) = next.take().filter(|_| hits.len() < limit) {
                let step = Step { query, tally: &tally, after: &after, limit: page_size, count };
                let mut page = self.kind.search(&step, shard).unwrap();
                assert!(page.hits.len() <= page_size);
                assert!(page.unlisted == 0 || count && !plan.combines);
                next = page.next;
                if page.hits.len() == 3 && hits.len() % 2 == 0 {
                    page.hits.pop();
                    next = Some(page.hits[1].position.clone());
                }
                hits.extend(page.hits);
                unlisted += page.unlisted as usize;
            }
            assert!(hits.is_sorted_by_key(|hit| &hit.rank), "{query:?}");
            all.extend(hits.into_iter().map(|hit| Found {
                subject: hit.subject.map(|id| shard.terms[&id].clone()),
                value: hit.value.clone().map(|value| match value {
                    Value::Stored(id) => shard.terms[&id].clone(),
                    Value::Derived(term) => term,
                }),
                hit,
            }));
        }
        all.sort_by(|a, b| a.hit.rank.cmp(&b.hit.rank));
        all.dedup_by(|later, kept| {
            let same = plan.combines && later.hit.rank == kept.hit.rank;
            if same {
                kept.hit.count = kept.hit.count.zip(later.hit.count).map(|(a, b)| a + b);
            }
            same
        });
        all.truncate(limit);
        (all, unlisted)
    }
}
