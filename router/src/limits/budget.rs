//! A count of places or bytes, which refuses what would take it past its limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tercet_proto::trailers;
use tokio::time::{Instant, sleep};
use tonic::Status;

use crate::commit::not_committed;

/// The retry hint for what is given back as soon as a request ends.
pub(crate) const SHORT_PAUSE: Duration = Duration::from_millis(200);
/// The hint for what is held for long.
pub(crate) const LONG_PAUSE: Duration = Duration::from_secs(1);
/// The last eighth of a budget is kept for amounts up to this, so large requests never shut them out.
pub(super) const SMALL: usize = 64 << 10;
const POLL_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub(crate) struct Budget(Arc<Account>);

struct Account {
    used: AtomicUsize,
    limit: usize,
    /// The most that one holder is charged. So a larger request still runs, but alone.
    most: usize,
    refusal: String,
    pause: Duration,
}

/// A share of a budget, which is given back when it is dropped.
pub(crate) struct Room {
    budget: Budget,
    held: usize,
}

impl Budget {
    pub fn of_places(limit: usize, what: &str, pause: Duration) -> Self {
        Self::new(limit, 1, format!("{limit} {what}"), pause)
    }

    pub fn of_bytes(limit: usize, what: &str) -> Self {
        let name = format!("{} MiB for {what}", limit as f64 / f64::from(1 << 20));
        Self::new(limit, limit - limit / 4, name, SHORT_PAUSE)
    }

    fn new(limit: usize, most: usize, name: String, pause: Duration) -> Self {
        let refusal = format!("the router is at its limit of {name}; try again shortly");
        Self(Arc::new(Account { used: AtomicUsize::new(0), limit, most, refusal, pause }))
    }

    /// A share of nothing, which can grow.
    pub fn empty(&self) -> Room {
        Room { budget: self.clone(), held: 0 }
    }

    pub fn take(&self, amount: usize) -> Result<Room, Status> {
        let mut room = self.empty();
        room.grow_to(amount).map(|()| room)
    }

    /// Waits for room. The caller must hold none meanwhile, or two could wait for each other.
    pub async fn take_by(&self, amount: usize, give_up: Instant) -> Result<Room, Status> {
        loop {
            match self.take(amount) {
                // A queue would hold back room from the small requests behind it.
                Err(_) if Instant::now() < give_up => sleep(POLL_INTERVAL).await,
                outcome => return outcome,
            }
        }
    }
}

impl Room {
    pub fn held(&self) -> usize {
        self.held
    }

    /// Holds at least this much, or fails and holds what it did.
    pub fn grow_to(&mut self, amount: usize) -> Result<(), Status> {
        let Account { used, limit, most, refusal, pause } = &*self.budget.0;
        let more = amount.min(*most).saturating_sub(self.held);
        if more == 0 {
            return Ok(());
        }
        let ceiling = if amount <= SMALL { *limit } else { limit - limit / 8 };
        used.fetch_update(Relaxed, Relaxed, |used| Some(used + more).filter(|&sum| sum <= ceiling))
            .map_err(|_| not_committed(trailers::overloaded(refusal, *pause)))?;
        self.held += more;
        Ok(())
    }

    pub fn shrink_to(&mut self, amount: usize) {
        if amount < self.held {
            self.budget.0.used.fetch_sub(self.held - amount, Relaxed);
            self.held = amount;
        }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_above_the_budget_runs_alone_and_leaves_room_for_small_ones() {
        let budget = Budget::of_bytes(8 << 20, "tests");
        let (_small, huge) = (budget.take(100).unwrap(), budget.take(usize::MAX).unwrap());
        let refusal = budget.take(1 << 20).err().unwrap();
        assert!(refusal.message().contains("8 MiB for tests"));
        assert_eq!(trailers::retry_after(&refusal), Some(SHORT_PAUSE));
        let smalls: Vec<_> = std::iter::from_fn(|| budget.take(SMALL).ok()).collect();
        assert_eq!(smalls.len(), 31);
        drop(huge);
        assert!(budget.take(1 << 20).is_ok());
    }
}
