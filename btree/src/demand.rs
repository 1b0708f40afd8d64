//! Weighs what a tree's levels cost its readers against what merging them costs its writer.

use std::sync::atomic::{AtomicU64, Ordering};

/// Searching one more level weighs as much as merging this many rows.
const ROWS_PER_SEARCH: u64 = 32;
/// The same for moving a cursor forward in it, which mostly stays near.
const ROWS_PER_SEEK: u64 = 2;
/// This many keys of a bulk lookup, which mostly stop at a filter, weigh as much as one row. So do
/// this many rows of a scan.
const BULK_PER_ROW: u64 = 16;
/// Bounds the levels that the first reader finds in a tree that nobody has read.
const MOST_PATIENCE: u64 = 15;

/// What one more level would have cost a tree's readers since its last checkpoint, in rows merged.
#[derive(Debug, Default)]
pub struct Demand(AtomicU64);

impl Demand {
    #[inline]
    pub fn add_search(&self) {
        self.add(ROWS_PER_SEARCH);
    }

    #[inline]
    pub fn add_seek(&self) {
        self.add(ROWS_PER_SEEK);
    }

    #[inline]
    pub fn add_bulk(&self, keys_or_rows: usize) {
        self.add(keys_or_rows as u64 / BULK_PER_ROW);
    }

    #[inline]
    fn add(&self, rows: u64) {
        self.0.fetch_add(rows, Ordering::Relaxed);
    }

    /// How many times its own size a level should wait for above it, in a tree that has taken in
    /// `rows` meanwhile. The count starts again.
    pub fn take_patience(&self, rows: u64) -> u64 {
        let wasted = self.0.swap(0, Ordering::Relaxed);
        rows.checked_div(wasted).unwrap_or(MOST_PATIENCE).clamp(1, MOST_PATIENCE)
    }
}
