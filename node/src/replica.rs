//! A running replica: its Raft group for writes, and its published views for reads.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::thread::available_parallelism;
use std::time::Duration;

use bytes::Bytes;
use tercet_btree::{Options, Store};
use tercet_model::NodeId;
use tercet_proto::internal::ReplicaReport;
use tercet_proto::topology::Group;
use tercet_proto::trailers;
use tercet_raft::{GroupError, Host, Machine, OpenMachine, Origin};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::error::{StateError, StateResult};
use crate::inspection::Watchers;
use crate::machine::{Published, Replicated, StateMachine};
use crate::{NodeError, versioned};

/// How long a call waits for a replica to catch up, or for news, before it answers without.
pub(crate) const BRIEFLY: Duration = Duration::from_secs(1);

/// How long a write that was taken just before the disks filled is given to finish.
const LAST_CHANCE: Duration = Duration::from_secs(2);

/// Runs a read off the async threads. Only a few run at once, so that Raft is never starved of CPU.
pub(crate) async fn run_read<T: Send + 'static>(
    read: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Status> {
    const READS_PER_CORE: usize = 4;
    static TURNS: LazyLock<Semaphore> = LazyLock::new(|| {
        Semaphore::new(READS_PER_CORE * available_parallelism().map_or(1, usize::from))
    });
    let turn = TURNS.acquire().await;
    let outcome = tokio::task::spawn_blocking(move || (read(), drop(turn)).0).await;
    outcome.map_err(|error| Status::internal(error.to_string()))
}

/// What starting any replica takes.
pub(crate) struct Launch<'a> {
    pub host: &'a Host,
    pub group: Group,
    pub dir: PathBuf,
    pub options: Options,
    pub origin: Origin,
}

pub(crate) struct Replica<M: StateMachine> {
    group: Group,
    raft: tercet_raft::Group,
    published: Published<M::View>,
    pub watchers: Arc<Watchers<M::State>>,
}

impl<M: StateMachine> Replica<M> {
    pub async fn start(
        Launch { host, group, dir, options, origin }: Launch<'_>,
        build: impl Fn(Store, Option<M::State>) -> StateResult<M> + Send + Sync + 'static,
    ) -> Result<Self, NodeError> {
        let published = Published::new(None);
        let shared = published.clone();
        let watchers = Watchers::new();
        let watching = watchers.clone();
        let open: OpenMachine = Arc::new(move |dir: &Path| {
            let machine =
                Replicated::open(dir, options.clone(), shared.clone(), watching.clone(), &build)?;
            Ok(Box::new(machine) as Box<dyn Machine>)
        });
        Ok(Self {
            group,
            raft: host.start(group.number(), dir, open, origin).await?,
            published,
            watchers,
        })
    }

    pub fn raft(&self) -> &tercet_raft::Group {
        &self.raft
    }

    /// The latest view, unless the replica has stopped.
    pub fn view(&self) -> Result<Arc<M::View>, Status> {
        if let Some(failure) = self.raft.failure() {
            return Err(Status::unavailable(format!("its replica has stopped: {failure}")));
        }
        let view = self.published.borrow().clone();
        view.ok_or_else(|| Status::unavailable("its replica is being rebuilt"))
    }

    /// Waits briefly for a view that satisfies `ready`, and says whether one came.
    pub async fn wait(&self, ready: impl Fn(&M::View) -> bool) -> bool {
        self.wait_within(BRIEFLY, ready).await
    }

    /// The same, for at most `limit`.
    pub async fn wait_within(&self, limit: Duration, ready: impl Fn(&M::View) -> bool) -> bool {
        let mut views = self.published.subscribe();
        let found = views.wait_for(|view| view.as_deref().is_some_and(&ready));
        timeout(limit, found).await.is_ok()
    }

    /// Runs a read of the trees off the async threads. Damage that it meets stops the replica.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> StateResult<T> + Send + 'static,
    ) -> Result<T, Status> {
        let outcome = run_read(read).await;
        outcome?.map_err(|error| self.fail(error))
    }

    /// The status for a failed read. Unless the read was only refused, the replica stops.
    pub fn fail(&self, error: StateError) -> Status {
        if let StateError::Refused(status) = error {
            return status;
        }
        self.raft.fail(error.to_string());
        Status::unavailable(format!("its replica has stopped: {error}"))
    }

    /// The Raft term, if this replica believes that it leads.
    pub fn leading_term(&self) -> Result<u64, Status> {
        let status = self.raft.status();
        let status = status.borrow();
        if status.is_leader { Ok(status.term) } else { Err(trailers::not_leader(status.leader)) }
    }

    /// If this replica leads and no majority has room for new data: a node that is full.
    pub fn full_node(&self) -> Option<NodeId> {
        self.raft.status().borrow().full
    }

    /// Refuses new data unless this replica leads, and a majority has room for it.
    pub fn require_room(&self) -> Result<(), Status> {
        self.leading_term()?;
        self.full_node().map_or(Ok(()), |node| Err(trailers::disk_full(node)))
    }

    /// Gives up on a client's write once no majority has room. It may still take effect.
    ///
    /// The write may be waiting for room, and a router makes only a few calls to a group at once,
    /// so its later writes would time out where they should be refused.
    pub async fn while_there_is_room<T>(
        &self,
        write: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let filled = async {
            loop {
                sleep(LAST_CHANCE).await;
                if let Some(node) = self.full_node() {
                    return trailers::disk_full(node);
                }
            }
        };
        tokio::select! {
            biased;
            outcome = write => outcome,
            status = filled => Err(status),
        }
    }

    /// Waits until this replica believes that it leads. False if it never will again.
    pub async fn leadership(&self) -> bool {
        self.raft.status().wait_for(|status| status.is_leader).await.is_ok()
    }

    /// Confirms with a quorum that this replica leads and has applied all that is committed.
    pub async fn confirm(&self) -> Result<(), Status> {
        self.raft.read_barrier().await.map_err(unavailable)
    }

    /// Replicates and applies a command. After an error it may still take effect.
    pub async fn propose(&self, command: &M::Command) -> Result<Bytes, Status> {
        self.unless_cut_off(self.raft.propose(versioned::encode(command).into())).await
    }

    /// Replicates a command, and holds `ticket` until it is applied without waiting for that.
    pub async fn commit(
        &self,
        command: &M::Command,
        ticket: impl Send + 'static,
    ) -> Result<(), Status> {
        self.unless_cut_off(self.raft.commit(versioned::encode(command).into(), ticket)).await
    }

    async fn unless_cut_off<T>(
        &self,
        write: impl Future<Output = Result<T, GroupError>>,
    ) -> Result<T, Status> {
        self.leading_term()?;
        // A leader that has lost its quorum waits for ever, and one that is only busy must be left
        // to finish. Asking the followers tells the two apart.
        let cut_off = async {
            let mut missed_last = false;
            loop {
                sleep(BRIEFLY / 2).await;
                match self.confirm().await {
                    Err(status) if missed_last => return status,
                    outcome => missed_last = outcome.is_err(),
                }
            }
        };
        tokio::select! {
            biased;
            reply = write => reply.map_err(unavailable),
            status = cut_off => Err(status),
        }
    }

    /// The replica's standing in its group. The caller adds what only its machine knows.
    pub async fn report(&self, confirm_leader: bool) -> ReplicaReport {
        let status = self.raft.status().borrow().clone();
        let failure = self.raft.failure();
        let mut leads = status.is_leader && failure.is_none();
        if leads && confirm_leader {
            leads = matches!(timeout(BRIEFLY, self.confirm()).await, Ok(Ok(())));
        }
        let (group, recovering) = (self.group.number(), status.recovering);
        ReplicaReport { group, leads, recovering, failure, ..Default::default() }
    }
}

pub(crate) fn unavailable(error: GroupError) -> Status {
    match error {
        GroupError::NotLeader { leader } => trailers::not_leader(leader),
        GroupError::NoQuorum => Status::unavailable("it cannot reach a quorum"),
        GroupError::Stopped(cause) => {
            Status::unavailable(format!("its replica has stopped: {cause}"))
        }
    }
}
