//! What can go wrong, and what that says about a write.

use std::error::Error as _;
use std::time::Duration;

use tercet_model::{TermError, TxId};
use tercet_proto::convert::Malformed;
use tercet_proto::trailers;
use tonic::{Code, Status};

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A call that failed, after any retries.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    outcome: Outcome,
    oldest_tx: Option<TxId>,
    retry_after: Option<Duration>,
}

/// Why a call failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A malformed endpoint, term, pattern or cursor, or a request past a limit.
    InvalidArgument,
    /// A value, an operation or a query does not suit its predicate's kind, or a change to the
    /// registry or the cluster cannot be made as things stand.
    FailedPrecondition,
    /// A guard failed: read again and retry.
    Aborted,
    /// The data that a read or its cursor began with has been moved or re-indexed: start it again.
    Moved,
    /// The request id was already used for a different write.
    RequestIdReused,
    /// The read is before the retention horizon, or names a future transaction.
    OutOfRange,
    /// No connection could be made.
    Unreachable,
    /// TLS failed: the server's certificate is not trusted, or the server does not speak TLS.
    Untrusted,
    /// The connection broke, or the shard or catalog that the message names cannot answer.
    Unavailable,
    /// The cluster is overloaded, and still was after the retries that it asked for.
    Overloaded,
    /// Too many of the replicas have a full disk. Reads go on, and writes resume once there is room.
    DiskFull,
    /// The timeout passed.
    DeadlineExceeded,
    /// The token is missing or wrong, or does not allow the call.
    Denied,
    /// The server failed in another way, or sent what this client cannot read.
    Internal,
}

/// What is known of a write that failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// None of the call's tries wrote anything, and none will.
    NotCommitted,
    /// The write may have happened, or may yet. Send it again under its request id to find out.
    Unknown,
}

impl Error {
    /// Why the call failed.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the call may have written something. A read never has.
    pub fn outcome(&self) -> Outcome {
        self.outcome
    }

    /// For a read before the retention horizon: the oldest transaction that can be read.
    pub fn oldest_tx(&self) -> Option<TxId> {
        self.oldest_tx
    }

    /// For an overloaded cluster: how long it asks callers to wait before they try again.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            outcome: Outcome::NotCommitted,
            oldest_tx: None,
            retry_after: None,
        }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidArgument, message)
    }

    pub(crate) fn malformed(cause: Malformed) -> Self {
        Self::new(ErrorKind::Internal, format!("the server sent a malformed response: {cause}"))
    }

    pub(crate) fn with_outcome(self, outcome: Outcome) -> Self {
        Self { outcome, ..self }
    }

    /// The failure of a change to the registry or the cluster, where a refusal is final.
    pub(crate) fn of_change(self) -> Self {
        use ErrorKind::*;
        match self.kind {
            InvalidArgument | FailedPrecondition => self.with_outcome(Outcome::NotCommitted),
            _ => self,
        }
    }

    /// The same, once the server has taken the change up.
    pub(crate) fn of_begun_change(self) -> Self {
        self.with_outcome(Outcome::Unknown).of_change()
    }

    /// Reads the failure of one try at `endpoint`, taking the try for a write.
    pub(crate) fn of_try(status: &Status, endpoint: &str) -> Self {
        // A status that crossed the network has no source.
        let causes = || std::iter::successors(status.source(), |&cause| cause.source());
        let Some(root) = causes().last() else {
            let mut error = Self::of_server(status);
            if status.code() == Code::Unimplemented {
                let hint = "Is it a router's gRPC port, and of a recent enough Tercet?";
                error.message = format!("{endpoint} does not offer this call ({error})\n{hint}");
            }
            return error;
        };
        if causes().any(|cause| cause.is::<tonic::ConnectError>()) {
            if let Some(message) = crate::endpoint::tls_failure(endpoint, root) {
                return Self::new(ErrorKind::Untrusted, message);
            }
            let message = format!("cannot connect to {endpoint}: {root}");
            return Self::new(ErrorKind::Unreachable, message);
        }
        let error = if root.is::<tonic::TimeoutExpired>() {
            Self::new(ErrorKind::DeadlineExceeded, format!("{endpoint} did not answer in time"))
        } else {
            let message = format!("the gRPC connection to {endpoint} failed: {root}");
            Self::new(ErrorKind::Unavailable, message)
        };
        error.with_outcome(Outcome::Unknown)
    }

    fn of_server(status: &Status) -> Self {
        let kind = match status.code() {
            Code::InvalidArgument => ErrorKind::InvalidArgument,
            Code::FailedPrecondition => ErrorKind::FailedPrecondition,
            Code::Aborted if trailers::is_moved(status) => ErrorKind::Moved,
            Code::Aborted => ErrorKind::Aborted,
            Code::AlreadyExists => ErrorKind::RequestIdReused,
            Code::OutOfRange => ErrorKind::OutOfRange,
            Code::Unavailable | Code::Cancelled | Code::Unknown => ErrorKind::Unavailable,
            Code::ResourceExhausted if trailers::is_disk_full(status) => ErrorKind::DiskFull,
            Code::ResourceExhausted => ErrorKind::Overloaded,
            Code::DeadlineExceeded => ErrorKind::DeadlineExceeded,
            Code::Unauthenticated | Code::PermissionDenied => ErrorKind::Denied,
            _ => ErrorKind::Internal,
        };
        let outcome = match trailers::Outcome::of(status) {
            trailers::Outcome::NotCommitted => Outcome::NotCommitted,
            trailers::Outcome::Unknown => Outcome::Unknown,
        };
        let message = match status.message() {
            "" => status.code().description(),
            message => message,
        };
        Self {
            kind,
            message: message.into(),
            outcome,
            oldest_tx: trailers::oldest_tx(status),
            retry_after: trailers::retry_after(status),
        }
    }

    /// Whether another router, or the same one later, might succeed.
    pub(crate) fn is_transient(&self) -> bool {
        use ErrorKind::*;
        matches!(self.kind, Unreachable | Untrusted | Unavailable | Overloaded | DeadlineExceeded)
    }
}

impl From<TermError> for Error {
    fn from(error: TermError) -> Self {
        Self::invalid(error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moved_data_is_told_from_a_failed_guard() {
        assert_eq!(Error::of_server(&trailers::moved()).kind(), ErrorKind::Moved);
        assert_eq!(Error::of_server(&Status::aborted("guard")).kind(), ErrorKind::Aborted);
    }

    #[test]
    fn a_change_that_has_begun_may_go_on_unless_it_is_refused() {
        let outcome = |status| Error::of_server(&status).of_begun_change().outcome();
        assert_eq!(outcome(Status::failed_precondition("two values")), Outcome::NotCommitted);
        assert_eq!(outcome(Status::deadline_exceeded("under way")), Outcome::Unknown);
    }
}
