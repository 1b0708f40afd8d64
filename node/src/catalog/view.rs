//! Reads of the catalog.

use std::sync::Arc;

use tercet_btree::{Blobs, Pair, Snapshot, Tree};
use tercet_proto::internal::committed::Work;
use tercet_proto::internal::verdict::Verdict as Kind;
use tercet_proto::internal::{
    Advance, CatalogState, Commit, Committed, Head, Horizon, Lull, ShardPosition, Topology,
    Transaction, Verdict,
};

use super::queue::Queue;
use super::requests::Requests;
use crate::error::{StateError, StateResult};

/// Transaction to commit time.
pub(super) const TIMES: Tree<1, 1> = Tree::new("times");
/// Transaction to note, for those that have one.
pub(super) const NOTES: Blobs = Blobs::new("notes");

const MAX_COMMITS_PER_ADVANCE: usize = 2048;

pub(crate) struct CatalogView {
    pub(super) state: CatalogState,
    pub topology: Arc<Topology>,
    pub(super) queues: Vec<Queue>,
    pub(super) trees: Snapshot,
}

impl CatalogView {
    pub fn horizon(&self) -> Horizon {
        self.state.horizon.unwrap_or_default()
    }

    /// Where the commit order stands, with the topology unless the caller has it.
    pub fn head(&self, known_epoch: u64) -> Head {
        let state = &self.state;
        let lull = |queue: &Queue| Lull {
            after: queue.applied,
            next: queue.after(0).next().map_or(0, |next| next.tx),
        };
        Head {
            tx: state.tx,
            shard_txs: self.queues.iter().map(|queue| queue.last_tx).collect(),
            lulls: self.queues.iter().map(lull).collect(),
            horizon: self.horizon().tx,
            keep_micros: state.keep_micros,
            clock: state.clock,
            topology: (self.topology.epoch > known_epoch).then(|| Topology::clone(&self.topology)),
            found_tx: None,
        }
    }

    /// The verdicts on commits that the full disk of `node` has no room for.
    pub fn without_room(&self, commits: &[Commit], node: u64) -> StateResult<Vec<Verdict>> {
        let requests = Requests::look_up(&self.trees, commits)?;
        let verdict = |commit| requests.recall(commit).or(Some(Kind::DiskFull(node)));
        Ok(commits.iter().map(|commit| Verdict { verdict: verdict(commit) }).collect())
    }

    /// About how much memory the commits take that a shard has yet to apply.
    pub fn backlog_bytes(&self, ShardPosition { shard, through }: ShardPosition) -> usize {
        let Some(queue) = self.queues.get(shard as usize) else { return 0 };
        let bytes = |commit: &Committed| match &commit.work {
            Some(Work::Inline(slice)) => size_of::<Committed>() + slice.len(),
            _ => size_of::<Committed>(),
        };
        queue.after(through).map(bytes).sum()
    }

    /// Whether a shard has commits to apply.
    pub fn is_ahead_of(&self, ShardPosition { shard, through }: ShardPosition) -> bool {
        self.queues.get(shard as usize).is_some_and(|queue| queue.last_tx > through)
    }

    /// What a shard should apply next.
    pub fn advance(&self, ShardPosition { shard, through }: ShardPosition) -> Option<Advance> {
        let queue = self.queues.get(shard as usize)?;
        let after = through.max(queue.applied);
        let mut pending = queue.after(after);
        let commits = pending.by_ref().take(MAX_COMMITS_PER_ADVANCE).cloned().collect();
        // The clock lets slices go, which is safe only if every commit up to now is in the list.
        let (through, clock) =
            pending.next().map_or((self.state.tx, self.state.clock), |next| (next.tx - 1, 0));
        let horizon = self.state.horizon;
        Some(Advance { after, through, commits, clock, horizon, ..Default::default() })
    }

    fn time(&self, tx: u64) -> StateResult<u64> {
        match self.trees.get(TIMES, [tx]).next().transpose()? {
            Some([time]) => Ok(time),
            None if tx == 0 => Ok(0),
            None => Err(StateError::Inconsistent(format!("transaction {tx} has no commit time"))),
        }
    }

    /// The last transaction committed at or before `time`, unless that is behind the horizon.
    pub fn tx_at(&self, time: u64) -> StateResult<Option<u64>> {
        let (mut low, mut high) = (self.horizon().tx, self.state.tx);
        if self.time(low)? > time {
            return Ok(None);
        }
        while low < high {
            let middle = high - (high - low) / 2;
            if self.time(middle)? <= time { low = middle } else { high = middle - 1 }
        }
        Ok(Some(low))
    }

    /// Where the retention rule puts the horizon at `now`.
    pub fn due_horizon(&self, now: u64) -> StateResult<u64> {
        let oldest = self.state.keep_micros.map(|keep| self.tx_at(now.saturating_sub(keep)));
        Ok(oldest.transpose()?.flatten().unwrap_or(self.horizon().tx))
    }

    /// Whether a command without commits would move the horizon or purge anything at `now`.
    pub fn needs_purge(&self, now: u64) -> StateResult<bool> {
        let horizon = self.horizon().tx;
        let behind = self.trees.count_range(TIMES, ..Pair::new([horizon], [0]))?;
        Ok(behind > 0 || self.due_horizon(now)? > horizon)
    }

    /// The time and note of a transaction between the horizon and the latest.
    pub fn describe(&self, tx: u64) -> StateResult<Transaction> {
        let note = String::from_utf8(self.trees.blob(NOTES, tx)?.unwrap_or_default())
            .map_err(|_| StateError::Inconsistent(format!("the note of {tx} is not UTF-8")))?;
        Ok(Transaction { tx, time: self.time(tx)?, note, stage: None })
    }
}
