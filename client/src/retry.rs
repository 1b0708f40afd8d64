//! When to try a call again, and on which router.

use std::pin::pin;
use std::time::Duration;

use tokio::time::Instant;
use tonic::{Request, Status};

use crate::client::Rpc;
use crate::{Client, Error, ErrorKind, Outcome, Result};

/// How long a call without a timeout is retried. A router waits as long for a shard.
const CALL_PATIENCE: Duration = Duration::from_secs(10);
/// How long a load or a watch without a timeout goes on reconnecting.
const STREAM_PATIENCE: Duration = Duration::from_secs(20);
/// A request id is remembered for 15 minutes, so a write is never sent again later than this.
pub(crate) const RESEND_WINDOW: Duration = Duration::from_secs(10 * 60);
/// A router gives up just before the deadline and names the cause. Local timers leave it room.
const GRACE: Duration = Duration::from_secs(1);

/// A random pause whose ceiling doubles with each failure, up to half a second.
pub(crate) fn backoff(failures: u32) -> Duration {
    let ceiling = Duration::from_millis(2 << failures.min(8));
    ceiling.mul_f64(rand::random_range(0.25..1.0))
}

/// One to two times the pause that a server asked for, so that those it refused return apart.
pub(crate) fn jittered(hint: Duration) -> Duration {
    hint.min(RESEND_WINDOW).mul_f64(rand::random_range(1.0..2.0))
}

pub(crate) fn timed_out() -> Status {
    Status::from_error(tonic::TimeoutExpired(()).into())
}

/// The tries of one call.
#[derive(Debug)]
pub(crate) struct Tries {
    client: Client,
    router: usize,
    deadline: Option<Instant>,
    last_start: Instant,
    failures: u32,
    outcome: Outcome,
}

impl Tries {
    /// For a call that the client's timeout limits as a whole.
    pub fn of_call(client: &Client) -> Self {
        let Some(timeout) = client.timeout() else { return Self::new(client, CALL_PATIENCE) };
        // A try with only moments left would trade a precise error for a bare timeout.
        let patience = timeout - GRACE.min(timeout / 4);
        Self { deadline: Some(Instant::now() + timeout), ..Self::new(client, patience) }
    }

    /// For opening a stream that has no deadline.
    pub fn of_stream(client: &Client) -> Self {
        Self::new(client, client.timeout().unwrap_or(STREAM_PATIENCE))
    }

    /// For reopening a stream that has just broken at `router`.
    pub fn of_broken_stream(client: &Client, router: usize) -> Self {
        Self { router, ..Self::of_stream(client) }
    }

    fn new(client: &Client, patience: Duration) -> Self {
        Self {
            client: client.clone(),
            router: client.routers().preferred(),
            deadline: None,
            last_start: Instant::now() + patience.min(RESEND_WINDOW),
            failures: 0,
            outcome: Outcome::NotCommitted,
        }
    }

    /// The router of the current try.
    pub fn router(&self) -> usize {
        self.router
    }

    /// Makes tries until one succeeds or no more are worth making.
    pub async fn run<M: Clone, T, F: Future<Output = Result<T, Status>>>(
        &mut self,
        message: &M,
        send: impl Fn(Rpc, Request<M>) -> F,
    ) -> Result<T> {
        loop {
            let mut request = self.client.request(message.clone());
            if let Some(deadline) = self.deadline {
                request.set_timeout(deadline.saturating_duration_since(Instant::now()));
            }
            let rpc = self.client.routers().rpc(self.router).until(self.deadline);
            match self.wait(pin!(send(rpc, request))).await {
                Ok(answer) => {
                    self.client.routers().mark_reached();
                    return Ok(answer);
                }
                Err(error) => tokio::time::sleep(self.failed(error)?).await,
            }
        }
    }

    /// Waits for one step of the current try, but not for long past the deadline.
    pub async fn wait<T>(&self, step: impl Future<Output = Result<T, Status>>) -> Result<T> {
        let result = match self.deadline {
            None => step.await,
            Some(deadline) => tokio::time::timeout_at(deadline + GRACE, step)
                .await
                .unwrap_or_else(|_| Err(timed_out())),
        };
        result.map_err(|status| Error::of_try(&status, self.client.routers().url(self.router)))
    }

    /// Counts a failed try. Returns the pause before the next, or the error that ends the call.
    pub fn failed(&mut self, error: Error) -> Result<Duration> {
        let routers = self.client.routers();
        self.failures += 1;
        // A later refusal says nothing of an earlier try that may still be under way.
        if error.outcome() == Outcome::Unknown {
            self.outcome = Outcome::Unknown;
        }
        if !matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Untrusted) {
            routers.mark_reached();
        }
        if !error.is_transient() {
            return Err(error.with_outcome(self.outcome));
        }
        self.router = routers.move_on(self.router);

        // A server that was there may be restarting. One that never was is not worth waiting for.
        let rounds = self.failures / routers.len() as u32;
        if rounds > 0 && !routers.reached() {
            if error.kind() == ErrorKind::Untrusted {
                return Err(error);
            }
            let hint = "Start a server with `tercet serve --data DIR`, or give another endpoint.";
            return Err(Error::new(ErrorKind::Unreachable, format!("{error}\n{hint}")));
        }
        // A hint speaks for one router, so the others are tried first.
        let pause = match rounds {
            0 => Duration::ZERO,
            _ => backoff(rounds + 2).max(error.retry_after().map_or(Duration::ZERO, jittered)),
        };
        let out_of_time = self.deadline.is_some() && error.kind() == ErrorKind::DeadlineExceeded;
        if out_of_time || Instant::now() + pause >= self.last_start {
            return Err(error.with_outcome(self.outcome));
        }
        Ok(pause)
    }
}
