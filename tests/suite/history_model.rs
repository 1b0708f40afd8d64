//! As-of reads, history, the log and watches all agree with a list of sets, at every transaction.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use tercet_client::{
    Change, ChangeSet, Client, Commit, Operation, Pattern, Snapshot, Transaction, Triple, TxId,
};

use crate::harness::*;

const TRANSACTIONS: u64 = 80;

#[tokio::test]
async fn every_view_of_the_past_agrees_with_a_model() {
    let mut cluster = Cluster::up(TINY_MEMORY).await;
    let client = cluster.client.clone();
    let (mut rng, vocabulary) = (seeded_rng(), Vocabulary::new(6, 3, 2));
    let mut live = client.watch(&Pattern::ANY).start().await.unwrap();

    let mut model = Model { states: vec![BTreeSet::new()], commits: Vec::new() };
    for number in 1..=TRANSACTIONS {
        model.commit_at_random(&client, &vocabulary, &mut rng).await;
        // Part of the history is then read from segments, and part from memory.
        if number == TRANSACTIONS / 2 {
            for node in cluster.nodes.values_mut() {
                node.terminate().await;
            }
            cluster.restart(&[1, 2, 3, 4]).await;
        }
    }
    let last = TxId(TRANSACTIONS);
    let everything = &Pattern::ANY;
    model.check(&watch_through(&mut live, last).await, everything, TxId(1), last, "the live watch");

    for tx in (0..=TRANSACTIONS).map(TxId) {
        let pattern = &vocabulary.pattern(&mut rng);
        model.check_state(&client, Snapshot::AsOf(tx), tx, pattern).await;

        for pattern in [pattern, everything] {
            let history = client.history(pattern).at(Snapshot::AsOf(tx)).all().await.unwrap();
            model.check(&history, pattern, TxId(1), tx, "the history");
        }
        if tx == TxId(0) {
            continue;
        }
        let one = client.log().from(tx).at(Snapshot::AsOf(tx)).all().await.unwrap();
        model.check(&one, everything, tx, tx, "one transaction's log");
        let rest = client.log().from(tx).matching(pattern).all().await.unwrap();
        model.check(&rest, pattern, tx, last, "the log");
        let mut watcher = client.watch(pattern).from(tx).start().await.unwrap();
        model.check(&watch_through(&mut watcher, last).await, pattern, tx, last, "a late watch");

        let time = model.commits[tx.0 as usize - 1].time;
        for time in [time, time - Duration::from_nanos(1)] {
            let then = model.commits.partition_point(|commit| commit.time <= time);
            model.check_state(&client, Snapshot::AsOfTime(time), TxId(then as u64), pattern).await;
        }
    }
}

#[tokio::test]
async fn retracts_take_effect_before_asserts_and_only_real_changes_are_logged() {
    let store = Router::serve(&[]).await;
    let client = store.client();
    let fact = &triple("alice knows bob");
    let both = || Transaction::new().assert(fact).retract(fact);
    let steps = [
        (Transaction::new().retract(fact), None),
        (both(), Some(Operation::Assert)),
        (both(), None),
        (Transaction::new().assert(fact), None),
        (Transaction::new().assert(fact).retract_matching(&pattern("? knows ?")), None),
        (Transaction::new().retract(fact), Some(Operation::Retract)),
        (Transaction::new().assert(fact), Some(Operation::Assert)),
    ];
    let mut expected = Vec::new();
    for (transaction, change) in steps {
        let tx = client.transact(transaction).await.unwrap().tx;
        expected.extend(change.map(|operation| (tx, Change { operation, triple: fact.clone() })));
    }
    assert_eq!(flatten(&client.log().all().await.unwrap()), expected);
}

struct Model {
    /// Indexed by transaction, from the empty store on.
    states: Vec<BTreeSet<Triple>>,
    commits: Vec<Commit>,
}

fn note(tx: TxId) -> String {
    if tx.0.is_multiple_of(3) { String::new() } else { format!("note № {tx}") }
}

impl Model {
    async fn commit_at_random(&mut self, client: &Client, words: &Vocabulary, rng: &mut StdRng) {
        let tx = TxId(self.states.len() as u64);
        let mut state = self.states.last().unwrap().clone();
        let (mut asserts, mut retracts) = (words.triples(rng, 12), words.triples(rng, 10));
        let in_both = words.triple(rng);
        asserts.push(in_both.clone());
        retracts.push(in_both);

        let mut transaction = Transaction::new().assert_all(&asserts).retract_all(&retracts);
        if rng.random_bool(0.2) {
            let pattern = words.pattern(rng);
            state.retain(|triple| !pattern.matches(triple));
            transaction = transaction.retract_matching(&pattern);
        }
        state.retain(|triple| !retracts.contains(triple));
        state.extend(asserts);

        let commit = client.transact(transaction.note(note(tx))).await.unwrap();
        assert_eq!(commit.tx, tx);
        assert!(self.commits.last().is_none_or(|previous| previous.time <= commit.time));
        self.states.push(state);
        self.commits.push(commit);
    }

    async fn check_state(&self, client: &Client, at: Snapshot, tx: TxId, pattern: &Pattern) {
        let state = &self.states[tx.0 as usize];
        let export = client.export().at(at).all().await.unwrap();
        assert_eq!(export.tx, tx, "{at:?}");
        assert_same(&export.triples, state, &format!("the export at {at:?}"));

        let matches: Vec<_> = state.iter().filter(|triple| pattern.matches(triple)).collect();
        let count = client.query(pattern).at(at).count().await.unwrap().count;
        assert_eq!(count, matches.len() as u64, "{pattern:?} at {at:?}");
        let answer = client.query(pattern).at(at).all().await.unwrap();
        assert_same(&answer.triples, matches, &format!("{pattern:?} at {at:?}"));
    }

    /// A transaction's changes are the difference between the states on either side of it.
    #[track_caller]
    fn check(&self, sets: &[ChangeSet], pattern: &Pattern, first: TxId, last: TxId, what: &str) {
        let mut expected = Vec::new();
        for tx in first.0..=last.0 {
            let (before, after) = (&self.states[tx as usize - 1], &self.states[tx as usize]);
            for triple in before.symmetric_difference(after).filter(|t| pattern.matches(t)) {
                let operation =
                    if after.contains(triple) { Operation::Assert } else { Operation::Retract };
                expected.push((TxId(tx), Change { operation, triple: triple.clone() }));
            }
        }
        assert_same(
            &flatten(sets),
            &expected,
            &format!("{what} of {pattern:?}, {first} to {last}"),
        );
        for set in sets {
            let time = self.commits[set.tx.0 as usize - 1].time;
            assert_eq!((set.time, &set.note), (time, &note(set.tx)), "{what} at {}", set.tx);
        }
    }
}
