//! Guesses at where a branch's children are in memory.
//!
//! Reaching a cached leaf takes three cache misses, each of which gives the address for the next:
//! the cache's entry, the page, and its bytes. With last time's addresses they overlap.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::cpu::prefetch;

/// Addresses that are only ever prefetched, so it does no harm if they are out of date.
#[derive(Debug, Default)]
pub struct Hint {
    page: AtomicUsize,
    bytes: AtomicUsize,
}

impl Hint {
    #[inline]
    pub fn follow(&self, length: usize) {
        let (page, bytes) = (self.page.load(Relaxed), self.bytes.load(Relaxed));
        let lines = [page, page + 64, page + 128, page + 192];
        // Which of the bytes are wanted is not known yet, but half of a miss is finding their frame.
        let frames = [bytes, bytes + length / 2, bytes + length - 1];
        lines.into_iter().chain(frames).for_each(|at| prefetch(at as *const u8));
    }

    #[inline]
    pub fn set<T>(&self, page: &T, bytes: &[u8]) {
        for (hint, at) in
            [(&self.page, std::ptr::from_ref(page).addr()), (&self.bytes, bytes.as_ptr().addr())]
        {
            // Readers on other cores share the line, until it is written.
            if hint.load(Relaxed) != at {
                hint.store(at, Relaxed);
            }
        }
    }
}
