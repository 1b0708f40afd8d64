//! The replicas that a node runs, kept in step with the topology.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;
use tercet_btree::Options;
use tercet_model::{NodeId, ShardId};
use tercet_proto::internal::{HeadRequest, Topology};
use tercet_proto::members::Members;
use tercet_proto::topology::Group;
use tercet_raft::{Host, Origin};
use tokio::task::JoinSet;
use tonic::Status;

use crate::NodeError;
use crate::catalog::CatalogReplica;
use crate::coordinator::Coordinator;
use crate::folder::Folder;
use crate::replica::{Launch, unavailable};
use crate::shard::{Seat, ShardReplica};

/// What the node's service can reach.
pub(crate) struct Replicas {
    pub folder_id: u64,
    members: Arc<Members>,
    catalog: RwLock<Option<Arc<Coordinator>>>,
    shards: RwLock<BTreeMap<ShardId, Arc<ShardReplica>>>,
    /// Membership changes take turns, so that an old one cannot undo a newer.
    reconfiguring: tokio::sync::Mutex<()>,
}

impl Replicas {
    pub fn new(folder_id: u64, members: Arc<Members>) -> Self {
        let (catalog, shards, reconfiguring) = Default::default();
        Self { folder_id, members, catalog, shards, reconfiguring }
    }

    pub fn coordinator(&self) -> Result<Arc<Coordinator>, Status> {
        self.catalog.read().clone().ok_or_else(|| Status::unavailable("it has no catalog replica"))
    }

    pub fn catalog(&self) -> Result<Arc<CatalogReplica>, Status> {
        Ok(self.coordinator()?.catalog.clone())
    }

    pub fn shard(&self, shard: ShardId) -> Result<Arc<ShardReplica>, Status> {
        let missing = || Status::unavailable(format!("it has no replica of shard {shard}"));
        self.shards.read().get(&shard).cloned().ok_or_else(missing)
    }

    pub fn shards(&self) -> BTreeMap<ShardId, Arc<ShardReplica>> {
        self.shards.read().clone()
    }

    pub fn raft(&self, group: Group) -> Result<tercet_raft::Group, Status> {
        Ok(match group {
            Group::Catalog => self.catalog()?.replica.raft().clone(),
            Group::Shard(shard) => self.shard(shard)?.replica.raft().clone(),
        })
    }

    /// Works briefly towards these voters, if the catalog still wants them, and says if it is done.
    pub async fn reconfigure(&self, group: Group, target: Vec<NodeId>) -> Result<bool, Status> {
        let (raft, _turn) = (self.raft(group)?, self.reconfiguring.lock().await);
        let mut head = self.members.read_head(HeadRequest::default()).await;
        if head.is_err() {
            head = self.members.read_head(HeadRequest::default()).await;
        }
        if head.is_err()
            || self.members.topology().placement(group).is_none_or(|wanted| wanted.target != target)
        {
            return Ok(false);
        }
        raft.reconfigure(target).await.map_err(unavailable)
    }
}

/// Starts and stops replicas.
pub(crate) struct Keeper<'a> {
    pub node: NodeId,
    pub folder: &'a Folder,
    pub genesis: Topology,
    pub host: Host,
    pub options: Options,
    pub replicas: Arc<Replicas>,
    /// Each running group's background work, which ends when it is dropped.
    pub duties: BTreeMap<Group, JoinSet<()>>,
}

impl Keeper<'_> {
    /// Runs exactly the groups that the topology gives this node, and deletes any others.
    ///
    /// The topology must be saved first. Otherwise a restart could found a deleted group anew.
    pub async fn conform(&mut self, topology: &Topology) -> Result<(), NodeError> {
        let held: Vec<_> = topology.held_by(self.node).collect();
        for group in self
            .host
            .groups()
            .into_iter()
            .map(Group::from_number)
            .filter(|group| !held.contains(group))
        {
            tracing::info!("deleting the replica of {group}, which has moved away");
            match group {
                Group::Catalog => drop(self.replicas.catalog.write().take()),
                Group::Shard(shard) => drop(self.replicas.shards.write().remove(&shard)),
            }
            self.duties.remove(&group).unwrap_or_default().shutdown().await;
            self.host.remove(group.number(), &self.folder.replica(group)).await?;
        }
        for group in held {
            if !self.duties.contains_key(&group) {
                let duties = self.start(group, topology).await?;
                self.duties.insert(group, duties);
            }
        }
        Ok(())
    }

    async fn start(&self, group: Group, topology: &Topology) -> Result<JoinSet<()>, NodeError> {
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
