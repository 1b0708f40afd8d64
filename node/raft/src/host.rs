//! A node's WAL, and the groups that run on it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::applier::Applier;
use crate::buffers::Buffers;
use crate::codec::Ballot;
use crate::error::blocking;
use crate::folder::Folder;
use crate::network::Network;
use crate::replica::Replica;
use crate::supervisor::{Stop, supervise};
use crate::wal::{Memory, State, Wal};
use crate::wire::MAX_MESSAGE_BYTES;
use crate::{
    Config, Error, Group, GroupId, GroupStatus, NodeId, OpenMachine, Peers, RaftServer,
    RaftService, survey,
};

pub type Replicas = Arc<RwLock<HashMap<GroupId, Arc<Replica>>>>;

/// Why this node has no record of a group. It is ignored when the WAL has one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Origin {
    /// The group is new. Any majority of its founders is enough to start it, and the rest may start
    /// late. Only for a node that has never run this group.
    Founder {
        /// The same nodes on every founder. The first normally becomes the first leader.
        members: Vec<NodeId>,
    },
    /// This node is being added, or is a member that has lost its disk. The others fill it.
    Amnesiac {
        /// The nodes to ask first for the real membership, and this node. Some may be gone.
        members: Vec<NodeId>,
    },
}

impl Origin {
    pub(crate) fn members(&self) -> &[NodeId] {
        let (Self::Founder { members } | Self::Amnesiac { members }) = self;
        members
    }
}

/// A node's WAL and its Raft groups. A group runs until it is removed or the host shuts down.
#[derive(Clone)]
pub struct Host(Arc<Inner>);

struct Inner {
    config: Config,
    peers: Arc<dyn Peers>,
    wal: Arc<Wal>,
    replicas: Replicas,
    slots: Mutex<HashMap<GroupId, Slot>>,
    buffers: Arc<Buffers>,
    supervisors: TaskTracker,
    shutdown: CancellationToken,
}

/// Locked while its group starts or is removed.
type Slot = Arc<tokio::sync::Mutex<Option<Started>>>;

struct Started {
    supervisor: JoinHandle<()>,
    removed: CancellationToken,
    /// Keeps the status channel open after a failure or a shutdown. Only a removal closes it.
    _status: watch::Sender<GroupStatus>,
}

impl Host {
    /// Recovers the WAL, or creates it. The caller makes sure that no other process uses it.
    pub async fn open(config: Config, peers: Arc<dyn Peers>) -> Result<Self, Error> {
        config.for_openraft()?;
        let settings = config.clone();
        let wal = blocking(move || Wal::open(&settings)).await?;
        Ok(Self(Arc::new(Inner {
            buffers: Buffers::new(&config),
            config,
            peers,
            wal,
            replicas: Replicas::default(),
            slots: Mutex::default(),
            supervisors: TaskTracker::new(),
            shutdown: CancellationToken::new(),
        })))
    }

    /// The gRPC service that other nodes' [`Link`](crate::Link)s must reach.
    pub fn service(&self) -> RaftServer<RaftService> {
        RaftServer::new(RaftService(self.0.replicas.clone()))
            .max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// Starts this node's replica of a group, with its machine in `dir`.
    ///
    /// It never waits for other nodes. A group of one is its own leader on return. Snapshots use
    /// two folders beside `dir`, with `.incoming` and `.new` added to its name.
    pub async fn start(
        &self,
        group: GroupId,
        dir: PathBuf,
        open: OpenMachine,
        origin: Origin,
    ) -> Result<Group, Error> {
        let host = &self.0;
        let _starting = self.delay_shutdown()?;
        let mut slot = self.slot(group).lock_owned().await;
        if slot.is_some() {
            let name = (host.config.group_name)(group);
            return Err(Error::Invalid(format!("group {name} is already started")));
        }
        let publisher = watch::Sender::default();
        let replica = self.open_replica(group, (dir, open), origin, &publisher).await?;
        host.replicas.write().insert(group, replica.clone());
        let removed = CancellationToken::new();
        let stop = Stop { shutdown: host.shutdown.clone(), removed: removed.clone() };
        let supervisor =
            host.supervisors.spawn(supervise(replica.clone(), publisher.clone(), stop));
        *slot = Some(Started { supervisor, removed, _status: publisher });
        drop(slot);

        let mut status = replica.status.clone();
        let ready = status.wait_for(|now| {
            now.is_leader || now.recovering || now.voters.iter().any(|&id| id != host.config.node)
        });
        let started = replica.stopped.run_until_cancelled(ready).await.is_some();
        match replica.status.borrow().failure.clone() {
            Some(failure) if !started => return Err(Error::Stopped(failure)),
            _ => {}
        }
        Ok(Group::new(replica))
    }

    /// Every group that runs here or has a record in the WAL, in ascending order.
    pub fn groups(&self) -> Vec<GroupId> {
        self.0.wal.groups()
    }

    /// Stops a group if it runs, deletes its folder `dir`, and forgets it in the WAL.
    ///
    /// Its status channel closes, and its callers get errors. After a crash or an error the group is
    /// gone or still among [`Host::groups`]. Then it can be removed again, or started: it is whole,
    /// or it recovers like an [`Origin::Amnesiac`]. A cancelled call runs on to its end.
    pub async fn remove(&self, group: GroupId, dir: &Path) -> Result<(), Error> {
        let _removing = self.delay_shutdown()?;
        let folder = Folder { disk: self.0.config.disk.clone(), dir: dir.to_owned() };
        let removal = self.0.supervisors.spawn(self.clone().erase(group, folder));
        removal.await.map_err(|error| Error::Stopped(error.to_string()))?
    }

    /// Empties a replica that has failed, so that the others fill it when it is next started.
    ///
    /// Its folder `dir` is moved to `aside`. It keeps its vote, and until it is filled it helps to
    /// elect nobody who lacks what it had. Nothing happens, and the result is `false`, unless a
    /// sound replica on one of `members` has all of its log that may be committed.
    pub async fn quarantine(
        &self,
        group: GroupId,
        dir: &Path,
        aside: PathBuf,
        members: &[NodeId],
    ) -> Result<bool, Error> {
        let _working = self.delay_shutdown()?;
        let mut slot = self.slot(group).lock_owned().await;
        self.stop(group, &mut slot).await?;
        let (config, log) = (&self.0.config, self.0.wal.log(group));
        let old = log.state();
        let Some(last) = survey::cover(&self.network(group), config, members, log.last()).await
        else {
            return Ok(false);
        };
        // This drops the entries. If a crash keeps only this record, the replica surveys.
        log.update(|state| {
            *state = State { memory: Memory::Lost(members.to_vec()), ..State::default() }
        })?;
        let fence = match old.memory {
            Memory::Intact => last,
            Memory::Fenced(fence) => last.max(Some(fence)),
            Memory::Lost(_) => None,
        };
        if let Some(fence) = fence {
            // Without its log it must not take itself for the leader.
            let ballot = old.ballot.map(|ballot| Ballot { elected: false, ..ballot });
            log.update(|state| (state.ballot, state.memory) = (ballot, Memory::Fenced(fence)))?;
        }
        log.flush().await?;
        let folder = Folder { disk: config.disk.clone(), dir: dir.to_owned() };
        blocking(move || folder.set_aside(&aside)).await.map(|()| true)
    }

    /// [`Config::checkpoint_bytes`], as it is now.
    pub fn checkpoint_bytes(&self) -> usize {
        self.0.buffers.checkpoint_bytes.load(Ordering::Relaxed)
    }

    /// Replaces [`Config::checkpoint_bytes`] for all groups, from their next command on.
    pub fn set_checkpoint_bytes(&self, bytes: usize) {
        self.0.buffers.checkpoint_bytes.store(bytes, Ordering::Relaxed);
    }

    /// Hands off leaderships, checkpoints and stops every group, and seals the WAL.
    pub async fn shutdown(&self) {
        let host = &self.0;
        host.shutdown.cancel();
        host.supervisors.close();
        host.supervisors.wait().await;
        host.replicas.write().clear();
        let wal = host.wal.clone();
        if let Err(error) = blocking(move || wal.close()).await {
            tracing::warn!("the WAL was not sealed: {error}");
        }
    }

    /// A shutdown waits until the token is dropped.
    fn delay_shutdown(&self) -> Result<TaskTrackerToken, Error> {
        let token = self.0.supervisors.token();
        if self.0.shutdown.is_cancelled() {
            return Err(Error::Stopped("the node is shutting down".to_owned()));
        }
        Ok(token)
    }

    fn slot(&self, group: GroupId) -> Slot {
        self.0.slots.lock().entry(group).or_default().clone()
    }

    fn network(&self, group: GroupId) -> Network {
        Network {
            group,
            name: (self.0.config.group_name)(group).into(),
            peers: self.0.peers.clone(),
            disk: self.0.config.disk.clone(),
            retention: Arc::default(),
            followers: Arc::default(),
            disk_failure: Arc::default(),
        }
    }

    async fn stop(&self, group: GroupId, slot: &mut Option<Started>) -> Result<(), Error> {
        let Some(started) = slot.take() else { return Ok(()) };
        started.removed.cancel();
        let ended = started.supervisor.await;
        self.0.replicas.write().remove(&group);
        ended.map_err(|error| Error::Stopped(error.to_string()))
    }

    async fn open_replica(
        &self,
        group: GroupId,
        (dir, open): (PathBuf, OpenMachine),
        origin: Origin,
        status: &watch::Sender<GroupStatus>,
    ) -> Result<Arc<Replica>, Error> {
        let Inner { config, wal, buffers, .. } = &*self.0;
        let folder = Folder { disk: config.disk.clone(), dir };
        let (log, share) = (wal.log(group), buffers.share());
        let applier = blocking(move || Applier::open(folder, open, log, share)).await?;
        let (config, log, network) = (config.clone(), wal.log(group), self.network(group));
        let replica =
            Replica::open(config, log, network, applier, status.subscribe(), origin).await?;
        if let Memory::Lost(members) = replica.log.state().memory {
            status.send_modify(|status| (status.voters, status.recovering) = (members, true));
        } else if let Err(error) = replica.start_raft().await {
            replica.applier.stop().await;
            return Err(error);
        }
        Ok(Arc::new(replica))
    }

    async fn erase(self, group: GroupId, folder: Folder) -> Result<(), Error> {
        let mut slot = self.slot(group).lock_owned().await;
        self.stop(group, &mut slot).await?;
        let log = self.0.wal.log(group);
        if !log.exists() {
            return blocking(move || folder.delete()).await;
        }
        // A log without its checkpoint would be damage, and a folder without a record would never
        // be found again. An amnesiac's record is right both with the folder and without it.
        log.update(|state| {
            *state = State { memory: Memory::Lost(Vec::new()), ..State::default() }
        })?;
        log.flush().await?;
        blocking(move || folder.delete()).await?;
        log.forget()?;
        log.flush().await?;
        tracing::info!(group = %(self.0.config.group_name)(group), "removed the replica");
        Ok(())
    }
}
