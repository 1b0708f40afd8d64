//! The allocators, set so that a process's size follows what it uses.

use libmimalloc_sys::{mi_option_set_default, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The bindings have no name for it.
const PURGE_DELAY: mi_option_t = 15;

/// To be called before there are other threads.
pub fn configure() {
    // By default freed memory is kept for a second, in which a load frees hundreds of MiB.
    // SAFETY: no other thread is reading the options.
    unsafe { mi_option_set_default(PURGE_DELAY, 50) };

    // libhdf5 builds segments with glibc's allocator, which would keep one for each of its arenas.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: no other thread is allocating.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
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
}
