//! How long a call may keep trying, and what it says when it gives up.

use std::pin::pin;
use std::time::Duration;

use tercet_proto::link::{Backoff, is_transient};
use tercet_proto::topology::Group;
use tercet_proto::trailers::{is_disk_full, overloaded};
use tokio::time::{Instant, sleep_until, timeout_at};
use tonic::metadata::MetadataMap;
use tonic::{Code, Status};

use crate::limits::LONG_PAUSE;

/// How long a call without a deadline keeps trying a group that keeps failing.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long such a call waits for a node that neither answers nor fails.
const SILENCE: Duration = Duration::from_secs(60);
const MAX_MARGIN: Duration = Duration::from_millis(250);

/// When the caller stops waiting, if it has said.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Deadline(Option<Instant>);

impl Deadline {
    /// Reads a call's `grpc-timeout`.
    pub fn of(metadata: &MetadataMap) -> Self {
        Self::after(metadata.get("grpc-timeout").and_then(|value| parse(value.to_str().ok()?)))
    }

    /// A little before the timeout, so that our error, which has the cause, arrives before the
    /// caller's own timer fires.
    pub fn after(timeout: Option<Duration>) -> Self {
        Self(timeout.and_then(|timeout| {
            Instant::now().checked_add(timeout - (timeout / 8).min(MAX_MARGIN))
        }))
    }

    /// The time until the deadline, if there is one.
    pub fn left(self) -> Option<Duration> {
        self.0.map(|at| at.saturating_duration_since(Instant::now()))
    }

    /// The latest that one wait may end.
    pub fn limit(self) -> Instant {
        self.0.unwrap_or_else(|| Instant::now() + SILENCE)
    }

    /// When to give up on something that is failing now.
    pub fn patience(self) -> Instant {
        self.0.unwrap_or_else(|| Instant::now() + PATIENCE)
    }

    /// Fails once the deadline has passed.
    pub fn check(self) -> Result<(), Status> {
        match self.0 {
            Some(at) if at <= Instant::now() => {
                Err(Status::deadline_exceeded("the deadline has passed"))
            }
            _ => Ok(()),
        }
    }

    /// Waits for one answer from a node.
    pub async fn wait<T>(
        self,
        answer: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let late = |_| Status::deadline_exceeded("no answer came in time");
        timeout_at(self.limit(), answer).await.map_err(late)?
    }

    /// Repeats `attempt` until it succeeds, fails for good, or time runs out.
    pub async fn persist<T, F>(
        self,
        group: Group,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let mut trouble = Trouble::default();
        loop {
            match self.wait(pin!(attempt())).await {
                Ok(value) => return Ok(value),
                Err(status) => sleep_until(trouble.next_try(group, status, self)?).await,
            }
        }
    }
}

fn parse(timeout: &str) -> Option<Duration> {
    let (number, unit) = timeout.split_at_checked(timeout.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(number.parse().ok()?)
}

/// An unbroken run of failures to reach one group.
#[derive(Default)]
pub(crate) struct Trouble {
    backoff: Backoff,
    give_up: Option<Instant>,
    failures: usize,
    /// The last failure that said more than that time ran out.
    cause: Option<Status>,
}

impl Trouble {
    pub fn failures(&self) -> usize {
        self.failures
    }

    /// When to try again after this failure, or the error to give up with.
    pub fn next_try(
        &mut self,
        group: Group,
        status: Status,
        deadline: Deadline,
    ) -> Result<Instant, Status> {
        if !is_transient(&status) || is_disk_full(&status) {
            return Err(status);
        }
        self.failures += 1;
        if status.code() != Code::DeadlineExceeded {
            self.cause = Some(status);
        }
        let next = Instant::now() + self.backoff.next_pause();
        if next < *self.give_up.get_or_insert_with(|| deadline.patience()) {
            return Ok(next);
        }
        Err(match &self.cause {
            Some(cause) if cause.code() == Code::ResourceExhausted => {
                overloaded(format!("{group} is overloaded: {}", cause.message()), LONG_PAUSE)
            }
            Some(cause) => Status::unavailable(format!(
                "{group} is unavailable; a majority of its replicas may be down ({})",
                cause.message()
            )),
            None => Status::deadline_exceeded(format!("{group} did not answer in time")),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timeouts_are_read_in_every_unit_and_nonsense_is_ignored() {
        assert_eq!(parse("2M"), Some(Duration::from_secs(120)));
        assert_eq!(parse("1500u"), Some(Duration::from_micros(1500)));
        assert_eq!(parse("99999999H"), Some(Duration::from_secs(99_999_999 * 3600)));
        for nonsense in ["", "S", "5", "-1S", "5é"] {
            assert_eq!(parse(nonsense), None);
        }
    }

    #[test]
    fn giving_up_names_the_group_and_the_last_real_cause() {
        let (mut trouble, shard) = (Trouble::default(), Group::Shard(3));
        let refused = Status::unavailable("node 2: refused");
        let passed = Deadline(Some(Instant::now()));
        assert!(Trouble::default().next_try(shard, refused.clone(), Deadline::default()).is_ok());
        assert!(trouble.next_try(shard, refused, passed).is_err());
        let error = trouble.next_try(shard, Status::deadline_exceeded("late"), passed).unwrap_err();
        assert_eq!(error.code(), Code::Unavailable);
        assert!(error.message().contains("shard 3") && error.message().contains("node 2: refused"));
    }
}
