//! An exact change to a tree: each remove was present before it, and each insert absent.
//!
//! Exactness lets a remove and an insert of one row cancel wherever they meet, and makes a count
//! the sum of the counts of the layers.

use std::borrow::Cow;

use crate::rows::{difference, gallop};
use crate::union::union;

/// Two disjoint sets of sorted rows.
#[derive(Clone, Debug, Default)]
pub struct Delta {
    pub removes: Vec<u64>,
    pub inserts: Vec<u64>,
}

impl Delta {
    /// A row on both sides is removed and put back, which changes nothing.
    pub fn new(removes: Vec<u64>, inserts: Vec<u64>, width: usize) -> Self {
        if removes.is_empty() || inserts.is_empty() {
            return Self { removes, inserts };
        }
        Self {
            removes: difference(&removes, &inserts, width),
            inserts: difference(&inserts, &removes, width),
        }
    }

    pub fn words(&self) -> usize {
        self.removes.len() + self.inserts.len()
    }

    pub fn as_slice(&self) -> DeltaSlice<'_> {
        DeltaSlice { removes: &self.removes, inserts: &self.inserts }
    }

    /// The change made by this one and then `newer`.
    pub fn then(&self, newer: &Self, width: usize) -> Self {
        let merged = |older: &[u64], undone: &[u64], newer: &[u64], undoing: &[u64]| {
            union(&without(older, undone, width), &without(newer, undoing, width), width)
        };
        Self {
            removes: merged(&self.removes, &newer.inserts, &newer.removes, &self.inserts),
            inserts: merged(&self.inserts, &newer.removes, &newer.inserts, &self.removes),
        }
    }
}

pub fn without<'a>(rows: &'a [u64], dropped: &[u64], width: usize) -> Cow<'a, [u64]> {
    if dropped.is_empty() { rows.into() } else { difference(rows, dropped, width).into() }
}

/// The part of a [`Delta`] that falls in some range of rows.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeltaSlice<'a> {
    pub removes: &'a [u64],
    pub inserts: &'a [u64],
}

impl<'a> DeltaSlice<'a> {
    pub fn words(self) -> usize {
        self.removes.len() + self.inserts.len()
    }

    pub fn is_empty(self) -> bool {
        self.words() == 0
    }

    /// Splits off the rows less than `end`, or all of them.
    pub fn take_before(&mut self, end: Option<&[u64]>, width: usize) -> Self {
        let take = |rows: &mut &'a [u64]| {
            let words = end.map_or(rows.len(), |end| gallop(rows, width, end) * width);
            let (taken, rest) = rows.split_at(words);
            *rows = rest;
            taken
        };
        Self { removes: take(&mut self.removes), inserts: take(&mut self.inserts) }
    }
}
