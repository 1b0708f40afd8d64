//! Bloom filters over the first words of rows, which let a lookup skip a layer that lacks its key.
//!
//! They live only in memory: one over the leaves under a branch, and one over a run of the write
//! buffer. Each is built once lookups have wasted about as much time as that takes.

use std::hash::BuildHasher;
use std::hint::black_box;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::quality::FixedState;

use crate::cpu::fastest;

/// At 16 bits a word, one absent word in about 400 gets through, and each costs a read of a leaf.
const WORDS_PER_BLOCK: usize = 8;
/// Reading this many cache lines in order takes about as long as reading one at random.
const LINES_PER_TEST: usize = 4;

/// A word's bits are all in one block, so a test costs one cache miss.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(16))]
struct Block([u64; 2]);

/// What a word looks like in every filter.
#[derive(Clone, Copy)]
pub struct Mark {
    /// Its place, as a fraction of a filter's length.
    place: u32,
    bits: [u64; 2],
}

impl Mark {
    #[inline(always)]
    pub fn of(word: u64) -> Self {
        let hash = FixedState::default().hash_one(word);
        let spread = hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16;
        let bit = |field: u32| 1u64 << (spread >> (6 * field) & 63);
        let bits = [0, 4].map(|from| bit(from) | bit(from + 1) | bit(from + 2) | bit(from + 3));
        Self { place: (hash >> 32) as u32, bits }
    }
}

#[derive(Debug)]
pub struct Filter(Box<[Block]>);

impl Filter {
    pub fn memory_for(words: usize) -> usize {
        (words / WORDS_PER_BLOCK + 1) * size_of::<Block>()
    }

    /// A filter of `words`, of which about `count` are distinct.
    pub fn new(count: usize, words: impl Iterator<Item = u64>) -> Self {
        let mut filter = Self(vec![Block::default(); count / WORDS_PER_BLOCK + 1].into());
        fastest(
            #[inline(always)]
            || {
                for word in words {
                    let mark = Mark::of(word);
                    let Block(block) = &mut filter.0[filter.index(&mark)];
                    *block = [block[0] | mark.bits[0], block[1] | mark.bits[1]];
                }
            },
        );
        filter
    }

    /// Brings all of it into the processor's cache, if this many tests will touch much. Memory is
    /// far faster in order. These are real loads, as a burst of prefetches gains half as much.
    pub fn warm_for(&self, tests: usize) {
        let lines = self.0.chunks(64 / size_of::<Block>());
        if LINES_PER_TEST * tests >= lines.len() {
            black_box(lines.fold(0, |all, line| all | line[0].0[0]));
        }
    }

    #[inline(always)]
    pub fn may_hold(&self, mark: &Mark) -> bool {
        let Block(block) = self.0[self.index(mark)];
        (mark.bits[0] & !block[0]) | (mark.bits[1] & !block[1]) == 0
    }

    #[inline(always)]
    fn index(&self, mark: &Mark) -> usize {
        ((u64::from(mark.place) * self.0.len() as u64) >> 32) as usize
    }
}

/// A filter that is built only once it would have paid for itself.
#[derive(Debug, Default)]
pub struct LazyFilter {
    filter: OnceLock<Filter>,
    lookups: AtomicUsize,
}

impl LazyFilter {
    #[inline]
    pub fn get(&self) -> Option<&Filter> {
        self.filter.get()
    }

    #[inline]
    pub fn excludes(&self, mark: &Mark) -> bool {
        self.get().is_some_and(|filter| !filter.may_hold(mark))
    }

    /// Counts lookups that had no filter, and tells the one caller who brings them up to `price`
    /// to build it. Others go on without it meanwhile, and never wait.
    pub fn is_due_after(&self, lookups: usize, price: usize) -> bool {
        reaches(self.lookups.fetch_add(lookups, Ordering::Relaxed), lookups, price)
    }

    /// The same for a caller who cannot build it. Lookups that make it due are left uncounted, so
    /// that another caller will be told.
    pub fn would_be_due_after(&self, lookups: usize, price: usize) -> bool {
        let count = |before| (!reaches(before, lookups, price)).then_some(before + lookups);
        self.lookups.fetch_update(Ordering::Relaxed, Ordering::Relaxed, count).is_err()
    }

    pub fn set(&self, filter: Filter) {
        self.filter.get_or_init(|| filter);
    }
}

fn reaches(before: usize, lookups: usize, price: usize) -> bool {
    before < price && price <= before + lookups
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_caller_who_cannot_build_a_filter_leaves_it_due_for_the_next() {
        let filter = LazyFilter::default();

        assert_eq!([(); 4].map(|()| filter.would_be_due_after(1, 3)), [false, false, true, true]);
        assert_eq!([(); 2].map(|()| filter.is_due_after(1, 3)), [true, false]);
        assert!(!filter.would_be_due_after(1, 3));
    }

    #[test]
    fn a_filter_holds_its_words_and_few_others() {
        let filter = Filter::new(50_000, (0..100_000).step_by(2));
        let held = |first| (first..100_000).step_by(2).filter(|&w| filter.may_hold(&Mark::of(w)));

        assert_eq!(held(0).count(), 50_000);
        assert!(held(1).count() < 200);
    }
}
