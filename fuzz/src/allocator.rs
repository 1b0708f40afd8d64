//! libFuzzer's own `-malloc_limit_mb` needs a sanitizer's hooks, which stable Rust does not have.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::null_mut;

/// Above what the decoders' own bounds allow for the longest input: LZ4 expands 32 KiB to 8 MiB, and
/// a block takes a word for each of those bytes.
const LIMIT_BYTES: usize = 96 << 20;

/// Refuses larger allocations, which aborts the process even if their pages would never be touched.
struct Limited;

#[global_allocator]
static ALLOCATOR: Limited = Limited;

// SAFETY: every block comes from `System` and returns to it, and null is a valid way to refuse.
unsafe impl GlobalAlloc for Limited {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are those that `System` needs.
        if layout.size() > LIMIT_BYTES { null_mut() } else { unsafe { System.alloc(layout) } }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;

    use super::*;

    #[test]
    fn only_an_outsized_allocation_is_refused() {
        let reserves = |bytes| black_box(&mut Vec::<u8>::new()).try_reserve_exact(bytes).is_ok();
        assert!(reserves(LIMIT_BYTES) && !reserves(LIMIT_BYTES + 1));
    }
}
