/// Counts of what checkpoints have done, for metrics and tests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    /// Checkpoints finished.
    pub checkpoints: u64,
    /// The size of the segments that they wrote.
    pub bytes_written: u64,
    /// Times that a key's values moved from a leaf to a value list.
    pub promotions: u64,
    /// Times that values moved from a value list back to a leaf.
    pub demotions: u64,
    /// Times that entries did not fit in one page.
    pub splits: u64,
    /// Times that an underfull page was merged or rebalanced with its neighbour.
    pub merges: u64,
    /// Inserts and removes that moved from one level of a tree towards the bottom.
    pub pairs_moved_down: u64,
    /// Times that a checkpoint left a merge of levels for later ones to go on with.
    pub merges_paused: u64,
    /// Segments whose live data the cleaner copied out.
    pub segments_cleaned: u64,
}

impl Activity {
    pub(crate) fn add(&mut self, other: &Self) {
        self.checkpoints += other.checkpoints;
        self.bytes_written += other.bytes_written;
        self.promotions += other.promotions;
        self.demotions += other.demotions;
        self.splits += other.splits;
        self.merges += other.merges;
        self.pairs_moved_down += other.pairs_moved_down;
        self.merges_paused += other.merges_paused;
        self.segments_cleaned += other.segments_cleaned;
    }
}
