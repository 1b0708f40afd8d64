//! The caller's handle to one replica: proposals, reads and status.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use openraft::ReadPolicy;
use openraft::errors::{ClientWriteError, ForwardReason, LinearizableReadError, RaftError};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep};

use crate::codec::Position;
use crate::replica::Replica;
use crate::types::{Command, Raft};
use crate::{GroupError, MAX_COMMAND_BYTES, NodeId};

const LEASE_RETRY_DELAY: Duration = Duration::from_millis(10);

/// What a replica knows of its group.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct GroupStatus {
    /// The last known leader.
    pub leader: Option<NodeId>,
    /// This replica leads, and a majority has answered it lately.
    pub is_leader: bool,
    /// The current Raft term.
    pub term: u64,
    /// The voting members, in ascending order. A recovering replica may not know them yet.
    pub voters: Vec<NodeId>,
    /// This replica lost its disk, and has not yet regained all that it may have acknowledged.
    pub recovering: bool,
    /// Why this replica has stopped for good.
    pub failure: Option<String>,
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

    /// Replicates a command of at most [`MAX_COMMAND_BYTES`], and returns the machine's reply.
    ///
    /// It is cancel-safe, though a cancelled command may still commit.
    pub async fn propose(&self, command: Bytes) -> Result<Bytes, GroupError> {
        if command.len() > MAX_COMMAND_BYTES {
            return Err(GroupError::Stopped(format!(
                "a command of {} bytes is over the limit of {MAX_COMMAND_BYTES}",
                command.len()
            )));
        }
        self.while_leading(self.write(command)).await
    }

    /// Returns once this replica has applied every command that was committed before the call.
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

    /// The status, which signals a change only when a field has changed.
    pub fn status(&self) -> watch::Receiver<GroupStatus> {
        self.replica.status.subscribe()
    }

    /// The log index of the last applied entry, or zero.
    pub fn applied_index(&self) -> u64 {
        self.applied().map_or(0, |applied| applied.index)
    }

    fn applied(&self) -> Option<Position> {
        self.replica.applier.progress.borrow().applied
    }

    /// A sole member cannot be deposed, and nobody sees a command before it is applied here. So
    /// once it has replayed its log, up to an entry of its own term, its state is always current.
    fn leads_alone(&self) -> bool {
        let applied = self.applied();
        let status = self.replica.status.borrow();
        status.is_leader
            && status.voters.len() == 1
            && applied.is_some_and(|applied| applied.term == status.term)
    }

    async fn write(&self, command: Bytes) -> Result<Bytes, GroupError> {
        let raft = running(&self.replica)?;
        let give_up = Instant::now() + self.replica.config.election_timeout.end;
        loop {
            let refusal = match raft.client_write(Command(command.clone())).await {
                Ok(response) => return Ok(response.data),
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
