//! How far back running reads may be. Shards keep `no_history` values and moved data until then.
//!
//! A short read is covered by a grace period. A router pins a longer one every second. This lives in
//! the leader's memory only: a read that it misses fails clearly, and is never answered wrongly.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

const GRACE: Duration = Duration::from_secs(4);
const SAMPLE_EVERY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Readers {
    term: u64,
    /// The latest transaction at moments during the grace period, and at the last one before it.
    samples: VecDeque<(Instant, u64)>,
    /// Each router's oldest read, and when it said so.
    pins: HashMap<u64, (u64, Instant)>,
}

impl Readers {
    /// A new leader starts afresh, which gives routers a grace period to find it.
    pub fn in_term(&mut self, term: u64) -> &mut Self {
        if self.term != term {
            *self = Self { term, ..Self::default() };
        }
        self
    }

    pub fn pin(&mut self, router: u64, tx: u64, now: Instant) {
        self.pins.insert(router, (tx, now));
    }

    /// No running read is as of a transaction before this one.
    pub fn unread(&mut self, latest: u64, now: Instant) -> u64 {
        if self.samples.back().is_none_or(|&(at, _)| now - at >= SAMPLE_EVERY) {
            self.samples.push_back((now, latest));
        }
        let past_grace = self.samples.partition_point(|&(at, _)| now - at >= GRACE);
        let Some(newest) = past_grace.checked_sub(1) else { return 0 };
        self.samples.drain(..newest);
        self.pins.retain(|_, (_, at)| now - *at < GRACE);
        self.pins.values().map(|&(tx, _)| tx).fold(self.samples[0].1, u64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_are_covered_by_the_grace_period_and_then_by_their_pins() {
        let (mut readers, start) = (Readers::default(), Instant::now());
        assert_eq!(readers.unread(10, start), 0);
        assert_eq!(readers.unread(20, start + GRACE), 10);
        readers.pin(1, 15, start + GRACE * 2);
        assert_eq!(readers.unread(30, start + GRACE * 2), 15);
        assert_eq!(readers.unread(40, start + GRACE * 3), 30);
        assert_eq!(readers.in_term(2).unread(40, start + GRACE * 4), 0);
    }
}
