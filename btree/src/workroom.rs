//! Bounds the memory that checkpoints use for merging, over any number of stores.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

/// Work this small never waits for larger work.
const FREE_BYTES: usize = 1 << 20;

/// Memory that checkpoints take turns with. One that needs more than all of it works alone.
#[derive(Clone, Debug)]
pub struct Workroom {
    bytes: usize,
    used: Arc<(Mutex<usize>, Condvar)>,
}

/// Gives its bytes back when it is dropped.
pub(crate) struct Taken<'a>(&'a Workroom, usize);

impl Workroom {
    /// A workroom of `bytes`.
    pub fn new(bytes: usize) -> Self {
        Self { bytes, used: Arc::default() }
    }

    pub(crate) fn take(&self, bytes: usize) -> Taken<'_> {
        if bytes <= FREE_BYTES {
            return Taken(self, 0);
        }
        let mut used = self.used.0.lock();
        self.used.1.wait_while(&mut used, |used| *used > 0 && *used + bytes > self.bytes);
        *used += bytes;
        Taken(self, bytes)
    }
}

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        *self.0.used.0.lock() -= self.1;
        self.0.used.1.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_fits_or_runs_alone() {
        let room = Workroom::new(10 << 20);
        std::thread::scope(|scope| {
            for bytes in [4 << 20, 5 << 20, 6 << 20, 30 << 20] {
                let room = &room;
                scope.spawn(move || {
                    for _ in 0..1000 {
                        let _taken = room.take(bytes);
                        std::thread::yield_now();
                        let used = *room.used.0.lock();
                        assert!(used <= 10 << 20 || used == bytes, "{used} bytes are in use");
                    }
                });
            }
        });
        assert_eq!(*room.used.0.lock(), 0);
    }
}
