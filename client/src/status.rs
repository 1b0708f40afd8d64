//! The state of the cluster.

use tercet_model::{Cid, NodeId, ShardId, Term, TxId};
use tercet_proto::v1;

use crate::responses::wrote_nothing;
use crate::retry::Tries;
use crate::wire::{decode_cid, decode_term};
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
    /// The changes of shape that are under way or waiting.
    pub activities: Vec<Activity>,
    /// The keys whose values are spread over all shards.
    pub spread_keys: Vec<SpreadKey>,
    /// The settings in force.
    pub settings: Settings,
}

impl Status {
    /// Whether every group has a leader, and no change of shape is under way or waiting.
    pub fn is_settled(&self) -> bool {
        let led = self.shards.iter().all(|shard| shard.leader.is_some());
        led && self.catalog.leader.is_some() && self.activities.is_empty()
    }
}

/// Something that the cluster is doing in the background.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Activity {
    /// What it is, for people.
    pub description: String,
    /// How much is done, in a unit that the description gives.
    pub done: u64,
    /// How much there is in all, if that is known.
    pub total: Option<u64>,
}

/// A key whose values are spread over all shards.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum SpreadKey {
    /// A subject with a predicate.
    #[non_exhaustive]
    Triples {
        /// The subject.
        subject: Term,
        /// The predicate.
        predicate: Term,
    },
    /// A raw key.
    Raw(Cid),
}

/// A cluster's settings.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// How many replicas each group should have.
    pub replicas: u32,
    /// A key with more values than this can move to a value list.
    pub promotion_threshold: u64,
    /// A key with more values than this is spread.
    pub spread_threshold: u64,
    /// Fixed when the cluster is founded.
    pub profile: IndexProfile,
    /// The most writes that a router puts in one call to a group.
    pub batch_size: u32,
}

/// Which indexes a cluster keeps. It changes what a query costs, never its answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum IndexProfile {
    /// SPO.
    Minimal,
    /// SPO and POS.
    Reverse,
    /// SPO, POS and OSP.
    Full,
    /// A profile that is newer than this client.
    Unknown,
}

impl IndexProfile {
    /// The profile as one lower-case word.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Minimal => "minimal",
            Self::Reverse => "reverse",
            Self::Full => "full",
            Self::Unknown => "unknown",
        }
    }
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
    /// It is being drained, and will then be removed.
    pub leaving: bool,
    /// It has too little room to take writes.
    pub disk_full: bool,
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
    /// The triples in its most advanced replica. While data moves, both of its shards count it.
    pub triples: u64,
    /// The same for the values and metadata entries of raw keys.
    pub key_values: u64,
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
    /// It is new or lost its data, and is being filled.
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
            .run(
                &v1::StatusRequest {},
                |rpc, request| async move { rpc.tercet().status(request).await },
            )
            .await
            .map_err(wrote_nothing)?
            .into_inner();
        let node = |v1::NodeStatus { id, address, up, leaving, disk_full }| NodeStatus {
            id,
            address,
            up,
            leaving,
            disk_full,
        };
        let shard = |v1::ShardStatus { id, leader, replicas, triples, key_values }| ShardStatus {
            id,
            leader,
            replicas: replicas.into_iter().map(replica).collect(),
            triples,
            key_values,
        };
        let activity = |v1::Activity { description, done, total }| Activity {
            description,
            done,
            total: (total > 0).then_some(total),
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
            activities: status.activities.into_iter().map(activity).collect(),
            spread_keys: status.spread_keys.into_iter().map(spread_key).collect::<Result<_>>()?,
            settings: settings(status.settings.unwrap_or_default()),
        })
    }
}

fn spread_key(key: v1::SpreadKey) -> Result<SpreadKey> {
    if !key.raw.is_empty() {
        return decode_cid(&key.raw).map(SpreadKey::Raw);
    }
    let (subject, predicate) = (decode_term(key.subject)?, decode_term(key.predicate)?);
    Ok(SpreadKey::Triples { subject, predicate })
}

fn settings(settings: v1::Settings) -> Settings {
    let v1::Settings { replicas, promotion_threshold, spread_threshold, profile, batch_size } =
        settings;
    let profile = match profile.try_into() {
        Ok(v1::IndexProfile::Minimal) => IndexProfile::Minimal,
        Ok(v1::IndexProfile::Reverse) => IndexProfile::Reverse,
        Ok(v1::IndexProfile::Full | v1::IndexProfile::Unspecified) => IndexProfile::Full,
        Err(_) => IndexProfile::Unknown,
    };
    Settings { replicas, promotion_threshold, spread_threshold, profile, batch_size }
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
