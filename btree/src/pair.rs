//! The typed surface: pairs, and the names of trees and blob maps.
//!
//! Below it everything works on rows of words whose width is known only at run time. A checkpoint
//! can then clean trees that the caller never named, and the engine is compiled once.

use std::mem::ManuallyDrop;
use std::ops::{Bound, RangeBounds};

use crate::rows::{Row, Shape, Span};

/// One value of one key. Pairs sort by key and then by value, word by word.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pair<const K: usize, const V: usize> {
    /// The key, most significant word first.
    pub key: [u64; K],
    /// The value, most significant word first.
    pub value: [u64; V],
}

impl<const K: usize, const V: usize> Pair<K, V> {
    /// The least pair.
    pub const MIN: Self = Self::new([0; K], [0; V]);
    /// The greatest pair.
    pub const MAX: Self = Self::new([u64::MAX; K], [u64::MAX; V]);

    /// A pair of `key` and `value`.
    pub const fn new(key: [u64; K], value: [u64; V]) -> Self {
        Self { key, value }
    }

    #[inline]
    pub(crate) fn words(&self) -> &[u64] {
        // SAFETY: `repr(C)` lays two `u64` arrays end to end, so a pair is `K + V` words.
        unsafe { std::slice::from_raw_parts(std::ptr::from_ref(self).cast(), K + V) }
    }

    #[inline]
    pub(crate) fn from_words(words: &[u64]) -> Self {
        let mut pair = Self::MIN;
        pair.key.copy_from_slice(&words[..K]);
        pair.value.copy_from_slice(&words[K..K + V]);
        pair
    }

    /// Turns pairs into rows without copying them.
    pub(crate) fn into_rows(pairs: Vec<Self>) -> Vec<u64> {
        let mut pairs = ManuallyDrop::new(pairs);
        let (length, capacity) = (pairs.len() * (K + V), pairs.capacity() * (K + V));
        // SAFETY: a pair is `K + V` words with a word's alignment, so the allocation keeps its
        // size and alignment. `ManuallyDrop` leaves the new vector as its only owner.
        unsafe { Vec::from_raw_parts(pairs.as_mut_ptr().cast(), length, capacity) }
    }

    pub(crate) fn span(range: &impl RangeBounds<Self>) -> Span {
        let end = match range.end_bound() {
            Bound::Included(pair) => Row::new(pair.words()).successor(),
            Bound::Excluded(pair) => Some(Row::new(pair.words())),
            Bound::Unbounded => None,
        };
        let start = match range.start_bound() {
            Bound::Included(pair) => Some(Row::new(pair.words())),
            Bound::Excluded(pair) => Row::new(pair.words()).successor(),
            Bound::Unbounded => Some(Row::zero(K + V)),
        };
        match start {
            Some(start) => Span { start, end },
            None => Span { start: Row::zero(K + V), end: Some(Row::zero(K + V)) },
        }
    }
}

/// The name of a tree with keys of `K` words and values of `V` words, each from 1 to 8.
///
/// A tree that was never written is empty. Its first write fixes its widths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tree<const K: usize, const V: usize> {
    name: &'static str,
}

impl<const K: usize, const V: usize> Tree<K, V> {
    pub(crate) const SHAPE: Shape = Shape { key: K, value: V };

    /// The tree called `name`.
    pub const fn new(name: &'static str) -> Self {
        const { assert!(Self::SHAPE.is_valid(), "keys and values have 1 to 8 words") };
        Self { name }
    }

    /// The tree's name.
    pub const fn name(self) -> &'static str {
        self.name
    }
}

/// The name of a map from `u64` ids to byte strings. Trees and blob maps have separate names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blobs {
    name: &'static str,
}

impl Blobs {
    /// The blob map called `name`.
    pub const fn new(name: &'static str) -> Self {
        Self { name }
    }

    /// The map's name.
    pub const fn name(self) -> &'static str {
        self.name
    }
}
