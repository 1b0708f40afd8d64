//! Starts and stops a node's replicas as the topology changes, and has damaged ones rebuilt.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tercet_btree::Options;
use tercet_model::NodeId;
use tercet_proto::internal::Topology;
use tercet_proto::topology::Group;
use tercet_raft::{Host, Origin};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::NodeError;
use crate::catalog::CatalogReplica;
use crate::coordinator::Coordinator;
use crate::folder::Folder;
use crate::monitor::REBUILDS;
use crate::replica::Launch;
use crate::replicas::Replicas;
use crate::shard::{Seat, ShardReplica};

const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Spaces out the cures for a trouble that keeps coming back.
#[derive(Default)]
pub(crate) struct Relapses {
    pause: Duration,
    last_cure: Option<Instant>,
}

impl Relapses {
    /// How long to wait before the next cure.
    pub fn wait(&self) -> Duration {
        self.last_cure.map_or(Duration::ZERO, |at| self.pause.saturating_sub(at.elapsed()))
    }

    pub fn cured(&mut self) {
        let is_recent = self.last_cure.is_some_and(|at| at.elapsed() < 2 * LONGEST_PAUSE);
        self.pause =
            if is_recent { LONGEST_PAUSE.min(self.pause * 2) } else { LONGEST_PAUSE / 128 };
        self.last_cure = Some(Instant::now());
    }
}

pub(crate) struct Keeper {
    pub node: NodeId,
    pub folder: Arc<Folder>,
    pub genesis: Topology,
    pub host: Host,
    pub options: Options,
    pub buffer_bytes: usize,
    pub replicas: Arc<Replicas>,
    /// Each running group's background work, which ends when it is dropped.
    pub duties: BTreeMap<Group, JoinSet<()>>,
    pub rebuilds: BTreeMap<Group, Relapses>,
}

impl Keeper {
    /// Runs exactly the groups that the topology gives this node, and deletes any others.
    ///
    /// The topology must be saved first. Otherwise a restart could found a deleted group anew.
    pub async fn conform(&mut self, topology: &Topology) -> Result<(), NodeError> {
        let held: Vec<_> = topology.held_by(self.node).collect();
        // One half of a replica's share is being written out while the other fills.
        self.host.set_checkpoint_bytes(self.buffer_bytes / held.len().max(1) / 2);

        let mut known: Vec<_> = self.host.groups().into_iter().map(Group::from_number).collect();
        known.extend(self.replicas.failed.read().keys());
        for group in known.into_iter().filter(|group| !held.contains(group)) {
            tracing::info!("deleting the replica of {group}, which has moved away");
            self.withdraw(group).await;
            self.replicas.failed.write().remove(&group);
            self.host.remove(group.number(), &self.folder.replica(group)).await?;
        }
        for group in held {
            if !self.duties.contains_key(&group)
                && !self.replicas.failed.read().contains_key(&group)
            {
                self.start(group, topology).await?;
            }
        }
        Ok(())
    }

    /// Quarantines each failed replica once another can stand in for it, and starts it again empty.
    pub async fn mend(&mut self, topology: &Topology) -> Result<(), NodeError> {
        let mut is_whole = true;
        for group in topology.held_by(self.node) {
            if let Ok(raft) = self.replicas.raft(group) {
                is_whole &= !raft.status().borrow().recovering;
                let Some(failure) = raft.failure() else { continue };
                self.check_disk()?;
                tracing::error!("the replica of {group} is out of service: {failure}");
                self.replicas.failed.write().insert(group, failure);
                self.withdraw(group).await;
            }
            is_whole = false;
            let (dir, rebuilds) =
                (self.folder.replica(group), self.rebuilds.entry(group).or_default());
            let (aside, members) = (self.folder.quarantined(&dir), topology.replicas(group));
            if rebuilds.wait().is_zero()
                && self.host.quarantine(group.number(), &dir, aside, members).await?
            {
                rebuilds.cured();
                REBUILDS.inc();
                tracing::warn!("the replica of {group} is in quarantine, and is being rebuilt");
                self.start(group, topology).await?;
            }
        }
        if is_whole && self.folder.has_quarantine() {
            self.folder.run(Folder::empty_quarantine).await?;
            tracing::info!("every replica is rebuilt, and the quarantine is emptied");
        }
        self.check_disk()
    }

    /// A replica that a failed write has stopped is not damaged: reopening its files is enough.
    fn check_disk(&self) -> Result<(), NodeError> {
        self.folder.disk.failure().map_or(Ok(()), |failure| Err(NodeError::Disk(failure)))
    }

    async fn withdraw(&mut self, group: Group) {
        match group {
            Group::Catalog => drop(self.replicas.catalog.write().take()),
            Group::Shard(shard) => drop(self.replicas.shards.write().remove(&shard)),
        }
        self.duties.remove(&group).unwrap_or_default().shutdown().await;
    }

    /// Damage is an error only if there is nobody to rebuild the replica from.
    async fn start(&mut self, group: Group, topology: &Topology) -> Result<(), NodeError> {
        match self.launch(group, topology).await {
            Ok(duties) => {
                self.duties.insert(group, duties);
                self.replicas.failed.write().remove(&group);
            }
            Err(error) if error.is_damage() && topology.replicas(group).len() > 1 => {
                self.check_disk()?;
                tracing::error!("the replica of {group} cannot start: {error}");
                self.replicas.failed.write().insert(group, error.to_string());
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    async fn launch(&self, group: Group, topology: &Topology) -> Result<JoinSet<()>, NodeError> {
        let placement = topology.placement(group).cloned().unwrap_or_default();
        let origin = match placement.founders.contains(&self.replicas.folder_id) {
            true => Origin::Founder { members: placement.nodes },
            false => Origin::Amnesiac { members: placement.nodes },
        };
        let (dir, options) = (self.folder.replica(group), self.options.clone());
        let launch = Launch { host: &self.host, group, dir, options, origin };
        let (mut duties, members) = (JoinSet::new(), self.replicas.members.clone());
        match group {
            Group::Catalog => {
                let catalog = Arc::new(CatalogReplica::start(launch, self.genesis.clone()).await?);
                duties.spawn(catalog.clone().enforce_retention());
                let coordinator = Arc::new(Coordinator::new(catalog, members));
                duties.spawn(coordinator.clone().run());
                *self.replicas.catalog.write() = Some(coordinator);
            }
            Group::Shard(shard) => {
                let key = topology.key().map_err(|error| NodeError::Config(error.to_string()))?;
                let replica =
                    ShardReplica::start(launch, Seat { shard, key }, self.genesis.rules().clone());
                let replica = Arc::new(replica.await?);
                duties.spawn(replica.clone().lead(members));
                self.replicas.shards.write().insert(shard, replica);
            }
        }
        Ok(duties)
    }

    pub async fn shut_down(self) {
        for mut duties in self.duties.into_values() {
            duties.shutdown().await;
        }
        self.host.shutdown().await;
    }
}
