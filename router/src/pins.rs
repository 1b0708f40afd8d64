//! Tells the catalog of this router's long reads, so that shards keep what they need.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tercet_model::TxId;
use tercet_proto::internal::PinRequest;
use tercet_proto::link::Client;
use tercet_proto::topology::Group;
use tokio::time::{Instant, sleep};

use crate::cluster::Cluster;

/// Well within the catalog's grace period, which covers a read until it is first reported.
const REPORT_EVERY: Duration = Duration::from_millis(500);
/// A stalled reader must not hold back moves and `no_history` for ever.
const MAX_HOLD: Duration = Duration::from_secs(3600);

type Key = (TxId, u64);

/// The running reads, each with the time at which it began.
#[derive(Default)]
pub(crate) struct Pins {
    reads: Arc<Mutex<BTreeMap<Key, Instant>>>,
    next: AtomicU64,
}

/// One running read.
pub(crate) struct Pin {
    reads: Arc<Mutex<BTreeMap<Key, Instant>>>,
    key: Key,
}

impl Pins {
    pub fn hold(&self, tx: TxId) -> Pin {
        let key = (tx, self.next.fetch_add(1, Ordering::Relaxed));
        self.reads.lock().insert(key, Instant::now());
        Pin { reads: self.reads.clone(), key }
    }

    fn oldest(&self) -> Option<TxId> {
        let reads = self.reads.lock();
        reads
            .iter()
            .find(|(_, began)| (REPORT_EVERY..MAX_HOLD).contains(&began.elapsed()))
            .map(|(key, _)| key.0)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.reads.lock().remove(&self.key);
    }
}

impl Cluster {
    pub async fn report_pins(&self) -> Infallible {
        loop {
            sleep(REPORT_EVERY).await;
            if let Some(TxId(tx)) = self.pins.oldest() {
                let pin = async |mut node: Client| {
                    node.pin(PinRequest { router: self.router_id, tx }).await
                };
                // A failure turns to another replica, for the next report.
                self.members.call_leader(Group::Catalog, pin).await.ok();
            }
        }
    }
}
