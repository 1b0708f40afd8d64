//! The allocators, set so that a process's size follows what it uses.

use std::alloc::{GlobalAlloc, Layout, System};
use std::time::Duration;

use libmimalloc_sys::{mi_option_set_default, mi_option_t};
use mimalloc::MiMalloc;

/// Blocks from this size on go to the system's allocator, which joins free neighbours and lets any
/// thread reuse them. mimalloc would keep pages for each size and thread, many nearly empty.
const LARGE: usize = 64 << 10;
/// A process that has worked for under a tenth of this time gives its free memory back.
const LULL: Duration = Duration::from_secs(2);
/// The bindings have no name for it.
const PURGE_DELAY: mi_option_t = 15;

#[global_allocator]
static ALLOCATOR: BySize = BySize;

struct BySize;

fn owner(size: usize) -> &'static dyn GlobalAlloc {
    if size >= LARGE { &System } else { &MiMalloc }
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
            if (size >= LARGE) == (layout.size() >= LARGE) {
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
    unsafe { mi_option_set_default(PURGE_DELAY, 100) };
    // One heap that keeps what is freed. Having the kernel map and clear each large block anew
    // would take a third of a load's time.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: no other thread is allocating.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 32 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 256 << 20);
    }
}

/// Gives the heap's free pages back whenever work has stopped. It never ends.
pub async fn release_in_lulls() {
    let (mut before, mut has_worked) = (Duration::ZERO, false);
    loop {
        tokio::time::sleep(LULL).await;
        let now = processor_time();
        let is_busy = now.saturating_sub(std::mem::replace(&mut before, now)) > LULL / 10;
        if std::mem::replace(&mut has_worked, is_busy) && !is_busy {
            #[cfg(all(target_os = "linux", target_env = "gnu"))]
            // SAFETY: it touches only free memory, under the allocator's own lock.
            tokio::task::spawn_blocking(|| unsafe { libc::malloc_trim(0) });
        }
    }
}

fn processor_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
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
