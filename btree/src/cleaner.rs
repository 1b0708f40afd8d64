//! Chooses the segments whose live data a checkpoint copies out, so that they can be removed.

use std::collections::BTreeSet;

/// Dead bytes may reach the live bytes divided by this before half-live segments are cleaned.
const LIVE_PER_DEAD: u64 = 6;
/// More small segments than this are folded together, until half as many are left.
const SMALL_SEGMENTS: usize = 24;

/// An older segment that the new checkpoint still needs.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub segment: u64,
    pub live: u64,
    pub dead: u64,
}

/// The segments to vacate, after a checkpoint has merged `written` bytes.
///
/// Each of the two rules copies about as much as the checkpoint wrote, or one segment if that is
/// more. That keeps pace with the writes, and keeps a small checkpoint short.
pub fn choose(mut older: Vec<Usage>, written: u64, segment_bytes: u64) -> BTreeSet<u64> {
    let budget = written.max(segment_bytes);
    let mut chosen = BTreeSet::new();

    let live = older.iter().fold(written, |sum, usage| sum.saturating_add(usage.live));
    let mut dead = older.iter().fold(0u64, |sum, usage| sum.saturating_add(usage.dead));
    let dead_share = |usage: &Usage| usage.dead as f64 / usage.live as f64;
    older.sort_by(|a, b| dead_share(b).total_cmp(&dead_share(a)));
    let mut copied = 0u64;
    for usage in &older {
        if copied >= 2 * budget || usage.dead <= usage.live && dead <= live / LIVE_PER_DEAD {
            break;
        }
        chosen.insert(usage.segment);
        copied = copied.saturating_add(usage.live);
        dead = dead.saturating_sub(usage.dead);
    }

    older.retain(|usage| usage.live < segment_bytes / 4 && !chosen.contains(&usage.segment));
    if older.len() > SMALL_SEGMENTS {
        older.sort_by_key(|usage| usage.live);
        let mut copied = 0;
        for usage in &older[..older.len() - SMALL_SEGMENTS / 2] {
            if copied >= budget {
                break;
            }
            chosen.insert(usage.segment);
            copied += usage.live;
        }
    }
    chosen
}
