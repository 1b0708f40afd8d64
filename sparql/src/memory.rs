//! Holds all running requests to one limit on memory.
//!
//! A request has a thread to itself, so whatever it holds is counted in a variable of that thread.

use std::cell::{Cell, OnceCell};
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::{Error, Result};

/// A request takes from the pool in steps of this much, and has the first for nothing. So a small
/// one runs whatever the others hold.
const STEP_BYTES: usize = 1 << 20;
/// Enough for the deepest request that is let through. Only what is touched takes memory.
const STACK_BYTES: usize = 256 << 20;

thread_local! {
    static HELD: Cell<usize> = const { Cell::new(0) };
    static SHARE: OnceCell<Share> = const { OnceCell::new() };
}

/// The memory that requests share.
pub struct Pool {
    limit: usize,
    taken: AtomicUsize,
}

impl Pool {
    /// A pool of `limit` bytes.
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, taken: AtomicUsize::new(0) })
    }
}

struct Share {
    pool: Arc<Pool>,
    bytes: Cell<usize>,
}

impl Share {
    fn resize(&self, bytes: usize) -> bool {
        let (Pool { limit, taken }, old) = (&*self.pool, self.bytes.get());
        let resize = |all: usize| (all - old).checked_add(bytes).filter(|all| all <= limit);
        bytes == old
            || taken.fetch_update(Relaxed, Relaxed, resize).map(|_| self.bytes.set(bytes)).is_ok()
    }
}

/// Gives the thread's share back, even after a panic.
struct Leaving;

impl Drop for Leaving {
    fn drop(&mut self) {
        SHARE.with(|share| share.get().map(|share| share.resize(0)));
    }
}

/// Runs one request on a thread of its own, with memory from `pool`.
pub fn spawn(pool: Arc<Pool>, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let run = move || {
        SHARE.with(|share| _ = share.set(Share { pool, bytes: Cell::new(0) }));
        let _leaving = Leaving;
        work();
    };
    std::thread::Builder::new().name("sparql".into()).stack_size(STACK_BYTES).spawn(run).map(drop)
}

#[inline]
pub fn hold(bytes: usize) {
    HELD.set(HELD.get() + bytes);
}

#[inline]
pub fn release(bytes: usize) {
    HELD.set(HELD.get() - bytes);
}

/// Fails unless the pool has room for what this request holds, and for `more`.
pub fn require(more: usize) -> Result<()> {
    let wanted = HELD.get().saturating_add(more) / STEP_BYTES * STEP_BYTES;
    SHARE.with(|share| match share.get() {
        Some(share) if !share.resize(wanted) => Err(Error::Refused(format!(
            "the request needs more memory than is left of the {} MiB that queries share; narrow \
             it, or raise --query-memory-mb",
            share.pool.limit >> 20
        ))),
        _ => Ok(()),
    })
}

/// How much more the pool could give.
pub fn room() -> usize {
    let left = |share: &Share| share.pool.limit - share.pool.taken.load(Relaxed);
    SHARE.with(|share| share.get().map_or(usize::MAX, left))
}

/// Counts some memory for as long as it lives.
#[derive(Default)]
pub struct Charge(usize);

impl Charge {
    #[inline]
    pub fn add(&mut self, bytes: usize) {
        hold(bytes);
        self.0 += bytes;
    }

    #[inline]
    pub fn set(&mut self, bytes: usize) {
        release(std::mem::take(&mut self.0));
        self.add(bytes);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        release(self.0);
    }
}
