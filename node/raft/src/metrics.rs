//! What all hosts in the process have done, in Prometheus's default registry.

use std::sync::LazyLock;

use prometheus::{Histogram, IntCounter, register_histogram, register_int_counter};

/// The upper bounds of the buckets.
const FSYNC_SECONDS: [f64; 15] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    10.0,
];

pub struct Totals {
    pub wal_bytes: IntCounter,
    pub fsyncs: Histogram,
    pub elections_won: IntCounter,
}

pub static TOTALS: LazyLock<Totals> =
    LazyLock::new(|| register().expect("the metrics have valid names, and are made once"));

fn register() -> prometheus::Result<Totals> {
    Ok(Totals {
        wal_bytes: register_int_counter!(
            "tercet_wal_written_bytes_total",
            "Bytes made durable in the write-ahead log."
        )?,
        fsyncs: register_histogram!(
            "tercet_wal_fsync_duration_seconds",
            "The time that an fsync of the write-ahead log takes.",
            FSYNC_SECONDS.into()
        )?,
        elections_won: register_int_counter!(
            "tercet_raft_elections_won_total",
            "Times that this node has become the leader of a group."
        )?,
    })
}
