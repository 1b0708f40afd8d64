//! The commits that a shard is not yet known to have applied.

use std::collections::VecDeque;
use std::sync::Arc;

use tercet_proto::internal::{Backlog, Committed};

/// A run is freed only once all of it is applied.
const RUN_COMMITS: usize = 256;

/// Every view has a copy, so the commits lie in shared runs.
#[derive(Clone, Default)]
pub(super) struct Queue {
    pub applied: u64,
    /// The last transaction that touched the shard.
    pub last_tx: u64,
    runs: VecDeque<Arc<Vec<Committed>>>,
}

impl Queue {
    pub fn push(&mut self, commit: Committed) {
        self.last_tx = commit.tx;
        match self.runs.back_mut().and_then(Arc::get_mut) {
            Some(unshared) if unshared.len() < RUN_COMMITS => unshared.push(commit),
            _ => self.runs.push_back(Arc::new(vec![commit])),
        }
    }

    pub fn forget(&mut self, through: u64) {
        self.applied = self.applied.max(through);
        self.runs.drain(..self.runs_through(self.applied));
    }

    /// The commits after this transaction that are still held, in order.
    pub fn after(&self, tx: u64) -> impl Iterator<Item = &Committed> {
        let tx = tx.max(self.applied);
        let runs = self.runs.range(self.runs_through(tx)..);
        runs.flat_map(|run| run.iter()).skip_while(move |commit| commit.tx <= tx)
    }

    fn runs_through(&self, tx: u64) -> usize {
        self.runs.partition_point(|run| run.last().is_none_or(|last| last.tx <= tx))
    }
}

impl From<Backlog> for Queue {
    fn from(Backlog { applied, commits, last_tx }: Backlog) -> Self {
        Self { applied, last_tx, runs: [Arc::new(commits)].into() }
    }
}

impl From<&Queue> for Backlog {
    fn from(queue: &Queue) -> Self {
        let commits = queue.after(0).cloned().collect();
        Self { applied: queue.applied, commits, last_tx: queue.last_tx }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_is_the_same_however_its_runs_fall() {
        let (mut viewed, mut unviewed, mut views) =
            (Queue::default(), Queue::default(), Vec::new());
        for tx in 1..=2 * RUN_COMMITS as u64 {
            views.extend(tx.is_multiple_of(3).then(|| viewed.clone()));
            for queue in [&mut viewed, &mut unviewed] {
                queue.push(Committed { tx, work: None });
                queue.forget(tx / 2);
                assert!(queue.after(0).map(|commit| commit.tx).eq(tx / 2 + 1..=tx));
                assert!(queue.after(tx - 1).map(|commit| commit.tx).eq([tx]));
            }
            assert_eq!(
                Backlog::from(&Queue::from(Backlog::from(&viewed))),
                Backlog::from(&unviewed)
            );
        }
        assert!(views[0].after(0).map(|commit| commit.tx).eq([2]));
    }
}
