//! One group on one node: its parts, and how it starts.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;

use crate::applier::Applier;
use crate::codec::Position;
use crate::error::blocking;
use crate::folder::Folder;
use crate::log_store::LogStore;
use crate::network::Network;
use crate::state_machine::StateMachine;
use crate::types::{Raft, founding_entry};
use crate::wal::{Log, Memory};
use crate::{Config, Error, GroupStatus, NodeId, OpenMachine, Origin};

pub struct Replica {
    pub config: Config,
    pub log: Log,
    pub applier: Arc<Applier>,
    pub network: Network,
    /// Unset while a replica that lost its disk surveys the others.
    pub raft: OnceLock<Raft>,
    pub status: watch::Sender<GroupStatus>,
    /// Held while a snapshot arrives.
    pub receiving: Mutex<()>,
    /// Cancelled once the replica serves no more, after a failure or a shutdown.
    pub stopped: CancellationToken,
    /// The member that should lead first, if the group was founded in this run.
    pub first_leader: Option<NodeId>,
}

impl Replica {
    /// Opens the machine, checks it against the log, and records the origin of a new replica.
    pub async fn open(
        config: Config,
        log: Log,
        network: Network,
        (dir, open): (PathBuf, OpenMachine),
        origin: Origin,
    ) -> Result<Self, Error> {
        let folder = Folder { disk: config.disk.clone(), dir };
        let (own_log, limit) = (log.clone(), config.checkpoint_bytes);
        let applier = blocking(move || Applier::open(folder, open, own_log, limit)).await?;
        let mut replica = Self {
            config,
            log,
            applier,
            network,
            raft: OnceLock::new(),
            status: watch::Sender::new(GroupStatus::default()),
            receiving: Mutex::new(()),
            stopped: CancellationToken::new(),
            first_leader: None,
        };
        let checked =
            if replica.log.exists() { replica.verify() } else { replica.record(origin).await };
        if let Err(error) = checked {
            replica.applier.stop().await;
            return Err(error);
        }
        Ok(replica)
    }

    /// The last entry that a durable checkpoint covers.
    pub fn checkpoint(&self) -> Option<Position> {
        self.applier.progress.borrow().saved.last_log_id.map(Into::into)
    }

    /// Whether this replica may still lack something that it acknowledged before it lost its disk.
    pub fn is_recovering(&self) -> bool {
        match self.log.state().memory {
            Memory::Intact => false,
            Memory::Lost(_) => true,
            Memory::Fenced(fence) => self.log.last() < Some(fence),
        }
    }

    pub async fn start_raft(&self) -> Result<Raft, Error> {
        let raft = Raft::new(
            self.config.node,
            Arc::new(self.config.for_openraft()?),
            self.network.clone(),
            LogStore(self.log.clone()),
            StateMachine::new(self.applier.clone()),
        );
        let raft = raft.await.map_err(|fatal| Error::Stopped(fatal.to_string()))?;
        Ok(self.raft.get_or_init(|| raft).clone())
    }

    /// The checkpoint and the log must leave no gap between them.
    fn verify(&self) -> Result<(), Error> {
        let (purged, entries) = (self.log.state().purged, self.log.range());
        if let Some(purged) = purged.filter(|&purged| self.checkpoint() < Some(purged)) {
            let problem = format!(
                "its checkpoint is missing or too old: the log up to entry {} is already deleted",
                purged.index
            );
            return Err(Error::damaged(&self.applier.folder.dir, problem));
        }
        if !entries.is_empty() && entries.start != purged.map_or(0, |purged| purged.index + 1) {
            let (group, first) = (self.network.group, entries.start);
            let problem = format!("group {group} lacks entries before {first}");
            return Err(Error::damaged(self.log.dir(), problem));
        }
        Ok(())
    }

    /// Writes one record, so that a crash leaves either no origin or the whole of it.
    async fn record(&mut self, origin: Origin) -> Result<(), Error> {
        let (group, node) = (self.network.group, self.config.node);
        let (Origin::Founder { members } | Origin::Amnesiac { members }) = &origin;
        let mut distinct = members.clone();
        distinct.sort_unstable();
        distinct.dedup();
        if !distinct.contains(&node) {
            return Err(Error::Invalid(format!("node {node} is not a member of group {group}")));
        }
        match origin {
            Origin::Founder { .. } if self.checkpoint().is_some() => {
                let problem = format!("group {group} has a checkpoint, but no log here");
                return Err(Error::damaged(self.log.dir(), problem));
            }
            Origin::Founder { members } => {
                self.log.append([founding_entry(&distinct)])?;
                self.first_leader = members.first().copied();
            }
            Origin::Amnesiac { .. } if distinct.len() == 1 => {
                let problem = format!(
                    "the log of group {group} is lost, and no other node has a replica; \
                     restore from a backup"
                );
                return Err(Error::damaged(self.log.dir(), problem));
            }
            Origin::Amnesiac { .. } => {
                self.log.update(|state| state.memory = Memory::Lost(distinct))?;
            }
        }
        self.log.flush().await
    }
}
