//! A Bloom filter over the keys of the leaves under one branch.
//!
//! It lives only in the cache, and learns each leaf when a bulk lookup first reads it. At a tenth
//! of the size of leaves of hashes, it spares most misses a read once a tree outgrows the cache.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use foldhash::quality::FixedState;

use crate::page::{MAX_ENTRIES, Page};

/// About 11 bits a key.
const KEYS_PER_WORD: u64 = 6;

pub struct Filter {
    learned: Box<[AtomicBool]>,
    /// A key's bits are all in one word, so a test costs one cache miss.
    words: Box<[AtomicU64]>,
}

impl Filter {
    fn words_for(branch: &Page) -> usize {
        let keys = branch.links.iter().map(|leaf| leaf.link.pairs.min(MAX_ENTRIES as u64));
        keys.sum::<u64>().div_ceil(KEYS_PER_WORD) as usize
    }

    pub fn memory_for(branch: &Page) -> usize {
        size_of::<Self>() + branch.len + Self::words_for(branch) * size_of::<u64>()
    }

    pub fn new(branch: &Page) -> Self {
        Self {
            learned: (0..branch.len).map(|_| AtomicBool::new(false)).collect(),
            words: (0..Self::words_for(branch)).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    /// Whether the branch's leaf `child` certainly lacks `key`.
    pub fn excludes(&self, child: usize, key: &[u64]) -> bool {
        let (word, bits) = self.place(key);
        self.learned[child].load(Ordering::Acquire) && word.load(Ordering::Relaxed) & bits != bits
    }

    /// Adds the keys of `leaf`, which is the branch's leaf `child`, unless they are in already.
    pub fn learn(&self, child: usize, leaf: &Page) {
        if self.learned[child].load(Ordering::Relaxed) {
            return;
        }
        let mut rows = Vec::new();
        leaf.unpack(0..leaf.len, &mut rows);
        for row in rows.chunks_exact(leaf.shape.width()) {
            let (word, bits) = self.place(&row[..leaf.shape.key]);
            word.fetch_or(bits, Ordering::Relaxed);
        }
        self.learned[child].store(true, Ordering::Release);
    }

    #[inline]
    fn place(&self, key: &[u64]) -> (&AtomicU64, u64) {
        let hash = key.iter().fold(0, |hash, word| FixedState::default().hash_one((hash, word)));
        let word = ((hash >> 32) * self.words.len() as u64) >> 32;
        let bits = (0..5).fold(0, |bits, probe| bits | 1 << (hash >> (6 * probe) & 63));
        (&self.words[word as usize], bits)
    }
}
