//! Searches and set operations on sorted rows.
//!
//! A row is a pair's words, key first. Rows lie end to end in a `[u64]`, and every index and
//! count here is in rows.

use std::cmp::Ordering;
use std::ops::{Deref, Range};

/// The most words in a key, or in a value.
pub const MAX_WORDS: usize = 8;
/// The most words in a row.
pub const MAX_WIDTH: usize = 2 * MAX_WORDS;

/// The words in a tree's keys and in its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub key: usize,
    pub value: usize,
}

impl Shape {
    pub const fn width(self) -> usize {
        self.key + self.value
    }

    pub const fn is_valid(self) -> bool {
        self.key >= 1 && self.key <= MAX_WORDS && self.value >= 1 && self.value <= MAX_WORDS
    }
}

/// One row, held without allocating.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    words: [u64; MAX_WIDTH],
    width: usize,
}

impl Row {
    #[inline]
    pub fn zero(width: usize) -> Self {
        Self { words: [0; MAX_WIDTH], width }
    }

    #[inline]
    pub fn new(words: &[u64]) -> Self {
        Self::padded(words, words.len())
    }

    #[inline]
    pub fn from_fn(width: usize, word: impl Fn(usize) -> u64) -> Self {
        let mut row = Self::zero(width);
        (0..width).for_each(|index| row.words[index] = word(index));
        row
    }

    /// The least row of `width` words that starts with `prefix`.
    #[inline]
    pub fn padded(prefix: &[u64], width: usize) -> Self {
        let mut row = Self::zero(width);
        row.words[..prefix.len()].copy_from_slice(prefix);
        row
    }

    /// The next row in order, unless this is the greatest.
    pub fn successor(mut self) -> Option<Self> {
        for index in (0..self.width).rev() {
            self.words[index] = self.words[index].wrapping_add(1);
            if self.words[index] != 0 {
                return Some(self);
            }
        }
        None
    }
}

impl Deref for Row {
    type Target = [u64];

    #[inline]
    fn deref(&self) -> &[u64] {
        &self.words[..self.width]
    }
}

/// The rows from `start` up to, and without, `end`.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub start: Row,
    pub end: Option<Row>,
}

impl Span {
    pub fn all(width: usize) -> Self {
        Self { start: Row::zero(width), end: None }
    }

    #[inline]
    pub fn ends_after(&self, row: &[u64]) -> bool {
        self.end.as_ref().is_none_or(|end| less(row, end))
    }

    /// The word that all its rows start with, if they do.
    #[inline]
    pub fn first_word(&self) -> Option<u64> {
        let (word, (&last, rest)) = (self.start[0], self.end.as_ref()?.split_first()?);
        let ends_with_it = || word.checked_add(1) == Some(last) && rest.iter().all(|&w| w == 0);
        (word == last || ends_with_it()).then_some(word)
    }

    /// How many of the sorted `rows` lie before the end.
    #[inline]
    pub fn count_before_end(&self, rows: &[u64], width: usize) -> usize {
        self.end.as_ref().map_or(rows.len() / width, |end| gallop(rows, width, end))
    }
}

/// Compiles `$body` once for each common width, so that its loops over a row unroll.
macro_rules! unrolled {
    ($width:ident => $body:expr) => {
        unrolled!($width => $body, 2 3 4 5)
    };
    ($width:ident => $body:expr, $($common:literal)+) => {
        match $width {
            $($common => {
                let $width = $common;
                $body
            })+
            _ => $body,
        }
    };
}
pub(crate) use unrolled;

/// Compares as far as the shorter side goes, so a key equals each of its rows.
#[inline(always)]
pub fn compare(a: &[u64], b: &[u64]) -> Ordering {
    let mut index = 0;
    while index < a.len() && index < b.len() {
        if a[index] != b[index] {
            return a[index].cmp(&b[index]);
        }
        index += 1;
    }
    Ordering::Equal
}

#[inline(always)]
pub fn less(a: &[u64], b: &[u64]) -> bool {
    compare(a, b) == Ordering::Less
}

#[inline(always)]
pub fn same(a: &[u64], b: &[u64]) -> bool {
    compare(a, b) == Ordering::Equal
}

#[inline(always)]
pub fn at(rows: &[u64], width: usize, index: usize) -> &[u64] {
    &rows[index * width..][..width]
}

/// The first index from `low` to `high` at which `before` is false, or `high`.
#[inline(always)]
pub fn bisect(mut low: usize, mut high: usize, before: impl Fn(usize) -> bool) -> usize {
    while low < high {
        let middle = low + (high - low) / 2;
        if before(middle) { low = middle + 1 } else { high = middle }
    }
    low
}

/// Like [`bisect`], and cheaper when the answer is near `guess`.
#[inline(always)]
pub fn search_from(guess: usize, within: Range<usize>, before: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high, mut step) = (within.start, within.end, 4);
    if low < high {
        let mut probe = guess.clamp(low, high - 1);
        while (low..high).contains(&probe) {
            if before(probe) {
                (low, probe) = (probe + 1, probe + step);
            } else {
                (high, probe) = (probe, probe.wrapping_sub(step));
            }
            step *= 3;
        }
    }
    bisect(low, high, before)
}

/// Like [`lower_bound`], and cheaper when first words rise evenly, as hashes and dense ids do.
#[inline]
pub fn locate(rows: &[u64], width: usize, target: &[u64]) -> usize {
    if rows.is_empty() || !less(rows, target) {
        return 0;
    }
    let (count, last) = (rows.len() / width, &rows[rows.len() - width..]);
    if less(last, target) {
        return count;
    }
    let share = (target[0] - rows[0]) as f64 / (last[0].saturating_sub(rows[0]) as f64 + 1.0);
    let guess = (share * count as f64) as usize;
    search_from(guess, 1..count - 1, |index| less(at(rows, width, index), target))
}

/// How many rows are less than `target`.
pub fn lower_bound(rows: &[u64], width: usize, target: &[u64]) -> usize {
    bisect(0, rows.len() / width, |index| less(at(rows, width, index), target))
}

/// Like [`lower_bound`], and cheaper when the answer is small.
#[inline(always)]
pub fn gallop(rows: &[u64], width: usize, target: &[u64]) -> usize {
    let before = |index: usize| index * width < rows.len() && less(at(rows, width, index), target);
    let (mut low, mut high) = (0, 0);
    while before(high) {
        low = high + 1;
        high = 2 * high + 1;
    }
    bisect(low, high, before)
}

/// The rows of `a` that are not in `b`.
pub fn difference(mut a: &[u64], mut b: &[u64], width: usize) -> Vec<u64> {
    let mut kept = Vec::with_capacity(a.len());
    while !a.is_empty() && !b.is_empty() {
        match compare(&a[..width], &b[..width]) {
            Ordering::Less => {
                let (before, rest) = a.split_at(gallop(a, width, &b[..width]) * width);
                kept.extend_from_slice(before);
                a = rest;
            }
            Ordering::Equal => (a, b) = (&a[width..], &b[width..]),
            Ordering::Greater => b = &b[gallop(b, width, &a[..width]) * width..],
        }
    }
    kept.extend_from_slice(a);
    kept
}
