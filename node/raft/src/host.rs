//! A node's WAL, and the groups that run on it.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::error::blocking;
use crate::network::Network;
use crate::replica::Replica;
use crate::supervisor::supervise;
use crate::wal::{Memory, Wal};
use crate::wire::MAX_MESSAGE_BYTES;
use crate::{Config, Error, Group, GroupId, NodeId, OpenMachine, Peers, RaftServer, RaftService};

pub type Replicas = Arc<RwLock<HashMap<GroupId, Arc<Replica>>>>;

/// Why this node has no record of a group. It is ignored when the WAL has one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Origin {
    /// The group is new. Any majority of its founders is enough to start it.
    Founder {
        /// The same nodes on every founder. The first normally becomes the first leader.
        members: Vec<NodeId>,
    },
    /// This node is a member, and has lost its disk. The others refill it.
    Amnesiac {
        /// The group's voters, this node included.
        members: Vec<NodeId>,
    },
}

/// A node's WAL and its Raft groups. The groups run until [`Host::shutdown`].
#[derive(Clone)]
pub struct Host(Arc<Inner>);

struct Inner {
    config: Config,
    peers: Arc<dyn Peers>,
    wal: Arc<Wal>,
    replicas: Replicas,
    /// The groups that are starting or have started.
    claimed: Mutex<HashSet<GroupId>>,
    supervisors: TaskTracker,
    shutdown: CancellationToken,
}

impl Host {
    /// Recovers the WAL, or creates it. The caller makes sure that no other process uses it.
    pub async fn open(config: Config, peers: Arc<dyn Peers>) -> Result<Self, Error> {
        config.for_openraft()?;
        let settings = config.clone();
        let wal = blocking(move || Wal::open(&settings)).await?;
        Ok(Self(Arc::new(Inner {
            config,
            peers,
            wal,
            replicas: Replicas::default(),
            claimed: Mutex::default(),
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
        // Taken first, so that a shutdown waits for this start.
        let _starting = host.supervisors.token();
        if host.shutdown.is_cancelled() {
            return Err(Error::Stopped("the node is shutting down".to_owned()));
        }
        if !host.claimed.lock().insert(group) {
            return Err(Error::Invalid(format!("group {group} is already started")));
        }
        let opened = self.open_replica(group, (dir, open), origin).await;
        let replica = opened.inspect_err(|_| _ = host.claimed.lock().remove(&group))?;
        host.replicas.write().insert(group, replica.clone());

        let mut status = replica.status.subscribe();
        host.supervisors.spawn(supervise(replica.clone(), host.shutdown.clone()));
        let ready = status.wait_for(|now| now.is_leader || now.recovering || now.voters.len() > 1);
        let started = replica.stopped.run_until_cancelled(ready).await.is_some();
        match replica.status.borrow().failure.clone() {
            Some(failure) if !started => return Err(Error::Stopped(failure)),
            _ => {}
        }
        Ok(Group::new(replica))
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

    async fn open_replica(
        &self,
        group: GroupId,
        machine: (PathBuf, OpenMachine),
        origin: Origin,
    ) -> Result<Arc<Replica>, Error> {
        let Inner { config, peers, wal, .. } = &*self.0;
        let (peers, disk) = (peers.clone(), config.disk.clone());
        let network = Network { group, peers, disk, retention: Arc::default() };
        let replica =
            Replica::open(config.clone(), wal.log(group), network, machine, origin).await?;
        if let Memory::Lost(members) = replica.log.state().memory {
            replica
                .status
                .send_modify(|status| (status.voters, status.recovering) = (members, true));
        } else if let Err(error) = replica.start_raft().await {
            replica.applier.stop().await;
            return Err(error);
        }
        Ok(Arc::new(replica))
    }
}
