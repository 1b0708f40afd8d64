//! How a request ended, as far as an operator cares.

use std::time::Duration;

use http::StatusCode;
use tonic::{Code, Status};

use crate::trailers;

/// The store's own patience is longer, so a deadline that passes sooner was set for the request.
/// One that passes later shows a store that does not answer, whoever set it.
const FAIR_TIME: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Verdict<'a> {
    /// With the one code that most requests have.
    Usual,
    /// In another way that is the caller's business.
    Other,
    Overload,
    /// With the cause, if it is known.
    Failure(Option<&'a str>),
}

impl<'a> Verdict<'a> {
    /// For a request that ended with `status` after `elapsed`.
    pub fn of(status: &'a Status, elapsed: Duration) -> Self {
        use Code::{DataLoss, DeadlineExceeded, Internal, ResourceExhausted, Unavailable, Unknown};
        match status.code() {
            Code::Ok => Self::Usual,
            ResourceExhausted if !trailers::is_disk_full(status) => Self::Overload,
            DeadlineExceeded if elapsed < FAIR_TIME => Self::Other,
            ResourceExhausted | Unavailable | DeadlineExceeded | Internal | Unknown | DataLoss => {
                Self::Failure(Some(status.message()))
            }
            _ => Self::Other,
        }
    }

    /// `cause` is the error that the answer was made from, if that is known.
    pub fn of_http(code: StatusCode, cause: Option<&'a Status>, elapsed: Duration) -> Self {
        match code {
            StatusCode::OK => Self::Usual,
            StatusCode::TOO_MANY_REQUESTS => Self::Overload,
            _ if !code.is_server_error() => Self::Other,
            _ => cause.map_or(Self::Failure(None), |cause| Self::of(cause, elapsed)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_is_the_stores_failure_only_if_it_gave_the_store_time() {
        let late = Status::deadline_exceeded("late");
        assert_eq!(Verdict::of(&late, FAIR_TIME / 2), Verdict::Other);
        assert_eq!(Verdict::of(&late, FAIR_TIME), Verdict::Failure(Some("late")));
    }
}
