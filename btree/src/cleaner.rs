//! Chooses the segments whose live data a checkpoint copies out, so that they can be removed.

use std::collections::BTreeSet;

/// Dead bytes may reach the live bytes divided by this before half-live segments are cleaned.
const LIVE_PER_DEAD: u64 = 6;
/// The newest small segments are left alone, as most hold upper levels that will soon be merged.
const RECENT_SEGMENTS: usize = 12;
/// More small segments than this, beside those, are folded together until a quarter as many are left.
const SMALL_SEGMENTS: usize = 20;

/// An older segment that the new checkpoint still needs.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub segment: u64,
    pub live: u64,
    pub dead: u64,
    /// Whether all its trees have merges under way, which may well empty it.
    pub merging: bool,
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
        if usage.merging && dead <= live / LIVE_PER_DEAD {
            continue;
        }
        chosen.insert(usage.segment);
        copied = copied.saturating_add(usage.live);
        dead = dead.saturating_sub(usage.dead);
    }

    older.retain(|usage| usage.live < segment_bytes / 4 && !chosen.contains(&usage.segment));
    older.sort_by_key(|usage| usage.segment);
    older.truncate(older.len().saturating_sub(RECENT_SEGMENTS));
    if older.len() > SMALL_SEGMENTS {
        older.sort_by_key(|usage| usage.live);
        let mut copied = 0;
        for usage in &older[..older.len() - SMALL_SEGMENTS / 4] {
            if copied >= budget {
                break;
            }
            chosen.insert(usage.segment);
            copied += usage.live;
        }
    }
    chosen
}
