//! One request, from its start to its count and its line in the log.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

use http::StatusCode;
use parking_lot::Mutex;
use prometheus::{Histogram, IntCounter, IntCounterVec, IntGauge};
use tonic::{Code, Status};

use super::families::{Door, FAMILIES};
use super::trace::{Trace, bounded};
use super::verdict::Verdict;

/// An overloaded process finds every request slow, and must not be slowed further by saying so.
const MAX_WARNINGS_PER_SECOND: u32 = 100;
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
        let verdict = error.map_or(Verdict::Usual, |it| Verdict::of(it, self.started.elapsed()));
        self.record(count, CODES[code as usize], verdict);
    }

    /// Ends an HTTP request. `cause` is the error that its answer was made from, if that is known.
    pub(super) fn end_http(mut self, code: StatusCode, cause: Option<&Status>) {
        let verdict = match Verdict::of_http(code, cause, self.started.elapsed()) {
            // "Not ready" is an answer.
            Verdict::Failure(_) if self.method.name == "/ready" => Verdict::Other,
            verdict => verdict,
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
