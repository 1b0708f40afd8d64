//! Which shards take inline writes.
//!
//! An inline write is acknowledged before its shard has seen it. So only a shard that is following
//! the catalog, has room, and is keeping up takes them. Writes to any other are staged, and wait or
//! fail there. This lives in the leader's memory, and decides nothing about what is committed.

use std::collections::BTreeMap;
use std::time::Duration;

use tercet_model::ShardId;

use tokio::time::Instant;

/// A shard's leader calls about once a second, even when it has nothing to apply.
const SILENCE: Duration = Duration::from_secs(2);
const MAX_BACKLOG_BYTES: usize = 2 << 20;

struct Taker {
    heard: Instant,
    /// What waited for it when it was heard, and what it has taken since.
    backlog_bytes: usize,
}

#[derive(Default)]
pub(super) struct Takers(BTreeMap<ShardId, Taker>);

impl Takers {
    /// A shard's leader has asked for news, with `backlog_bytes` of commits still to apply.
    pub fn hear(&mut self, shard: ShardId, has_room: bool, backlog_bytes: usize, now: Instant) {
        match has_room {
            true => drop(self.0.insert(shard, Taker { heard: now, backlog_bytes })),
            false => drop(self.0.remove(&shard)),
        }
    }

    /// Counts a slice towards a shard's backlog, unless the shard does not take it.
    pub fn take(&mut self, shard: ShardId, bytes: usize, now: Instant) -> bool {
        let is_able = |taker: &&mut Taker| {
            now - taker.heard < SILENCE && taker.backlog_bytes + bytes <= MAX_BACKLOG_BYTES
        };
        self.0.get_mut(&shard).filter(is_able).map(|taker| taker.backlog_bytes += bytes).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_that_is_silent_full_or_behind_takes_nothing() {
        let (mut takers, now) = (Takers::default(), Instant::now());
        assert!(!takers.take(0, 1, now));
        takers.hear(0, true, MAX_BACKLOG_BYTES - 3, now);
        assert!(!takers.take(0, 1, now + SILENCE) && !takers.take(1, 1, now));
        assert!(takers.take(0, 2, now) && !takers.take(0, 2, now));
        takers.hear(0, true, 0, now);
        assert!(takers.take(0, 2, now));
        takers.hear(0, false, 0, now);
        assert!(!takers.take(0, 1, now));
    }
}
