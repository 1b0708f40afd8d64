//! One group on one node: its parts, and how it starts.

use std::sync::{Arc, OnceLock};

use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;

use crate::applier::Applier;
use crate::codec::Position;
use crate::log_store::LogStore;
use crate::network::Network;
use crate::state_machine::StateMachine;
use crate::types::{Raft, founding_entry};
use crate::wal::{Log, Memory};
use crate::{Config, Error, GroupStatus, NodeId, Origin};

pub struct Replica {
    pub config: Config,
    pub log: Log,
    pub applier: Arc<Applier>,
    pub network: Network,
    /// Unset while a replica that lost its disk surveys the others.
    pub raft: OnceLock<Raft>,
    pub status: watch::Receiver<GroupStatus>,
    /// The last leader or candidate that called while Raft was not running.
    pub caller: parking_lot::Mutex<Option<NodeId>>,
    /// Held while this replica changes the membership or hands over the lead.
    pub steering: Mutex<()>,
    /// Held while a snapshot arrives.
    pub receiving: Mutex<()>,
    /// Cancelled once the replica serves no more, after a failure, a shutdown or its removal.
    pub stopped: CancellationToken,
    /// The member that should lead first, if the group was founded in this run.
    pub first_leader: Option<NodeId>,
}

impl Replica {
    /// Checks the machine against the log, and records the origin of a new replica.
    pub async fn open(
        config: Config,
        log: Log,
        network: Network,
        applier: Arc<Applier>,
        status: watch::Receiver<GroupStatus>,
        origin: Origin,
    ) -> Result<Self, Error> {
        let mut replica = Self {
            config,
            log,
            applier,
            network,
            raft: OnceLock::new(),
            status,
            caller: parking_lot::Mutex::new(None),
            steering: Mutex::new(()),
            receiving: Mutex::new(()),
            stopped: CancellationToken::new(),
            first_leader: None,
        };
        let checked = if replica.log.exists() {
            replica.resume(&origin)
        } else {
            replica.record(origin).await
        };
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

    /// A replica that has yet to survey also asks the members that the caller knows of now.
    fn resume(&self, origin: &Origin) -> Result<(), Error> {
        self.verify()?;
        let Memory::Lost(known) = self.log.state().memory else { return Ok(()) };
        let members = distinct([&known, origin.members()].concat());
        self.log.update(|state| state.memory = Memory::Lost(members))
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
            let (group, first) = (&self.network.name, entries.start);
            let problem = format!("group {group} lacks entries before {first}");
            return Err(Error::damaged(self.log.dir(), problem));
        }
        Ok(())
    }

    /// Writes one record, so that a crash leaves either no origin or the whole of it.
    async fn record(&mut self, origin: Origin) -> Result<(), Error> {
        let (group, node) = (&self.network.name, self.config.node);
        let distinct = distinct(origin.members().to_vec());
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

fn distinct(mut nodes: Vec<NodeId>) -> Vec<NodeId> {
    nodes.sort_unstable();
    nodes.dedup();
    nodes
}
