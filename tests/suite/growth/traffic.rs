//! Constant writes, retracts, reads and a watch, all checked, while a test changes the cluster.

use std::cell::{Cell, RefCell};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tercet_client::{Pattern, Snapshot, Triple, TxId};
use tercet_model::Cid;
use tokio::time::{Duration, MissedTickBehavior, interval};

use super::model::{Model, State, Write};
use super::pairs::{self, Pair, cid};
use crate::harness::*;

/// Few enough that writes often meet what earlier ones wrote.
const SUBJECTS: usize = 40;
const OBJECTS: usize = 8;
/// The heap that traffic adds to, so that a test can make it spread.
pub const HEAP: &str = "hub";
const HEAP_VALUES: usize = 100;
/// Leaves a small machine enough time for the change under test.
const PACE: Duration = Duration::from_millis(20);

/// What a read found.
enum Sighting {
    Triples(Pattern, Vec<Triple>),
    Values(Cid, Vec<Cid>),
}

pub struct Traffic<'a> {
    model: &'a Model,
    router: &'a Router,
    stopped: Cell<bool>,
    sightings: RefCell<Vec<(TxId, Sighting)>>,
}

impl<'a> Traffic<'a> {
    pub fn new(model: &'a Model, router: &'a Router) -> Self {
        Self { model, router, stopped: Cell::new(false), sightings: RefCell::default() }
    }

    /// Runs for as long as `change` does. No call may fail, and every answer must be right.
    pub async fn during(&self, change: impl Future<Output = ()>) {
        let mut rng = seeded_rng();
        let mut fork = || StdRng::from_rng(&mut rng);
        let watch = self.router.client().watch(&Pattern::ANY).from(TxId(1));
        let mut watcher = watch.start().await.unwrap();
        let change = async {
            self.flows().await;
            change.await;
            self.flows().await;
            self.stopped.set(true);
        };
        let (mut events, mut complete) = (Vec::new(), TxId(0));
        let work = async {
            tokio::join!(change, self.write(fork()), self.write(fork()), self.read(fork()));
        };
        let mut work = std::pin::pin!(work);
        let mut is_done = false;
        while !is_done || complete < self.model.last() {
            tokio::select! {
                () = &mut work, if !is_done => is_done = true,
                update = soon("the watch goes on", watcher.next()) => {
                    let update = update.unwrap();
                    events.extend(update.change_sets);
                    complete = update.complete_tx;
                }
            }
        }
        assert_same(&flatten(&events), &self.model.changes(), "what the watcher saw");
        self.model.replay(self.sightings.take(), check);
    }

    /// Waits until more writes and more reads have been answered.
    pub async fn flows(&self) {
        let done = || (self.model.len(), self.sightings.borrow().len());
        let (writes, reads) = done();
        eventually("traffic flows", async || {
            if done().0 > writes + 4 && done().1 > reads + 4 { Ok(()) } else { Err(done()) }
        })
        .await;
    }

    async fn until_stopped(&self, mut step: impl AsyncFnMut()) {
        let mut pace = interval(PACE);
        pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while !self.stopped.get() {
            pace.tick().await;
            step().await;
        }
    }

    async fn write(&self, mut rng: StdRng) {
        self.until_stopped(async || {
            let mut some = || (0..4).map(|_| fact(&mut rng)).unzip();
            let ((asserts, inserts), (retracts, deletes)) = (some(), some());
            self.model.write(self.router, Write { asserts, retracts, inserts, deletes }).await;
        })
        .await;
    }

    async fn read(&self, mut rng: StdRng) {
        let client = self.router.client();
        self.until_stopped(async || {
            let ((triple, (key, _)), floor) = (fact(&mut rng), self.model.last());
            let past = TxId(rng.random_range(0..=floor.0));
            let pattern = masked(&triple, SHAPES[rng.random_range(0..SHAPES.len())]);
            let is_strict = rng.random();
            let snapshot = if is_strict { Snapshot::default() } else { Snapshot::AsOf(past) };
            let answer = client.query(&pattern).at(snapshot).all().await.unwrap();
            assert!(if is_strict { answer.tx >= floor } else { answer.tx == past });
            let held =
                pairs::lookup(self.router, pairs::lookup_request(key, Some(answer.tx))).await;
            self.sightings.borrow_mut().extend([
                (answer.tx, Sighting::Triples(pattern, answer.triples)),
                (answer.tx, Sighting::Values(key, held.values)),
            ]);
        })
        .await;
    }
}

/// A triple and a pair, which one time in four are the heap's.
fn fact(rng: &mut StdRng) -> (Triple, Pair) {
    let (subject, object) = match rng.random_ratio(1, 4) {
        true => (HEAP.to_owned(), rng.random_range(0..HEAP_VALUES)),
        false => (format!("s{}", rng.random_range(0..SUBJECTS)), rng.random_range(0..OBJECTS)),
    };
    (triple(&format!("{subject} member m{object}")), (cid(subject), cid(object)))
}

fn check(tx: TxId, sighting: Sighting, state: &State) {
    match sighting {
        Sighting::Triples(pattern, found) => {
            let expected = state.triples.iter().filter(|triple| pattern.matches(triple));
            assert_same(&found, expected, &format!("{pattern:?} at {tx}"));
        }
        Sighting::Values(key, found) => {
            let pairs = state.pairs.range((key, Cid([0; 32]))..=(key, Cid([0xFF; 32])));
            assert_same(&found, pairs.map(|(_, value)| value), &format!("{key} at {tx}"));
        }
    }
}
