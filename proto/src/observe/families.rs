//! The metrics that count requests, by the door that they came through.

use std::sync::LazyLock;

use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec, Opts};

use super::page::{SECONDS, register};

const LONG_SECONDS: [f64; 8] = [0.01, 0.1, 1.0, 10.0, 60.0, 300.0, 1800.0, 3600.0];

pub(super) struct Families {
    pub requests: IntCounterVec,
    pub running: IntGaugeVec,
    pub durations: HistogramVec,
    pub long_durations: HistogramVec,
    pub failures: IntCounterVec,
    pub refusals: IntCounterVec,
    pub slow: IntCounterVec,
}

pub(super) static FAMILIES: LazyLock<Families> = LazyLock::new(|| {
    let by_door = |name: &str, help: &str| {
        let family = register(IntCounterVec::new(Opts::new(name, help), &["door"]));
        // A series that began with its first event would hide that event from `rate`.
        for door in [Door::Grpc, Door::Pipeline, Door::Http, Door::ZeroMq, Door::Member] {
            family.with_label_values(&[door.name()]);
        }
        family
    };
    let durations = |name: &str, help: &str, buckets: &[f64]| {
        let options = HistogramOpts::new(name, help).buckets(buckets.into());
        register(HistogramVec::new(options, &["door", "method"]))
    };
    let requests = Opts::new("tercet_requests_total", "Requests that have ended.");
    let running = Opts::new("tercet_requests_running", "Requests under way.");
    Families {
        requests: register(IntCounterVec::new(requests, &["door", "method", "code"])),
        running: register(IntGaugeVec::new(running, &["door", "method"])),
        durations: durations(
            "tercet_request_duration_seconds",
            "The time from a request's start to the end of its answer.",
            &SECONDS,
        ),
        long_durations: durations(
            "tercet_long_request_duration_seconds",
            "The same, for requests that are long by nature and for background calls.",
            &LONG_SECONDS,
        ),
        failures: by_door("tercet_request_failures_total", "Requests that the store failed."),
        refusals: by_door("tercet_overload_refusals_total", "Requests refused as overload."),
        slow: by_door("tercet_slow_requests_total", "Requests past the slow-query threshold."),
    }
});

/// The way by which a request came.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Door {
    /// A gRPC call of its own.
    Grpc,
    /// One of the calls on a pipeline.
    Pipeline,
    /// HTTP.
    Http,
    /// A ZeroMQ socket.
    ZeroMq,
    /// A node's internal service.
    Member,
}

impl Door {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Grpc => "grpc",
            Self::Pipeline => "pipeline",
            Self::Http => "http",
            Self::ZeroMq => "zeromq",
            Self::Member => "member",
        }
    }
}

/// Counts overload that no call sees: a connection for which a port had no place.
pub(crate) fn count_refused_connection(door: Door) {
    FAMILIES.refusals.with_label_values(&[door.name()]).inc();
}
