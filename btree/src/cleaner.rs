//! Chooses the segments whose live data a checkpoint copies out, so that they can be removed.

use std::collections::BTreeSet;

/// Dead bytes may reach the live bytes divided by this before half-live segments are cleaned.
const LIVE_PER_DEAD: u64 = 6;
/// A segment is small below the live bytes divided by this, within a sixteenth and a quarter of a
/// full one. So a store copies little for the sake of fewer files until it has about this many.
const FILES: u64 = 1024;
/// The newest small segments are left alone, as most hold upper levels that will soon be merged:
/// this many, or one for each such level if that is more.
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
pub fn choose(
    mut older: Vec<Usage>,
    upper_levels: usize,
    written: u64,
    segment_bytes: u64,
) -> BTreeSet<u64> {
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

    let small = (live / FILES).clamp(segment_bytes / 16, segment_bytes / 4);
    older.retain(|usage| usage.live < small && !chosen.contains(&usage.segment));
    older.sort_by_key(|usage| usage.segment);
    older.truncate(older.len().saturating_sub(RECENT_SEGMENTS.max(upper_levels)));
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

#[cfg(test)]
mod tests {
    use super::*;

    const FULL: u64 = 16 << 20;

    /// How many are vacated of `count` segments that are wholly live.
    fn vacated(count: u64, live: u64, upper_levels: usize) -> usize {
        let older = (0..count).map(|segment| Usage { segment, live, dead: 0, merging: false });
        choose(older.collect(), upper_levels, 0, FULL).len()
    }

    #[test]
    fn segments_of_a_fair_size_are_folded_only_in_a_store_of_very_many() {
        assert_eq!(vacated(FILES - 1, FULL / 8, 0), 0);
        assert_eq!(vacated(FILES + 100, FULL / 8, 0), 8);
        assert_eq!(vacated(10 * FILES, FULL / 4, 0), 0);
    }

    #[test]
    fn small_segments_are_folded_unless_levels_account_for_them() {
        assert_eq!(vacated(50, FULL / 32, 0), 32);
        assert_eq!(vacated(50, FULL / 32, 30), 0);
    }
}
