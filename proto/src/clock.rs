//! The wall clock. It may jump, so nothing that must be safe depends on it.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::SystemTime;

use crate::convert::micros;

static SKEW_MICROS: AtomicI64 = AtomicI64::new(0);

/// Microseconds since 1970.
pub fn now() -> u64 {
    micros(SystemTime::now()).saturating_add_signed(SKEW_MICROS.load(Ordering::Relaxed))
}

/// Sets this process's clock ahead of the machine's, or behind it. Only debug builds can.
#[cfg(debug_assertions)]
pub fn skew(micros: i64) {
    SKEW_MICROS.store(micros, Ordering::Relaxed);
}
