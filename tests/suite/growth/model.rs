//! Every acknowledged write, from which follows all that a store may say.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use tercet_client::{Change, Operation, Snapshot, Triple, TxId};
use tercet_model::{Cid, Key, Layout, Term};
use tercet_proto::v1::{KeyChanges, RangeRequest, StatusResponse, TransactRequest};

use super::pairs::{self, Pair, cid, key_values};
use crate::harness::*;

/// How many past states a check reads.
const SAMPLES: usize = 4;
/// A write outlasts any fault that a test causes, and so needs no retry.
const WRITE_SECONDS: u64 = 55;

#[derive(Default)]
pub struct Write {
    pub asserts: Vec<Triple>,
    pub retracts: Vec<Triple>,
    pub inserts: Vec<Pair>,
    pub deletes: Vec<Pair>,
}

impl Write {
    /// Adds a triple and a pair for each number, each under a key of its own.
    pub fn scattered(numbers: std::ops::Range<usize>) -> Self {
        let inserts = numbers.clone().map(|n| (cid(n), cid("value"))).collect();
        Self { asserts: numbered("p", numbers), inserts, ..Default::default() }
    }

    /// Adds a value for each number to `(name, member)`, and to the raw key `name`.
    pub fn heaped(name: &str, numbers: std::ops::Range<usize>) -> Self {
        let asserts = numbers.clone().map(|n| triple(&format!("{name} member m{n}"))).collect();
        Self { asserts, inserts: numbers.map(|n| (cid(name), cid(n))).collect(), ..Self::default() }
    }

    /// Removes what this adds.
    pub fn undone(self) -> Self {
        Self { retracts: self.asserts, deletes: self.inserts, ..Default::default() }
    }

    /// This, with the removals of another.
    pub fn and(self, other: Self) -> Self {
        Self { retracts: other.retracts, deletes: other.deletes, ..self }
    }
}

#[derive(Default)]
pub struct State {
    pub triples: BTreeSet<Triple>,
    pub pairs: BTreeSet<Pair>,
}

impl State {
    /// Returns the real changes to triples.
    fn apply(&mut self, write: &Write) -> Vec<Change> {
        let (mut changes, asserts) = (Vec::new(), BTreeSet::from_iter(&write.asserts));
        for triple in write.retracts.iter().filter(|triple| !asserts.contains(triple)) {
            if self.triples.remove(triple) {
                changes.push(Change { operation: Operation::Retract, triple: triple.clone() });
            }
        }
        for triple in asserts {
            if self.triples.insert(triple.clone()) {
                changes.push(Change { operation: Operation::Assert, triple: triple.clone() });
            }
        }
        write.deletes.iter().for_each(|pair| _ = self.pairs.remove(pair));
        self.pairs.extend(&write.inserts);
        changes
    }
}

#[derive(Default)]
pub struct Model {
    writes: RefCell<BTreeMap<TxId, Write>>,
}

impl Model {
    /// Gives a store some data and some history, on every shard.
    pub async fn with_history(router: &Router) -> Self {
        let model = Self::default();
        model.write(router, Write::scattered(0..300)).await;
        model.write(router, Write::scattered(0..100).undone()).await;
        model.write(router, Write::scattered(0..50)).await;
        model
    }

    pub async fn write(&self, router: &Router, write: Write) -> TxId {
        let (inserts, deletes) = (key_values(&write.inserts), key_values(&write.deletes));
        let request = TransactRequest {
            asserts: packed(&write.asserts),
            retracts: packed(&write.retracts),
            keys: Some(KeyChanges { inserts, deletes, ..Default::default() }),
            ..Default::default()
        };
        let response = router.rpc().transact(with_deadline(request, WRITE_SECONDS)).await;
        let tx = TxId(response.unwrap().into_inner().tx);
        assert!(self.writes.borrow_mut().insert(tx, write).is_none(), "two writes became {tx}");
        tx
    }

    /// The last write that was acknowledged.
    pub fn last(&self) -> TxId {
        self.writes.borrow().keys().next_back().copied().unwrap_or(TxId(0))
    }

    pub fn len(&self) -> usize {
        self.writes.borrow().len()
    }

    /// Shows each item the state as of its transaction.
    pub fn replay<T>(&self, mut items: Vec<(TxId, T)>, mut visit: impl FnMut(TxId, T, &State)) {
        items.sort_by_key(|(tx, _)| *tx);
        let (writes, mut state) = (self.writes.borrow(), State::default());
        let mut writes = writes.iter().peekable();
        for (tx, item) in items {
            while let Some((_, write)) = writes.next_if(|(written, _)| **written <= tx) {
                state.apply(write);
            }
            visit(tx, item, &state);
        }
    }

    pub fn state_at(&self, tx: TxId) -> State {
        let mut state = State::default();
        self.writes.borrow().range(..=tx).for_each(|(_, write)| _ = state.apply(write));
        state
    }

    /// What the log and a watch of everything must show.
    pub fn changes(&self) -> Vec<(TxId, Change)> {
        let (writes, mut state) = (self.writes.borrow(), State::default());
        let changes = writes.iter().flat_map(|(&tx, write)| {
            state.apply(write).into_iter().map(move |change| (tx, change))
        });
        changes.collect()
    }

    /// Requires the right answers for the present, for samples of the past, and from the log.
    pub async fn check_answers(&self, router: &Router) {
        let client = router.client();
        let txs: Vec<_> = self.writes.borrow().keys().copied().collect();
        let past = txs.iter().step_by(txs.len().div_ceil(SAMPLES)).copied().map(Some);
        for tx in past.chain([None]) {
            let state = self.state_at(tx.unwrap_or(self.last()));
            let snapshot = tx.map(Snapshot::AsOf).unwrap_or_default();
            let triples = client.export().at(snapshot).all().await.unwrap().triples;
            assert_same(&triples, &state.triples, &format!("the triples at {tx:?}"));

            // An export reads SPO. These read the other two indexes.
            let last = state.triples.last().unwrap();
            for shape in [[false, true, false], [false, false, true]] {
                let pattern = masked(last, shape);
                let found = client.query(&pattern).at(snapshot).all().await.unwrap().triples;
                let expected = state.triples.iter().filter(|triple| pattern.matches(triple));
                assert_same(&found, expected, &format!("{pattern:?} at {tx:?}"));
            }

            let all = RangeRequest { read: pairs::as_of(tx), ..Default::default() };
            let keys = pairs::range(router, all).await;
            let found = keys.iter().flat_map(|(key, held)| held.values.iter().map(|v| (*key, *v)));
            let found: Vec<_> = found.collect();
            assert_same(&found, &state.pairs, &format!("the pairs at {tx:?}"));
            assert!(found.is_sorted());
        }
        assert_same(&flatten(&client.log().all().await.unwrap()), &self.changes(), "the log");
    }

    /// Waits until the cluster has settled. Its answers must be right, and each replica must hold
    /// its shard's share and nothing that has moved away.
    pub async fn check(&self, router: &Router) -> StatusResponse {
        let status = router.settled().await;
        self.check_answers(router).await;
        let (layout, state) = (layout_of(&status), self.state_at(self.last()));
        let mut shares = vec![(0, 0); status.shards.len()];
        for triple in &state.triples {
            shares[shard_of(&layout, triple) as usize].0 += 1;
        }
        for (key, value) in &state.pairs {
            shares[layout.shard(&Key::Raw(*key), value) as usize].1 += 1;
        }
        // Status promises that one replica of each shard has been tidied. The others follow it.
        let holds_its_share = |status: &StatusResponse| {
            status.shards.iter().zip(&shares).all(|(shard, &(triples, pairs))| {
                shard.key_values == pairs && shard.replicas.iter().all(|one| one.triples == triples)
            })
        };
        router.status_where(&format!("the shards hold {shares:?}"), holds_its_share).await
    }
}

pub fn spread_keys(status: &StatusResponse) -> Vec<Key> {
    let cid = |term: &Option<_>| Term::try_from(Option::clone(term).unwrap()).unwrap().cid();
    let keys = status.spread_keys.iter().map(|key| match key.raw[..].try_into() {
        Ok(raw) => Key::Raw(Cid(raw)),
        Err(_) => Key::Composite(cid(&key.subject), cid(&key.predicate)),
    });
    keys.collect()
}

fn layout_of(status: &StatusResponse) -> Layout {
    Layout::new(status.shards.len() as u32, spread_keys(status))
}

/// The two keys that [`Write::heaped`] adds to.
pub fn heap_keys(name: &str) -> [Key; 2] {
    [Key::Composite(cid(name), cid("member")), Key::Raw(cid(name))]
}

/// Waits until both keys of a heap are spread.
pub async fn heap_spreads(router: &Router, name: &str) {
    let is_spread =
        |status: &_| heap_keys(name).iter().all(|key| spread_keys(status).contains(key));
    router.status_where(&format!("{name} is spread"), is_spread).await;
}
