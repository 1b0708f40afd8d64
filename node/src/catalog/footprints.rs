//! What recent transactions may have touched: enough to clear most guards without asking a shard.

use std::collections::VecDeque;

use tercet_model::Pattern;
use tercet_proto::internal::{Condition, Footprint};
use tercet_proto::keys::marks;

// Verdicts depend on these, so every replica must use the same: they are part of the format.
const MAX_TRANSACTIONS: usize = 4096;
const MAX_MARKS: usize = 1 << 19;

/// The footprints of the latest transactions, oldest first, with no gaps.
pub(super) struct Footprints {
    recent: VecDeque<Footprint>,
    marks: usize,
}

impl Footprints {
    pub fn new(recent: Vec<Footprint>) -> Self {
        Self { marks: recent.iter().map(|one| one.marks.len()).sum(), recent: recent.into() }
    }

    pub fn to_vec(&self) -> Vec<Footprint> {
        self.recent.iter().cloned().collect()
    }

    pub fn push(&mut self, marks: Vec<u32>) {
        self.marks += marks.len();
        self.recent.push_back(Footprint { marks });
        self.keep_last(MAX_TRANSACTIONS as u64);
    }

    /// Forgets all but the last `transactions`, and more if their marks take too much room.
    pub fn keep_last(&mut self, transactions: u64) {
        while self.recent.len() as u64 > transactions || self.marks > MAX_MARKS {
            self.marks -= self.recent.pop_front().map_or(0, |oldest| oldest.marks.len());
        }
    }

    /// Whether it is certain that no transaction up to `latest` has broken the condition.
    pub fn clear(&self, condition: &Condition, latest: u64) -> bool {
        let unchecked = latest.saturating_sub(condition.unchanged_through);
        if unchecked > self.recent.len() as u64 {
            return false;
        }
        let patterns = condition.marks.as_chunks().0;
        let mut suspects = self.recent.iter().rev().take(unchecked as usize);
        !suspects.any(|write| patterns.iter().any(|pattern| may_match(&write.marks, pattern)))
    }
}

fn may_match(written: &[u32], pattern: &[u32; 4]) -> bool {
    let wrote = |mark| written.binary_search(&mark).is_ok();
    let mut parts = marks(Pattern::ANY).into_iter().zip(*pattern);
    !written.is_empty() && parts.all(|(any, wanted)| wanted == any || wrote(any) || wrote(wanted))
}
