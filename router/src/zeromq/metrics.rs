//! What a router's sockets have done since it started.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rmpv::ValueRef;
use tercet_proto::v1::StatusResponse;

use super::reply::reply;

#[derive(Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Ordering::SeqCst);
    }

    fn get(&self) -> u64 {
        self.0.load(Ordering::SeqCst)
    }
}

#[derive(Default)]
pub(super) struct Metrics {
    pub requests: Counter,
    pub errors: Counter,
    pub replies_dropped: Counter,
    pub connections_cut: Counter,
    pub pull_received: Counter,
    pub pull_applied: Counter,
    pub pull_retries: Counter,
    pub published: Counter,
    pull_rejected: Counter,
    last_rejection: Mutex<Option<String>>,
}

impl Metrics {
    /// Notes a message from PULL that will never be applied. Its sender cannot be told.
    pub fn reject(&self, cause: &str) {
        *self.last_rejection.lock() = Some(cause.into());
        self.pull_rejected.add(1);
        // Ever more rarely, so that a broken client cannot fill the log.
        let count = self.pull_rejected.get();
        if count.is_power_of_two() {
            tracing::warn!("ZeroMQ PULL rejected a message, {count} so far: {cause}");
        }
    }

    pub fn pull_pending(&self) -> u64 {
        let settled = self.pull_applied.get() + self.pull_rejected.get();
        self.pull_received.get().saturating_sub(settled)
    }

    /// The reply to METRICS. It has the store's figures too, if the router has found its cluster.
    pub fn reply(&self, store: Option<StatusResponse>) -> Vec<u8> {
        let counts = [
            ("requests", self.requests.get()),
            ("errors", self.errors.get()),
            ("replies_dropped", self.replies_dropped.get()),
            ("connections_cut", self.connections_cut.get()),
            ("pull_pending", self.pull_pending()),
            ("pull_applied", self.pull_applied.get()),
            ("pull_rejected", self.pull_rejected.get()),
            ("pull_retries", self.pull_retries.get()),
            ("published", self.published.get()),
        ];
        let store = store.into_iter().flat_map(|store| {
            [
                ("tx", store.tx),
                ("triples", store.shards.iter().map(|shard| shard.triples).sum()),
                ("key_values", store.shards.iter().map(|shard| shard.key_values).sum()),
            ]
        });
        let rejection = self.last_rejection.lock().clone();
        let rejection = rejection.as_deref().map_or(ValueRef::Nil, ValueRef::from);
        let counts = counts.into_iter().chain(store).map(|(name, n)| (name, ValueRef::from(n)));
        reply(counts.chain([("status", "ok".into()), ("pull_last_rejection", rejection)]))
    }
}
