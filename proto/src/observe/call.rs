//! One request, from its start to its count and its line in the log.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

use http::StatusCode;
use parking_lot::Mutex;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec};
use prometheus::{IntGauge, IntGaugeVec, Opts};
use tonic::{Code, Status};

use super::page::{SECONDS, register};
use super::trace::{Trace, bounded};
use crate::trailers;

/// An overloaded process finds every request slow, and must not be slowed further by saying so.
const MAX_WARNINGS_PER_SECOND: u32 = 100;
const LONG_SECONDS: [f64; 8] = [0.01, 0.1, 1.0, 10.0, 60.0, 300.0, 1800.0, 3600.0];
const CODES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];

static SLOW_MICROS: AtomicU64 = AtomicU64::new(u64::MAX);

/// Has requests logged if they take at least this long. With `None`, none is slow.
pub fn set_slow_threshold(threshold: Option<Duration>) {
    let micros = threshold.and_then(|threshold| threshold.as_micros().try_into().ok());
    SLOW_MICROS.store(micros.unwrap_or(u64::MAX), Ordering::Relaxed);
}

struct Families {
    requests: IntCounterVec,
    running: IntGaugeVec,
    durations: HistogramVec,
    long_durations: HistogramVec,
    failures: IntCounterVec,
    refusals: IntCounterVec,
    slow: IntCounterVec,
}

static FAMILIES: LazyLock<Families> = LazyLock::new(|| {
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
    fn name(self) -> &'static str {
        match self {
            Self::Grpc => "grpc",
            Self::Pipeline => "pipeline",
            Self::Http => "http",
            Self::ZeroMq => "zeromq",
            Self::Member => "member",
        }
    }
}

/// A kind of request. Only statics can be used, so no client can add to the labels.
pub struct Method {
    pub(super) door: Door,
    pub(super) name: &'static str,
    /// Its length says nothing of the store's speed.
    pub(super) is_long: bool,
    // Found once, since a look-up by labels takes a hash and a lock.
    running: OnceLock<IntGauge>,
    successes: OnceLock<IntCounter>,
    durations: [OnceLock<Histogram>; 2],
}

impl Method {
    /// One whose requests should be brief.
    pub const fn new(door: Door, name: &'static str) -> Self {
        Self {
            door,
            name,
            is_long: false,
            running: OnceLock::new(),
            successes: OnceLock::new(),
            durations: [OnceLock::new(), OnceLock::new()],
        }
    }

    /// Starts the clock.
    pub fn start(&'static self, trace: Trace) -> Call {
        let running =
            self.running.get_or_init(|| FAMILIES.running.with_label_values(&self.labels()));
        running.inc();
        Call { method: self, running: Some(running), trace, started: Instant::now() }
    }

    fn labels(&self) -> [&'static str; 2] {
        [self.door.name(), self.name]
    }
}

/// How a request ended, as far as an operator cares.
#[derive(Clone, Copy, PartialEq)]
enum Verdict<'a> {
    /// With the one code that most requests have.
    Usual,
    /// In another way that is the caller's business.
    Other,
    Overload,
    /// With the cause, if it is known.
    Failure(Option<&'a str>),
}

fn verdict(status: &Status) -> Verdict<'_> {
    use Code::{DataLoss, DeadlineExceeded, Internal, ResourceExhausted, Unavailable, Unknown};
    match status.code() {
        Code::Ok => Verdict::Usual,
        ResourceExhausted if !trailers::is_disk_full(status) => Verdict::Overload,
        ResourceExhausted | Unavailable | DeadlineExceeded | Internal | Unknown | DataLoss => {
            Verdict::Failure(Some(status.message()))
        }
        _ => Verdict::Other,
    }
}

/// A request under way. If it is dropped before its end, it counts as cancelled.
pub struct Call {
    method: &'static Method,
    /// `None` once it has ended.
    running: Option<&'static IntGauge>,
    pub(super) trace: Trace,
    started: Instant,
}

impl Call {
    /// The trace to do its work under.
    pub fn trace(&self) -> Trace {
        self.trace.clone()
    }

    /// Ends it, with its error if it has one.
    pub fn end(self, error: Option<&Status>) {
        self.end_for(1, error);
    }

    /// Ends a call that was made for `count` requests together.
    pub fn end_for(mut self, count: u64, error: Option<&Status>) {
        let code = error.map_or(Code::Ok, Status::code);
        self.record(count, CODES[code as usize], error.map_or(Verdict::Usual, verdict));
    }

    /// Ends an HTTP request. `cause` is the error that its answer was made from, if that is known.
    pub(super) fn end_http(mut self, code: StatusCode, cause: Option<&Status>) {
        let verdict = match cause.map(verdict) {
            _ if code == StatusCode::OK => Verdict::Usual,
            _ if code == StatusCode::TOO_MANY_REQUESTS => Verdict::Overload,
            // "Not ready" is an answer.
            _ if !code.is_server_error() || self.method.name == "/ready" => Verdict::Other,
            Some(known @ (Verdict::Overload | Verdict::Failure(_))) => known,
            _ => Verdict::Failure(None),
        };
        self.record(1, code.as_str(), verdict);
    }

    fn record(&mut self, count: u64, code: &str, verdict: Verdict<'_>) {
        let Some(running) = self.running.take() else { return };
        running.dec();
        if count == 0 {
            return;
        }
        let (method, elapsed) = (self.method, self.started.elapsed());
        let ([door, name], is_long) = (method.labels(), method.is_long || self.trace.is_long());
        let requests = || FAMILIES.requests.with_label_values(&[door, name, code]);
        match verdict {
            Verdict::Usual => method.successes.get_or_init(requests).inc_by(count),
            _ => requests().inc_by(count),
        }
        let durations = method.durations[usize::from(is_long)].get_or_init(|| {
            let family = if is_long { &FAMILIES.long_durations } else { &FAMILIES.durations };
            family.with_label_values(&[door, name])
        });
        (0..count).for_each(|_| durations.observe(elapsed.as_secs_f64()));

        let add = |family: &IntCounterVec| family.with_label_values(&[door]).inc_by(count);
        let is_slow = !is_long && elapsed.as_micros() >= SLOW_MICROS.load(Ordering::Relaxed).into();
        if is_slow {
            add(&FAMILIES.slow);
        }
        let (mut warning, mut cause) = (is_slow.then_some("slow request"), None);
        match verdict {
            Verdict::Overload => add(&FAMILIES.refusals),
            Verdict::Failure(known) => {
                add(&FAMILIES.failures);
                cause = known;
                // Members try each other in turn, so most failures between them are redirects.
                warning = warning.or((method.door != Door::Member).then_some("failed request"));
            }
            Verdict::Usual | Verdict::Other => {}
        }
        self.log(warning.filter(|_| may_warn()), code, cause, elapsed);
    }

    fn log(&self, warning: Option<&str>, code: &str, cause: Option<&str>, elapsed: Duration) {
        macro_rules! line {
            ($level:ident, $message:expr) => {
                self.trace.enter(|| {
                    let ([door, method], cause) = (self.method.labels(), cause.map(bounded));
                    let duration_ms = elapsed.as_micros() as f64 / 1e3;
                    let (query, error) = (self.trace.summary(), cause.as_deref());
                    tracing::$level!(door, method, code, duration_ms, query, error, "{}", $message);
                })
            };
        }
        if let Some(warning) = warning {
            line!(warn, warning);
        } else if tracing::enabled!(tracing::Level::DEBUG) && !self.trace.ids().is_empty() {
            line!(debug, "request");
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.record(1, CODES[Code::Cancelled as usize], Verdict::Other);
    }
}

fn may_warn() -> bool {
    static WINDOW: LazyLock<Mutex<(Instant, u32)>> =
        LazyLock::new(|| Mutex::new((Instant::now(), 0)));
    let (began, warnings) = &mut *WINDOW.lock();
    if began.elapsed() >= Duration::from_secs(1) {
        (*began, *warnings) = (Instant::now(), 0);
    }
    *warnings += 1;
    *warnings <= MAX_WARNINGS_PER_SECOND
}
