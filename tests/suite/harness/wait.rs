//! Waiting for conditions. The limit only turns a hang into a failure: it says nothing of speed.

use std::fmt::Debug;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(25);

/// Repeats `attempt` until it succeeds. If it never does, the test fails with its last error.
pub async fn eventually<T, E: Debug>(
    what: &str,
    mut attempt: impl AsyncFnMut() -> Result<T, E>,
) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match soon(what, attempt()).await {
            Ok(value) => return value,
            Err(error) if Instant::now() > deadline => {
                panic!("waited {PATIENCE:?} in vain until {what}; last saw: {error:?}")
            }
            Err(_) => sleep(POLL_INTERVAL).await,
        }
    }
}

/// Awaits `future`, and fails the test if it hangs.
pub async fn soon<T>(what: &str, future: impl Future<Output = T>) -> T {
    let finished = timeout(PATIENCE, future).await;
    finished.unwrap_or_else(|_| panic!("waited {PATIENCE:?} in vain until {what}"))
}
