//! What errors carry beside their code and message.

use std::time::Duration;

use tercet_model::{NodeId, TxId};
use tonic::Status;
use tonic::metadata::{AsciiMetadataKey, KeyAndValueRef, MetadataValue};

use crate::v1::Failure;

const OUTCOME: &str = "tercet-outcome";
const NOT_COMMITTED: &str = "not-committed";
const OLDEST_TX: &str = "tercet-oldest-tx";
const MOVED: &str = "tercet-moved";
const DISK_FULL: &str = "tercet-disk-full";
const RETRY_AFTER: &str = "tercet-retry-after-ms";
/// The same hint, for the retry policies that gRPC's own libraries offer.
const PUSHBACK: &str = "grpc-retry-pushback-ms";
const MISDIRECTED: &str = "tercet-misdirected";
const LEADER: &str = "tercet-leader";

/// What is known of a write that failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// The call certainly wrote nothing.
    NotCommitted,
    /// The write may have happened.
    Unknown,
}

impl Outcome {
    /// Reads the outcome. An error without one, such as a broken connection, proves nothing.
    pub fn of(status: &Status) -> Self {
        match status.metadata().get(OUTCOME) {
            Some(value) if value == NOT_COMMITTED => Self::NotCommitted,
            _ => Self::Unknown,
        }
    }

    /// Records the outcome on an error.
    pub fn mark(self, mut status: Status) -> Status {
        let value = if self == Self::NotCommitted { NOT_COMMITTED } else { "unknown" };
        status.metadata_mut().insert(OUTCOME, MetadataValue::from_static(value));
        status
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let ours = status.metadata().iter().filter_map(|entry| match entry {
            KeyAndValueRef::Ascii(key, value) if key.as_str().starts_with("tercet-") => {
                Some((key.as_str().into(), value.to_str().ok()?.into()))
            }
            _ => None,
        });
        Self {
            code: status.code().into(),
            message: status.message().into(),
            trailers: ours.collect(),
        }
    }
}

impl From<Failure> for Status {
    fn from(Failure { code, message, trailers }: Failure) -> Self {
        let mut status = Self::new(code.into(), message);
        for (key, value) in trailers {
            if let (Ok(key), Ok(value)) = (key.parse::<AsciiMetadataKey>(), value.parse()) {
                status.metadata_mut().insert(key, value);
            }
        }
        status
    }
}

/// The error for a read of a state before the horizon.
pub fn before_horizon(horizon: TxId) -> Status {
    let message = format!(
        "that history is no longer kept: the oldest transaction kept is {horizon}, and changes \
         are kept from transaction {} on",
        horizon.next()
    );
    with_number(Status::out_of_range(message), OLDEST_TX, horizon.0)
}

/// The error for a read that needs an old value of a `no_history` predicate.
pub fn dropped(predicate: &str, oldest: TxId) -> Status {
    let message = format!(
        "{predicate:.200} keeps no history: the oldest transaction kept for it is {oldest}. Read a \
         later one, or name the predicates that are wanted"
    );
    with_number(Status::out_of_range(message), OLDEST_TX, oldest.0)
}

/// The error for a read whose data, or whose index, is no longer where it was.
pub fn moved() -> Status {
    let message = "the data that this read began with has been moved or re-indexed; start it again";
    with_number(Status::aborted(message), MOVED, 1)
}

/// Whether the error is [`moved`].
pub fn is_moved(status: &Status) -> bool {
    number(status, MOVED).is_some()
}

/// The error for a request that may succeed if it is sent again after `pause`.
pub fn overloaded(message: impl Into<String>, pause: Duration) -> Status {
    let millis = pause.as_millis() as u64;
    let status = with_number(Status::resource_exhausted(message), RETRY_AFTER, millis);
    with_number(status, PUSHBACK, millis)
}

/// The pause that an [`overloaded`] server asks for.
pub fn retry_after(status: &Status) -> Option<Duration> {
    number(status, RETRY_AFTER).map(Duration::from_millis)
}

/// The error for a write that no majority has room for.
pub fn disk_full(node: NodeId) -> Status {
    let message = format!(
        "the disk of node {node} is full, so writes are refused; they resume once it has room"
    );
    with_number(Status::resource_exhausted(message), DISK_FULL, node)
}

/// Whether the error is [`disk_full`].
pub fn is_disk_full(status: &Status) -> bool {
    number(status, DISK_FULL).is_some()
}

/// The horizon that a read fell behind.
pub fn oldest_tx(status: &Status) -> Option<TxId> {
    number(status, OLDEST_TX).map(TxId)
}

/// The error of a follower that was asked to do a leader's work.
pub fn not_leader(leader: Option<NodeId>) -> Status {
    match leader {
        Some(leader) => with_number(Status::unavailable("it is not the leader"), LEADER, leader),
        None => Status::unavailable("it knows no leader"),
    }
}

/// The error of a node that was reached in place of another.
pub fn misdirected(cause: String) -> Status {
    with_number(Status::unavailable(cause), MISDIRECTED, 1)
}

/// Whether a response is [`misdirected`].
pub fn is_misdirected(headers: &http::HeaderMap) -> bool {
    headers.contains_key(MISDIRECTED)
}

/// The leader that a follower pointed to.
pub fn leader(status: &Status) -> Option<NodeId> {
    number(status, LEADER)
}

fn with_number(mut status: Status, key: &'static str, number: u64) -> Status {
    status.metadata_mut().insert(key, number.into());
    status
}

fn number(status: &Status, key: &str) -> Option<u64> {
    status.metadata().get(key)?.to_str().ok()?.parse().ok()
}
