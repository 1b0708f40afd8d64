//! The replicas that a node runs, as its service finds them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::RwLock;
use tercet_model::{NodeId, ShardId};
use tercet_proto::internal::{HeadRequest, ReplicaReport};
use tercet_proto::members::Members;
use tercet_proto::topology::Group;
use tonic::Status;

use crate::catalog::CatalogReplica;
use crate::coordinator::Coordinator;
use crate::replica::unavailable;
use crate::shard::ShardReplica;

/// What the node's service can reach.
pub(crate) struct Replicas {
    pub folder_id: u64,
    pub disk_full: Arc<AtomicBool>,
    pub members: Arc<Members>,
    pub catalog: RwLock<Option<Arc<Coordinator>>>,
    pub shards: RwLock<BTreeMap<ShardId, Arc<ShardReplica>>>,
    /// The replicas that are not running because they failed, and why.
    pub failed: RwLock<BTreeMap<Group, String>>,
    /// Membership changes take turns, so that an old one cannot undo a newer.
    reconfiguring: tokio::sync::Mutex<()>,
}

impl Replicas {
    pub fn new(folder_id: u64, disk_full: Arc<AtomicBool>, members: Arc<Members>) -> Self {
        let (catalog, shards, failed, reconfiguring) = Default::default();
        Self { folder_id, disk_full, members, catalog, shards, failed, reconfiguring }
    }

    fn missing(&self, group: Group) -> Status {
        Status::unavailable(match self.failed.read().get(&group) {
            Some(failure) => format!("its replica has stopped: {failure}"),
            None => format!("it has no replica of {group}"),
        })
    }

    pub fn failure_reports(&self) -> Vec<ReplicaReport> {
        let report = |(group, failure): (&Group, &String)| ReplicaReport {
            group: group.number(),
            failure: Some(failure.clone()),
            ..Default::default()
        };
        self.failed.read().iter().map(report).collect()
    }

    pub fn coordinator(&self) -> Result<Arc<Coordinator>, Status> {
        self.catalog.read().clone().ok_or_else(|| self.missing(Group::Catalog))
    }

    pub fn catalog(&self) -> Result<Arc<CatalogReplica>, Status> {
        Ok(self.coordinator()?.catalog.clone())
    }

    pub fn shard(&self, shard: ShardId) -> Result<Arc<ShardReplica>, Status> {
        self.shards.read().get(&shard).cloned().ok_or_else(|| self.missing(Group::Shard(shard)))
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
