//! The memory of a node's machines for writes that await a checkpoint.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::Config;

/// Shared by all groups.
pub struct Buffers {
    /// See [`Config::checkpoint_bytes`].
    pub checkpoint_bytes: AtomicUsize,
    /// See [`Config::buffer_bytes`].
    limit: usize,
    held: AtomicUsize,
}

impl Buffers {
    pub fn new(config: &Config) -> Arc<Self> {
        let checkpoint_bytes = config.checkpoint_bytes.into();
        Arc::new(Self { checkpoint_bytes, limit: config.buffer_bytes, held: 0.into() })
    }

    pub fn share(self: &Arc<Self>) -> Share {
        Share { buffers: self.clone(), held: 0 }
    }
}

/// What one machine holds, which is given back when this is dropped.
pub struct Share {
    buffers: Arc<Buffers>,
    held: usize,
}

impl Share {
    pub fn checkpoint_bytes(&self) -> usize {
        self.buffers.checkpoint_bytes.load(Relaxed)
    }

    pub fn hold(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.held, bytes);
        self.buffers.held.fetch_add(bytes.wrapping_sub(before), Relaxed);
    }

    /// Whether all machines together hold more than they may.
    pub fn is_node_full(&self) -> bool {
        self.buffers.held.load(Relaxed) > self.buffers.limit
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.hold(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_full_while_its_living_machines_hold_too_much_between_them() {
        let buffers = Buffers::new(&Config { buffer_bytes: 100, ..Config::new(1, "wal") });
        let (mut first, mut second) = (buffers.share(), buffers.share());
        first.hold(90);
        first.hold(60);
        second.hold(40);
        assert!(!first.is_node_full());
        second.hold(41);
        assert!(first.is_node_full());
        drop(second);
        assert!(!first.is_node_full());
    }
}
