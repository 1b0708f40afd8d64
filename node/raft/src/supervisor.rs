//! The task that keeps one replica: it publishes the status, decides when to campaign, checkpoint
//! and purge, and stops the replica.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use openraft::{Instant as _, LogIdOptionExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::metrics::TOTALS;
use crate::network::{Followers, Standing};
use crate::replica::Replica;
use crate::types::{Metrics, Raft, Types};
use crate::wal::Memory;
use crate::{Error, GroupStatus, NodeId, survey};

const TICK: Duration = Duration::from_millis(100);
/// The tick while a new group waits for its first leader.
const FOUNDING_TICK: Duration = Duration::from_millis(20);
/// A group that applies less than this in the idle delay is quiet.
const QUIET_BYTES: u64 = 64 << 10;
/// Bound the time to replay, and the index's memory, when entries are tiny.
const CHECKPOINT_ENTRIES: u64 = 200_000;
const RETAINED_ENTRIES: u64 = 1_000_000;
const HAND_OFF_LIMIT: Duration = Duration::from_millis(500);

/// The two ways in which a healthy replica is told to stop.
pub struct Stop {
    pub shutdown: CancellationToken,
    pub removed: CancellationToken,
}

fn halted(fatal: Fatal<Types>) -> Error {
    Error::Stopped(fatal.to_string())
}

/// Runs the replica until it fails or is told to stop.
pub async fn supervise(replica: Arc<Replica>, status: watch::Sender<GroupStatus>, stop: Stop) {
    let group = &replica.network.name;
    let running = stop.removed.run_until_cancelled(run(&replica, &status));
    let failure = match stop.shutdown.run_until_cancelled(running).await.flatten() {
        // The machine's and the WAL's own words are clearer than openraft's report of them.
        Some(Err(error)) => Some(local_failure(&replica).unwrap_or_else(|| error.to_string())),
        Some(Ok(())) | None => None,
    };
    if let Some(failure) = &failure {
        // Whoever started the group reports it, with what is done about it.
        tracing::debug!(%group, "the replica has stopped: {failure}");
    } else if let Some(raft) = replica.raft.get() {
        let _ = timeout(HAND_OFF_LIMIT, hand_off(&replica, raft)).await;
    }
    let worth_saving = failure.is_none() && !stop.removed.is_cancelled();
    status.send_modify(|status| {
        (status.leader, status.is_leader, status.failure) = (None, false, failure);
    });
    replica.stopped.cancel();
    if let Some(raft) = replica.raft.get() {
        let _ = raft.shutdown().await;
    }
    if worth_saving && let Err(error) = save(&replica).await {
        tracing::warn!(%group, "no checkpoint at shutdown, so the next start replays: {error}");
    }
    replica.applier.stop().await;
    drop(replica.receiving.lock().await);
}

fn local_failure(replica: &Replica) -> Option<String> {
    replica
        .log
        .stopped()
        .or_else(|| replica.applier.progress.borrow().failure.clone())
        .or_else(|| replica.network.disk_failure.get().cloned())
}

async fn run(replica: &Replica, status: &watch::Sender<GroupStatus>) -> Result<(), Error> {
    let raft = match replica.raft.get() {
        Some(raft) => raft.clone(),
        None => {
            if let Memory::Lost(members) = replica.log.state().memory {
                survey::set_fence(replica, members).await?;
            }
            replica.start_raft().await?
        }
    };
    let now = Instant::now();
    let mut supervisor =
        Supervisor { replica, status, raft: &raft, started: now, term: (0, now), busy: (0, now) };
    let mut changes = raft.server_metrics();
    // Asked of Raft itself, because its metrics are blank until it has run once.
    let membership = raft.with_raft_state(|state| state.membership_state.effective().clone());
    let alone = membership.await.map_err(halted)?.voter_ids().eq([replica.config.node]);
    // A replica that is being filled passes through old memberships, and may be alone in one.
    if alone && !replica.is_recovering() {
        raft.trigger().elect(false).await.map_err(halted)?;
    }
    loop {
        let metrics = raft.metrics().borrow_watched().clone();
        metrics.running_state.clone().map_err(halted)?;
        if let Some(failure) = local_failure(replica) {
            return Err(Error::Stopped(failure));
        }
        let founding = supervisor.step(&metrics).await.map_err(halted)?;
        tokio::select! {
            () = sleep(if founding { FOUNDING_TICK } else { TICK }) => {}
            changed = changes.changed() => if changed.is_err() {
                let fatal = raft.is_initialized().await.err().unwrap_or(Fatal::Stopped);
                return Err(halted(fatal));
            }
        }
    }
}

struct Supervisor<'a> {
    replica: &'a Replica,
    status: &'a watch::Sender<GroupStatus>,
    raft: &'a Raft,
    started: Instant,
    /// The current term, and when it was first seen.
    term: (u64, Instant),
    /// The bytes applied when the group last counted as busy, and when that was.
    busy: (u64, Instant),
}

impl Supervisor<'_> {
    /// Returns whether this node is trying to become the first leader.
    async fn step(&mut self, metrics: &Metrics) -> Result<bool, Fatal<Types>> {
        if metrics.current_term != self.term.0 {
            self.term = (metrics.current_term, Instant::now());
        }
        let can_spare_full =
            metrics.state.is_leader() && self.majority(metrics, |it| it == Some(Standing::HasRoom));
        match metrics.state.is_leader() {
            true => self.replica.network.followers.lock().can_spare_full = can_spare_full,
            false => *self.replica.network.followers.lock() = Followers::default(),
        }
        self.publish(metrics);
        if can_spare_full && self.replica.config.is_disk_full() {
            let _ = timeout(HAND_OFF_LIMIT, hand_off(self.replica, self.raft)).await;
        }
        self.request_checkpoint();
        self.purge(metrics).await?;
        self.campaign(metrics).await
    }

    fn standing(&self, voter: NodeId) -> Option<Standing> {
        match (voter == self.replica.config.node, self.replica.config.is_disk_full()) {
            (true, true) => Some(Standing::Full),
            (true, false) => Some(Standing::HasRoom),
            (false, _) => self.replica.network.standing(voter),
        }
    }

    fn majority(&self, metrics: &Metrics, counts: impl Fn(Option<Standing>) -> bool) -> bool {
        metrics.membership_config.membership().get_joint_config().iter().all(|set| {
            set.iter().filter(|&&voter| counts(self.standing(voter))).count() > set.len() / 2
        })
    }

    fn publish(&self, metrics: &Metrics) {
        let (replica, node) = (self.replica, self.replica.config.node);
        let voters: Vec<_> = metrics.membership_config.voter_ids().collect();
        // openraft's leader never steps down by itself, so one that is cut off is hidden here.
        let silence = metrics.last_quorum_acked.map_or(self.term.1.elapsed(), |at| at.elapsed());
        let in_touch = voters == [node] || silence < 2 * replica.config.election_timeout.end;
        let is_leader = metrics.state.is_leader() && in_touch;
        let leader = metrics.current_leader.filter(|&leader| leader != node || is_leader);
        let recovering = replica.is_recovering();
        let may_have_room = |standing| matches!(standing, None | Some(Standing::HasRoom));
        let full =
            voters.iter().copied().find(|&voter| self.standing(voter) == Some(Standing::Full));
        let full = full.filter(|_| is_leader && !self.majority(metrics, may_have_room));
        self.status.send_if_modified(|status| {
            let term = metrics.current_term;
            // A replica that lost its disk has no membership until the leader refills it.
            let voters = if voters.is_empty() { status.voters.clone() } else { voters };
            let new =
                GroupStatus { leader, is_leader, term, voters, recovering, full, failure: None };
            if is_leader && !status.is_leader {
                tracing::info!(group = %replica.network.name, term, "leading");
                TOTALS.elections_won.inc();
            }
            std::mem::replace(status, new) != *status
        });
    }

    /// In a new group the chosen member asks for votes until its peers are up, while they hold
    /// back for a time, so that leaders start out spread as the caller chose.
    async fn campaign(&self, metrics: &Metrics) -> Result<bool, Fatal<Types>> {
        let (replica, config) = (self.replica, &self.replica.config);
        let young = self.started.elapsed() < 2 * config.election_timeout.end;
        let chosen = replica.first_leader.filter(|_| young && metrics.current_term == 0);
        self.raft.runtime_config().elect(chosen.is_none() && !replica.is_recovering());
        let founding =
            chosen == Some(config.node) && metrics.membership_config.voter_ids().count() > 1;
        if founding {
            self.raft.trigger().elect(true).await?;
        }
        Ok(founding)
    }

    /// Checkpoints for the WAL's sake, or to tidy. The applier does so for the sake of memory.
    fn request_checkpoint(&mut self) {
        let (replica, config) = (self.replica, &self.replica.config);
        let progress = replica.applier.progress.borrow().clone();
        if progress.checkpointing || progress.applied_bytes - self.busy.0 >= QUIET_BYTES {
            self.busy = (progress.applied_bytes, Instant::now());
        }
        if progress.checkpointing {
            return;
        }
        let (saved, quiet) =
            (progress.saved.last_log_id, self.busy.1.elapsed() >= config.idle_delay);
        let pins_much = || {
            let pinned = replica.log.pinned_from(saved.next_index());
            let limit = if quiet { config.idle_wal_bytes } else { config.wal_bytes / 2 };
            pinned.bytes >= limit || pinned.entries >= CHECKPOINT_ENTRIES
        };
        let turn = if quiet && progress.untidy { config.turn_to_tidy() } else { None };
        if turn.is_some() || progress.applied > saved.map(Into::into) && pins_much() {
            self.busy = (progress.applied_bytes, Instant::now());
            replica.applier.begin_checkpoint(turn);
        }
    }

    /// Deletes the log that the checkpoint covers, except what a live replica still needs.
    async fn purge(&self, metrics: &Metrics) -> Result<(), Fatal<Types>> {
        let (replica, retention) = (self.replica, &self.replica.network.retention);
        let affordable = |from: u64| {
            let pinned = replica.log.pinned_from(from);
            pinned.fits_in(replica.config.wal_bytes) && pinned.entries <= RETAINED_ENTRIES
        };
        if let Some(matched) = &metrics.replication {
            let live = matched.iter().filter(|&(&node, _)| {
                let silence = silence_of(metrics, node).unwrap_or(self.term.1.elapsed());
                node != replica.config.node && silence < replica.config.follower_grace
            });
            let needs = live.map(|(_, matched)| matched.next_index());
            let keep_from = needs.filter(|&from| affordable(from)).min();
            retention.keep_from.store(keep_from.unwrap_or(u64::MAX), Ordering::Relaxed);
        }
        if metrics.snapshot.map(Into::into) < replica.checkpoint() {
            self.raft.trigger().snapshot().await?;
        }
        let covered = metrics.snapshot.next_index();
        let keep_from = retention.keep_from.load(Ordering::Relaxed);
        let end = if affordable(keep_from) { covered.min(keep_from) } else { covered };
        // A stream that is behind what is already purged can never go on.
        retention.cut_before.store(end.max(metrics.purged.next_index()), Ordering::Relaxed);
        if end > metrics.purged.next_index() {
            self.raft.trigger().purge_log(end - 1).await?;
        }
        Ok(())
    }
}

/// How long ago `node` last answered this leader.
fn silence_of(metrics: &Metrics, node: NodeId) -> Option<Duration> {
    Some((*metrics.heartbeat.as_ref()?.get(&node)?)?.elapsed())
}

/// Passes the lead to the live voter with room and the longest log, which spares the group a timeout.
async fn hand_off(replica: &Replica, raft: &Raft) -> Option<()> {
    let metrics = raft.metrics().borrow_watched().clone();
    let (node, lease) = (replica.config.node, replica.config.election_timeout.end);
    let matched = metrics.replication.as_ref()?;
    let successor = (metrics.membership_config.voter_ids())
        .filter(|&voter| voter != node && silence_of(&metrics, voter).is_some_and(|s| s < lease))
        .max_by_key(|voter| {
            (replica.network.standing(*voter) != Some(Standing::Full), matched.get(voter))
        })?;
    raft.trigger().transfer_leader(successor).await.ok()?;
    let replaced = |metrics: &Metrics| metrics.current_leader.is_some_and(|leader| leader != node);
    raft.wait(None).metrics(replaced, "hand-off").await.ok().map(drop)
}

/// Checkpoints, and drops the log that no replica needs, so that the next start replays nothing.
async fn save(replica: &Replica) -> Result<(), Error> {
    replica.applier.checkpoint().await?;
    let covered = replica.checkpoint().map_or(0, |checkpoint| checkpoint.index + 1);
    let end = covered.min(replica.network.retention.keep_from.load(Ordering::Relaxed));
    match end.checked_sub(1).and_then(|index| replica.log.position(index)) {
        Some(last) => replica.log.update(|state| state.purged = Some(last)),
        None => Ok(()),
    }
}
