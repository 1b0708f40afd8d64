//! The allocators, set so that a process's size follows what it uses.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ops::Range;

use libmimalloc_sys::{mi_option_set_default, mi_option_t};
use mimalloc::MiMalloc;

/// mimalloc keeps blocks of these sizes in 4 MiB pages, for each size and thread. A load leaves
/// many of those nearly empty, so the system maps such blocks one by one.
const MAPPED: Range<usize> = 80 << 10..513 << 10;
/// The bindings have no name for it.
const PURGE_DELAY: mi_option_t = 15;

#[global_allocator]
static ALLOCATOR: BySize = BySize;

struct BySize;

fn owner(size: usize) -> &'static dyn GlobalAlloc {
    if MAPPED.contains(&size) { &System } else { &MiMalloc }
}

// SAFETY: a block's size alone decides which allocator has it, and callers pass that size back.
unsafe impl GlobalAlloc for BySize {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe { owner(layout.size()).alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe { owner(layout.size()).alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from the allocator of its size.
        unsafe { owner(layout.size()).dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the block came from the allocator of its size, the caller vouches for the new
        // layout, and the copy is within both blocks.
        unsafe {
            if MAPPED.contains(&size) == MAPPED.contains(&layout.size()) {
                return owner(size).realloc(block, layout, size);
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

/// To be called before there are other threads.
pub fn configure() {
    // By default freed memory is kept for a second, in which a load frees hundreds of MiB.
    // SAFETY: no other thread is reading the options.
    unsafe { mi_option_set_default(PURGE_DELAY, 10) };

    // glibc would keep large blocks, libhdf5's among them, for each of its arenas.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: no other thread is allocating.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, MAPPED.start as i32);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_option_is_still_the_delay_in_milliseconds() {
        // SAFETY: nothing in the tests sets an option.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(PURGE_DELAY) }, 1000);
    }

    #[test]
    fn a_block_keeps_its_content_as_it_passes_between_the_allocators() {
        let mut numbers: Vec<u32> = (0..1 << 19).fold(Vec::new(), |mut all, number| {
            all.push(number);
            all
        });
        while !numbers.is_empty() {
            assert!(numbers.iter().copied().eq(0..numbers.len() as u32));
            numbers.truncate(numbers.len() / 2);
            numbers.shrink_to_fit();
        }
    }
}
