//! The state of the cluster.

use tercet_model::{NodeId, ShardId, TxId};
use tercet_proto::v1;

use crate::responses::wrote_nothing;
use crate::retry::Tries;
use crate::{Client, Result, Retention};

/// The cluster, as one router sees it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The latest transaction. Without a catalog leader, the latest that is known.
    pub tx: TxId,
    /// Every node, by id.
    pub nodes: Vec<NodeStatus>,
    /// Every shard, by id.
    pub shards: Vec<ShardStatus>,
    /// The group that holds the placement and orders the commits.
    pub catalog: CatalogStatus,
    /// How much history is kept.
    pub retention: Retention,
    /// Rises with every change of placement.
    pub epoch: u64,
}

/// One node.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its number, from 1.
    pub id: NodeId,
    /// Where other members reach it.
    pub address: String,
    /// Whether it answered.
    pub up: bool,
}

/// One shard.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ShardStatus {
    /// Its number, from 0.
    pub id: ShardId,
    /// The node that leads it, if one can confirm that it has a quorum.
    pub leader: Option<NodeId>,
    /// Its replicas.
    pub replicas: Vec<ReplicaStatus>,
    /// The triples in its most advanced replica.
    pub triples: u64,
}

/// The catalog.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CatalogStatus {
    /// The node that leads it, if one can confirm that it has a quorum.
    pub leader: Option<NodeId>,
    /// Its replicas.
    pub replicas: Vec<ReplicaStatus>,
}

/// One replica of a shard or of the catalog.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// The node that holds it.
    pub node: NodeId,
    /// What it is doing.
    pub state: ReplicaState,
    /// The newest transaction that it can answer for.
    pub tx: TxId,
    /// The triples that it holds. 0 for the catalog.
    pub triples: u64,
    /// Why it stopped, if it failed.
    pub failure: Option<String>,
}

/// What a replica is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReplicaState {
    /// It holds every transaction up to [`Status::tx`].
    Current,
    /// It works, and has transactions still to apply.
    Behind,
    /// It lost its data and is being refilled.
    Recovering,
    /// It stopped after an error.
    Failed,
    /// Its node did not answer.
    Down,
    /// A state that is newer than this client.
    Unknown,
}

impl ReplicaState {
    /// The state as one lower-case word.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Current => "current",
            Self::Behind => "behind",
            Self::Recovering => "recovering",
            Self::Failed => "failed",
            Self::Down => "down",
            Self::Unknown => "unknown",
        }
    }
}

impl Client {
    /// Describes the cluster. It answers without a quorum.
    pub async fn status(&self) -> Result<Status> {
        let status = Tries::of_call(self)
            .run(&v1::StatusRequest {}, |mut rpc, request| async move { rpc.status(request).await })
            .await
            .map_err(wrote_nothing)?
            .into_inner();
        let node = |v1::NodeStatus { id, address, up }| NodeStatus { id, address, up };
        let shard = |v1::ShardStatus { id, leader, replicas, triples }| ShardStatus {
            id,
            leader,
            replicas: replicas.into_iter().map(replica).collect(),
            triples,
        };
        let v1::CatalogStatus { leader, replicas } = status.catalog.unwrap_or_default();
        Ok(Status {
            tx: TxId(status.tx),
            nodes: status.nodes.into_iter().map(node).collect(),
            shards: status.shards.into_iter().map(shard).collect(),
            catalog: CatalogStatus {
                leader,
                replicas: replicas.into_iter().map(replica).collect(),
            },
            retention: Retention::decode(status.retention),
            epoch: status.epoch,
        })
    }
}

fn replica(replica: v1::ReplicaStatus) -> ReplicaStatus {
    let state = match replica.state() {
        v1::ReplicaState::Current => ReplicaState::Current,
        v1::ReplicaState::Behind => ReplicaState::Behind,
        v1::ReplicaState::Recovering => ReplicaState::Recovering,
        v1::ReplicaState::Failed => ReplicaState::Failed,
        v1::ReplicaState::Down => ReplicaState::Down,
        v1::ReplicaState::Unspecified => ReplicaState::Unknown,
    };
    let v1::ReplicaStatus { node, tx, triples, failure, .. } = replica;
    let failure = (!failure.is_empty()).then_some(failure);
    ReplicaStatus { node, state, tx: TxId(tx), triples, failure }
}
