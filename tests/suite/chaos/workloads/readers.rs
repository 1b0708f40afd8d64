//! Clients that only read: by query, and by watch.

use std::sync::Arc;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use tercet_client::{Cursor, ErrorKind, TxId};

use super::history::{Call, Change, Failure, Operation, Read, Reply, Route, When, Workload};
use super::store::Store;
use super::writers::Writers;
use super::{pause, wire};

/// A membership test is about one of the writes among this many latest operations.
const RECENT: usize = 200;

pub async fn query(writers: Arc<Writers>, store: Arc<Store>, route: Route, mut rng: StdRng) {
    loop {
        pause(&mut rng).await;
        let read = store.history.with(|history| choose(&writers, history, &mut rng));
        store.read(writers.workload, store.open(route), read).await;
    }
}

fn choose(writers: &Writers, history: &[Operation], rng: &mut StdRng) -> Read {
    let workload = writers.workload;
    let own = |operation: &&Operation| operation.workload == workload;
    let chosen = match (rng.random_range(0..10), workload) {
        (0, _) => Some(Read { when: When::Stale, ..Read::default() }),
        (1 | 2, _) => {
            let past: Vec<_> = history.iter().filter(own).filter_map(Operation::answer).collect();
            let again = |&(read, tx, _): &_| Read { when: When::AsOf(tx), by_index: false, ..read };
            past.choose(rng).map(again)
        }
        (3 | 4, _) => Some(Read::default()),
        (5 | 6, Workload::Sets | Workload::RawSets) => {
            let writes = history.iter().rev().take(RECENT).filter(own).filter_map(Operation::write);
            let facts: Vec<_> = writes.flat_map(|w| w.add.iter().chain(&w.remove)).collect();
            facts.choose(rng).map(|&&(key, value)| Read { value: Some(value), ..Read::of(key) })
        }
        (5..=7, Workload::Transfers) => Some(Read { by_index: true, ..Read::default() }),
        _ => None,
    };
    chosen.unwrap_or_else(|| Read::of(writers.busy_key(rng)))
}

/// Follows a workload from the first transaction on, through any outage.
pub async fn watch(workload: Workload, store: Arc<Store>, mut rng: StdRng) {
    let mut diverted = store.diverted.subscribe();
    let mut place = Place::default();
    loop {
        diverted.mark_unchanged();
        let route = store.open(Route::Pinned(rng.random_range(0..2)));
        tokio::select! {
            _ = diverted.changed() => {}
            Err(failure) = place.follow(workload, &store, route) => {
                if failure.kind == ErrorKind::Moved {
                    place = Place { complete_tx: place.complete_tx, ..Place::default() };
                }
                let id = store.history.begin(workload, route, Call::Watch);
                store.history.end(id, Reply::Failed(failure));
                pause(&mut rng).await;
            }
        }
    }
}

/// How far a watch has come.
#[derive(Default)]
struct Place {
    cursor: Option<Cursor>,
    complete_tx: TxId,
    /// The start of a transaction. It is held back, because a move can make the watch redo it.
    partial: Vec<Change>,
}

impl Place {
    /// Ends only with an error.
    async fn follow(
        &mut self,
        workload: Workload,
        store: &Store,
        route: Route,
    ) -> Result<(), Failure> {
        let watch = store.client(route).watch(&wire::pattern(workload, Read::default()));
        let watch = match self.cursor.clone() {
            Some(cursor) => watch.after(cursor),
            None => watch.from(self.complete_tx.next()),
        };
        let mut watcher = watch.start().await?;
        loop {
            let update = watcher.next().await?;
            self.partial.extend(wire::changes(&update.change_sets)?);
            let complete_tx = update.complete_tx.0;
            let changes = self.partial.extract_if(.., |change| change.tx <= complete_tx).collect();
            let id = store.history.begin(workload, route, Call::Watch);
            store.history.end(id, Reply::Changes { complete_tx, changes });
            (self.cursor, self.complete_tx) = (Some(update.cursor), update.complete_tx);
        }
    }
}
