//! The caller's handle to one replica: proposals, reads and status.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ClientWriteError, Fatal, ForwardReason, LinearizableReadError, RaftError};
use openraft::impls::ProgressResponder;
use openraft::{LogIdOptionExt, ReadPolicy};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, timeout};

use crate::codec::{Ballot, Position};
use crate::error::blocking;
use crate::replica::Replica;
use crate::types::{Command, Raft, Types};
use crate::{Error, GroupError, MAX_COMMAND_BYTES, NodeId, membership};

const LEASE_RETRY_DELAY: Duration = Duration::from_millis(10);
/// How long one call works on the membership or the leadership.
const STEERING_LIMIT: Duration = Duration::from_secs(2);

/// What a replica knows of its group.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct GroupStatus {
    /// The last known leader.
    pub leader: Option<NodeId>,
    /// This replica leads, and a majority has answered it lately.
    pub is_leader: bool,
    /// The current Raft term.
    pub term: u64,
    /// The voters, in ascending order: during a change, both the old and the new. A recovering
    /// replica may not know them yet.
    pub voters: Vec<NodeId>,
    /// This replica is new or lost its disk, and still lacks some of what the group held then.
    pub recovering: bool,
    /// If this replica leads: a voter whose full disk leaves no majority with room for writes.
    pub full: Option<NodeId>,
    /// Why this replica has stopped for good.
    pub failure: Option<String>,
}

/// How far replicas are behind the end of this one's log, in entries.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Lag {
    /// What this replica has yet to apply.
    pub unapplied: u64,
    /// If it leads: what each other replica has yet to acknowledge.
    pub followers: Vec<(NodeId, u64)>,
}

/// Waits for the log index that a read must see applied.
type Reader = oneshot::Sender<Result<u64, GroupError>>;

/// This node's replica of a Raft group.
#[derive(Clone)]
pub struct Group {
    replica: Arc<Replica>,
    readers: mpsc::UnboundedSender<Reader>,
}

impl Group {
    pub(crate) fn new(replica: Arc<Replica>) -> Self {
        let (readers, queue) = mpsc::unbounded_channel();
        tokio::spawn(confirm_leadership(replica.clone(), queue));
        Self { replica, readers }
    }

    /// Stops this replica for good, because a reader has found its data damaged.
    pub fn fail(&self, cause: String) {
        self.replica.network.disk_failure.get_or_init(|| cause);
    }

    /// Why this replica has stopped for good, even if its status does not say so yet.
    pub fn failure(&self) -> Option<String> {
        let known = self.replica.network.disk_failure.get().cloned();
        known.or_else(|| self.replica.status.borrow().failure.clone())
    }

    /// Reads the last checkpoint's files against their checksums. Damage stops the replica.
    pub async fn verify_files(&self) -> Result<(), GroupError> {
        let verify = async {
            let Some(saved) = self.replica.applier.saved().await? else { return Ok(()) };
            blocking(move || saved.pin.verify().map_err(Error::Machine))
                .await
                .inspect_err(|error| drop(self.replica.network.fail(error)))
        };
        verify.await.map_err(|error| GroupError::Stopped(error.to_string()))
    }

    /// Replicates a command of at most [`MAX_COMMAND_BYTES`], and returns the machine's reply.
    ///
    /// It is cancel-safe, though a cancelled command may still commit.
    pub async fn propose(&self, command: Bytes) -> Result<Bytes, GroupError> {
        let write = async |raft: Raft, command| Ok(raft.client_write(command).await?.data);
        self.while_leading(self.write(command, write)).await
    }

    /// As [`Self::propose`], but returns once the command is durable on a majority, however busy
    /// the machine is. So it is for commands that no read must see: [`Self::read_barrier`] may not
    /// wait for it, though every later command follows it.
    ///
    /// After a success, `ticket` is kept until this replica has applied the command or failed to.
    pub async fn commit(
        &self,
        command: Bytes,
        ticket: impl Send + 'static,
    ) -> Result<(), GroupError> {
        let write = async |raft: Raft, command| {
            let (responder, committed, completed) = ProgressResponder::new();
            raft.client_write_ff(command, Some(responder)).await?;
            if committed.await.is_ok() {
                return Ok(completed);
            }
            let refusal = completed.await.ok().and_then(Result::err);
            Err(refusal.map_or(RaftError::Fatal(Fatal::Stopped), RaftError::APIError))
        };
        let completed = self.while_leading(self.write(command, write)).await?;
        tokio::spawn(async move { drop((completed.await, ticket)) });
        Ok(())
    }

    /// Returns once this replica has applied every command that any had applied before the call.
    ///
    /// Only the leader can. It asks a majority whether it still leads, and trusts no clock.
    pub async fn read_barrier(&self) -> Result<(), GroupError> {
        if self.leads_alone() {
            return Ok(());
        }
        self.while_leading(async {
            let (reader, index) = oneshot::channel();
            let _ = self.readers.send(reader);
            let Ok(index) = index.await else { return Err(stopped(&self.replica).await) };
            let index = Some(index?);
            let mut progress = self.replica.applier.progress.clone();
            let applied =
                progress.wait_for(|p| p.applied.map(|at| at.index) >= index).await.is_ok();
            if applied { Ok(()) } else { Err(stopped(&self.replica).await) }
        })
        .await
    }

    /// Works for up to 2 s towards exactly these voters and no learners, and returns whether that
    /// membership is committed. Call it again, on whichever node leads, until it is.
    ///
    /// Only the leader can. A new node is a learner until it has caught up, and nothing changes
    /// while a majority of `voters` does not answer. A leader that is to go hands over to one of
    /// them, and returns `false`. It is cancel-safe, and the next call may name other voters.
    pub async fn reconfigure(&self, voters: Vec<NodeId>) -> Result<bool, GroupError> {
        if voters.is_empty() {
            return Err(GroupError::Stopped("a group needs at least one voter".to_owned()));
        }
        let target = voters.into_iter().collect();
        let work = async {
            let reached = membership::reconfigure(&self.replica, self.leading()?, &target).await?;
            if reached {
                // A deposed leader may not have heard of a later membership.
                self.read_barrier().await?;
            }
            Ok(reached)
        };
        self.steer(work).await
    }

    /// Passes the lead to `to`, and waits briefly for it to win.
    ///
    /// Only the leader can. It does nothing unless `to` is a voter that is alive and nearly caught
    /// up, so the status tells whether the lead has moved.
    pub async fn hand_over(&self, to: NodeId) -> Result<(), GroupError> {
        self.steer(async {
            membership::hand_over(&self.replica, self.leading()?, &[to].into()).await;
            Ok(())
        })
        .await
    }

    /// The status, which signals a change only when a field has changed. The channel closes when
    /// the replica is removed.
    pub fn status(&self) -> watch::Receiver<GroupStatus> {
        let mut status = self.replica.status.clone();
        status.mark_unchanged();
        status
    }

    /// The log index of the last applied entry, or zero.
    pub fn applied_index(&self) -> u64 {
        self.applied().map_or(0, |applied| applied.index)
    }

    /// How far this replica and its followers are behind.
    pub fn lag(&self) -> Lag {
        let end = self.replica.log.last().map_or(0, |last| last.index + 1);
        let unapplied = end.saturating_sub(self.applied().map_or(0, |applied| applied.index + 1));
        let metrics = self.replica.raft.get().map(|raft| raft.metrics());
        let matched = metrics.and_then(|metrics| metrics.borrow_watched().replication.clone());
        let others = matched.into_iter().flatten().filter(|it| it.0 != self.replica.config.node);
        let followers = others.map(|(node, last)| (node, end.saturating_sub(last.next_index())));
        Lag { unapplied, followers: followers.collect() }
    }

    /// Lets tests stage the states that an interrupted change leaves.
    #[cfg(test)]
    pub(crate) fn raft(&self) -> Option<&Raft> {
        self.replica.raft.get()
    }

    fn applied(&self) -> Option<Position> {
        self.replica.applier.progress.borrow().applied
    }

    /// A sole member is deposed only by its own vote, and no command has an effect before it is applied
    /// here. So once it has applied its membership and an entry of its own term, it is current.
    fn leads_alone(&self) -> bool {
        let (replica, node) = (&self.replica, self.replica.config.node);
        let (Some(raft), Some(applied)) = (replica.raft.get(), self.applied()) else {
            return false;
        };
        // The status can lag behind a whole change of membership. The metrics cannot, because each
        // step of a change waits for them.
        let alone = {
            let metrics = raft.metrics();
            let metrics = metrics.borrow_watched();
            let membership = &metrics.membership_config;
            metrics.state.is_leader()
                && metrics.current_term == applied.term
                && membership.nodes().map(|(&id, _)| id).eq([node])
                && *membership.log_id() <= Some(applied.into())
        };
        alone
            && replica.status.borrow().is_leader
            && replica.log.ballot() == Some(Ballot { term: applied.term, node, elected: true })
    }

    fn leading(&self) -> Result<&Raft, GroupError> {
        let raft = running(&self.replica)?;
        let status = self.replica.status.borrow();
        if status.is_leader {
            Ok(raft)
        } else {
            Err(GroupError::NotLeader { leader: status.leader })
        }
    }

    /// Runs `work` while no other such work runs. It yields the default once the time is up.
    async fn steer<T: Default>(
        &self,
        work: impl Future<Output = Result<T, GroupError>>,
    ) -> Result<T, GroupError> {
        let in_turn = timeout(STEERING_LIMIT, async {
            let _turn = self.replica.steering.lock().await;
            work.await
        });
        match self.replica.stopped.run_until_cancelled(in_turn).await {
            Some(result) => result.unwrap_or_else(|_| Ok(T::default())),
            None => Err(reason(&self.replica)),
        }
    }

    async fn write<T, F>(
        &self,
        command: Bytes,
        attempt: impl Fn(Raft, Command) -> F,
    ) -> Result<T, GroupError>
    where
        F: Future<Output = Result<T, RaftError<Types, ClientWriteError<Types>>>>,
    {
        if command.len() > MAX_COMMAND_BYTES {
            return Err(GroupError::Stopped(format!(
                "a command of {} bytes is over the limit of {MAX_COMMAND_BYTES}",
                command.len()
            )));
        }
        let raft = running(&self.replica)?;
        let give_up = Instant::now() + self.replica.config.election_timeout.end;
        loop {
            let refusal = match attempt(raft.clone(), Command(command.clone())).await {
                Ok(answer) => return Ok(answer),
                Err(RaftError::APIError(refusal)) => refusal,
                Err(RaftError::Fatal(_)) => return Err(stopped(&self.replica).await),
            };
            let (ClientWriteError::ForwardToLeader(forward)
            | ClientWriteError::LogEntryDiscarded(forward)) = refusal
            else {
                return Err(GroupError::Stopped(refusal.to_string()));
            };
            if forward.reason != ForwardReason::LeaseExpired {
                return Err(GroupError::NotLeader { leader: forward.leader_id });
            }
            // Nothing was appended. A lease also lapses when followers are merely busy.
            if Instant::now() >= give_up {
                return Err(GroupError::NoQuorum);
            }
            sleep(LEASE_RETRY_DELAY).await;
        }
    }

    /// Runs `work`, but not beyond the loss of the lead: then it could wait for ever.
    async fn while_leading<T>(
        &self,
        work: impl Future<Output = Result<T, GroupError>>,
    ) -> Result<T, GroupError> {
        let mut status = self.status();
        let deposed = async {
            let mut led = Some(status.borrow_and_update()).filter(|s| s.is_leader).map(|s| s.term);
            while status.changed().await.is_ok() {
                let status = status.borrow_and_update();
                if status.is_leader {
                    led = Some(status.term);
                } else if status.failure.is_some() || self.replica.stopped.is_cancelled() {
                    break;
                } else if led == Some(status.term) {
                    return Some(GroupError::NoQuorum);
                } else if led.is_some() {
                    return Some(GroupError::NotLeader { leader: status.leader });
                }
            }
            None
        };
        let error = tokio::select! {
            biased;
            result = work => return result,
            () = self.replica.stopped.cancelled() => None,
            error = deposed => error,
        };
        match error {
            Some(error) => Err(error),
            None => Err(stopped(&self.replica).await),
        }
    }
}

fn running(replica: &Replica) -> Result<&Raft, GroupError> {
    if replica.stopped.is_cancelled() {
        return Err(reason(replica));
    }
    replica.raft.get().ok_or(GroupError::NotLeader { leader: None })
}

fn reason(replica: &Replica) -> GroupError {
    let failure = replica.status.borrow().failure.clone();
    GroupError::Stopped(failure.unwrap_or_else(|| "the replica is shut down".to_owned()))
}

/// For a replica that is going down: waits until the supervisor has published why.
async fn stopped(replica: &Replica) -> GroupError {
    replica.stopped.cancelled().await;
    reason(replica)
}

/// Runs ReadIndex rounds, one at a time. A round answers the readers that came before it began.
async fn confirm_leadership(replica: Arc<Replica>, mut queue: mpsc::UnboundedReceiver<Reader>) {
    let mut readers = Vec::new();
    while queue.recv_many(&mut readers, usize::MAX).await > 0 {
        let result = read_index(&replica).await;
        for reader in readers.drain(..) {
            let _ = reader.send(result.clone());
        }
    }
}

async fn read_index(replica: &Replica) -> Result<u64, GroupError> {
    match running(replica)?.get_read_linearizer(ReadPolicy::ReadIndex).await {
        Ok(linearizer) => Ok(linearizer.read_log_id().index()),
        Err(RaftError::APIError(LinearizableReadError::ForwardToLeader(forward))) => {
            Err(GroupError::NotLeader { leader: forward.leader_id })
        }
        Err(RaftError::APIError(LinearizableReadError::QuorumNotEnough(_))) => {
            Err(GroupError::NoQuorum)
        }
        Err(RaftError::Fatal(_)) => Err(stopped(replica).await),
    }
}
