//! The id of the request that a task is working for, and what that request is.

use std::fmt::{self, Write};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use tokio::task::futures::TaskLocalFuture;

/// From a client it has one id. Between members it has those of a batch, separated by commas.
pub(super) const ID_HEADER: HeaderName = HeaderName::from_static("x-request-id");
/// Marks a call between members that is made for requests which are long by nature.
const LONG_HEADER: HeaderName = HeaderName::from_static("tercet-long");

const MAX_ID_BYTES: usize = 64;
/// Half of what HTTP/2 servers take in all headers. A larger batch leaves its last ids out.
const MAX_LIST_BYTES: usize = 8 << 10;
const MAX_SUMMARY_BYTES: usize = 1 << 10;

tokio::task_local! {
    static CURRENT: Trace;
}

/// The requests that some work is done for. The default is none: background work.
#[derive(Clone, Default)]
pub struct Trace(Option<Arc<Requests>>);

struct Requests {
    ids: Bytes,
    is_long: bool,
    summary: OnceLock<String>,
}

fn is_id_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._:/+=-".contains(byte)
}

impl Trace {
    fn of(ids: impl Into<Bytes>, is_long: bool) -> Self {
        Self(Some(Arc::new(Requests { ids: ids.into(), is_long, summary: OnceLock::new() })))
    }

    /// For a request that came with no id.
    pub fn fresh() -> Self {
        Self::of(new_id(), false)
    }

    /// For a client's request. An id that is unfit for a log is replaced.
    pub(super) fn from_client(headers: &HeaderMap, is_long: bool) -> Self {
        let is_fit =
            |id: &&[u8]| (1..=MAX_ID_BYTES).contains(&id.len()) && id.iter().all(is_id_byte);
        let given = headers.get(ID_HEADER).map(HeaderValue::as_bytes).filter(is_fit);
        Self::of(given.map_or_else(new_id, Vec::from), is_long)
    }

    /// For a call from another member.
    pub(super) fn from_member(headers: &HeaderMap) -> Self {
        let is_fit = |ids: &&[u8]| {
            ids.len() <= MAX_LIST_BYTES && ids.iter().all(|byte| is_id_byte(byte) || *byte == b',')
        };
        let ids = headers.get(ID_HEADER).map(HeaderValue::as_bytes).filter(is_fit);
        ids.map(|ids| Self::of(ids.to_vec(), headers.contains_key(LONG_HEADER))).unwrap_or_default()
    }

    /// The one that this task is working for.
    pub fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_default()
    }

    /// For one of the many calls on this request's stream: its id, a dot and `number`.
    #[must_use]
    pub fn part(&self, number: u64) -> Self {
        let mut id = String::with_capacity(self.ids().len() + 12);
        _ = write!(id, "{}.{number}", self.ids());
        Self::of(id, false)
    }

    /// For a call that all of these share.
    pub fn merge(traces: &[Self]) -> Self {
        if let [only] = traces {
            return only.clone();
        }
        let (mut ids, mut is_long) = (Vec::new(), true);
        for requests in traces.iter().filter_map(|trace| trace.0.as_ref()) {
            is_long &= requests.is_long;
            if ids.len() + requests.ids.len() < MAX_LIST_BYTES {
                ids.extend_from_slice(&requests.ids);
                ids.push(b',');
            }
        }
        ids.pop().map(|_comma| Self::of(ids, is_long)).unwrap_or_default()
    }

    /// The ids, separated by commas. They need no escaping in a log.
    pub fn ids(&self) -> &str {
        self.0.as_ref().and_then(|requests| str::from_utf8(&requests.ids).ok()).unwrap_or_default()
    }

    /// Runs `work` for these requests.
    pub fn scope<F: Future>(self, work: F) -> TaskLocalFuture<Self, F> {
        CURRENT.scope(self, work)
    }

    pub(super) fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        CURRENT.sync_scope(self.clone(), work)
    }

    pub(super) fn is_long(&self) -> bool {
        self.0.as_ref().is_none_or(|requests| requests.is_long)
    }

    pub(super) fn summary(&self) -> Option<&str> {
        self.0.as_ref()?.summary.get().map(String::as_str)
    }

    pub(super) fn write_to(&self, headers: &mut HeaderMap) {
        let ids = self.0.as_ref().map(|requests| requests.ids.clone());
        if let Some(mut ids) = ids.and_then(|ids| HeaderValue::from_maybe_shared(ids).ok()) {
            // Keeps it out of HTTP/2's header table, where it would push out what does repeat.
            ids.set_sensitive(true);
            headers.insert(ID_HEADER, ids);
        }
    }
}

fn new_id() -> Vec<u8> {
    format!("{:016x}", rand::random::<u64>()).into_bytes()
}

/// Names the current requests in a call to another member.
pub(crate) fn stamp(headers: &mut HeaderMap) {
    _ = CURRENT.try_with(|trace| {
        trace.write_to(headers);
        if trace.0.is_some() && trace.is_long() {
            headers.insert(LONG_HEADER, HeaderValue::from_static("1"));
        }
    });
}

/// Keeps the current request with a future that is to be spawned.
pub fn carry<F: Future>(work: F) -> TaskLocalFuture<Trace, F> {
    Trace::current().scope(work)
}

/// Keeps the current request with work that is to run on another thread.
pub fn carry_blocking<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let trace = Trace::current();
    move || trace.enter(work)
}

/// Says what the current request is, in case it is logged. Only the first description counts, and
/// only its start is formatted.
pub fn describe(summary: impl fmt::Display) {
    _ = CURRENT.try_with(|trace| {
        trace.0.as_ref().inspect(|requests| _ = requests.summary.get_or_init(|| bounded(summary)));
    });
}

/// The start of `text`, with an ellipsis if there is more.
pub(super) fn bounded(text: impl fmt::Display) -> String {
    struct Start(String);
    impl Write for Start {
        fn write_str(&mut self, more: &str) -> fmt::Result {
            let fits = more.floor_char_boundary(MAX_SUMMARY_BYTES - self.0.len());
            self.0.push_str(&more[..fits]);
            if fits == more.len() { Ok(()) } else { Err(fmt::Error) }
        }
    }
    let mut start = Start(String::with_capacity(128));
    if write!(start, "{text}").is_err() {
        start.0.push('…');
    }
    start.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_of_any_size_fits_in_a_header_with_whole_ids() {
        let traces: Vec<_> = (0..2000).map(|_| Trace::fresh()).chain([Trace::default()]).collect();
        let mut headers = HeaderMap::new();
        Trace::merge(&traces).enter(|| stamp(&mut headers));
        let received = Trace::from_member(&headers);
        let sent = traces.iter().map(Trace::ids).take(MAX_LIST_BYTES / 17);
        assert!(received.ids().split(',').eq(sent));
        assert!(!received.is_long());
    }

    #[test]
    fn a_summary_is_cut_between_characters() {
        assert_eq!(bounded("short"), "short");
        assert_eq!(bounded("€".repeat(1000)), "€".repeat(MAX_SUMMARY_BYTES / 3) + "…");
    }
}
