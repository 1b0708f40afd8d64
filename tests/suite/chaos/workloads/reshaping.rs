//! Spreads keys and changes kinds under the clients' feet.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::sync::{Mutex, Notify};
use tokio::time::{sleep, timeout};

use super::POLL_INTERVAL;
use super::history::{Key, Route, Workload};
use super::store::Store;
use super::writers::Writers;

/// Well past the spread threshold of 64.
const HEAP: usize = 100;
/// The longest that router 1 is kept idle, should a fault hold the move up.
const LONGEST_DIVERSION: Duration = Duration::from_millis(2_500);

/// What the reshapings of one run share. Each kind takes turns with its like.
#[derive(Default)]
pub struct Reshaping {
    spreading: Mutex<()>,
    indexed: Mutex<bool>,
}

impl Reshaping {
    /// Heaps values on the hot key of each of `sets`, and calls `begun` once they are committed.
    ///
    /// Routers learn of a new layout from their own calls. So router 1 gets none until the key is
    /// spread, and then a write to that key, which it is sure to place by the old layout.
    pub async fn spread(&self, store: &Store, sets: &[Arc<Writers>], begun: &Notify) {
        let _turn = self.spreading.lock().await;
        let hot: Vec<_> = sets.iter().map(|set| (&**set, set.take_hot_key())).collect();
        store.diverted.send_replace(true);
        let add = |route, values| {
            join_all(hot.iter().map(move |&(set, key)| add(store, route, set, key, values)))
        };
        let heap_up = async {
            add(Route::Roaming, HEAP).await;
            begun.notify_one();
        };
        let flipped = async {
            let before = spread_keys(store).await;
            while spread_keys(store).await == before {
                sleep(POLL_INTERVAL).await;
            }
        };
        let misplace = async {
            _ = timeout(LONGEST_DIVERSION, flipped).await;
            // Several values, so that some of them belong to another shard now.
            add(Route::Pinned(1), 8).await;
            store.diverted.send_replace(false);
        };
        tokio::join!(heap_up, misplace);
    }

    /// Builds an index of the balances if they have none, and otherwise drops it.
    pub async fn migrate(&self, store: &Store, begun: &Notify) {
        let mut indexed = self.indexed.lock().await;
        *indexed = !*indexed;
        let kind = if *indexed { "single" } else { "set" };
        while !store.define(Workload::Transfers, kind, || begun.notify_one()).await {
            sleep(POLL_INTERVAL).await;
        }
    }
}

/// A roaming add outlasts any outage.
async fn add(store: &Store, route: Route, set: &Writers, key: Key, values: usize) {
    let write = set.heap(key, values);
    let acknowledged = match route {
        Route::Roaming => store.insist(set.workload, &write).await,
        Route::Pinned(_) => store.write(set.workload, route, &write).await,
    };
    if acknowledged.is_some() {
        set.settle(&write);
    }
}

/// How many keys are spread, as soon as a router can tell.
pub async fn spread_keys(store: &Store) -> usize {
    loop {
        match store.client(store.open(Route::Roaming)).status().await {
            Ok(status) => return status.spread_keys.len(),
            Err(_) => sleep(POLL_INTERVAL).await,
        }
    }
}
