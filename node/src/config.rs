//! A node's settings.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use tercet_model::NodeId;
use tercet_proto::internal::Member;
use tercet_proto::link;

use crate::NodeError;

const MAX_SHARDS: u32 = 1024;

/// How to run a node.
#[derive(Debug, Clone)]
pub struct NodeConfig {
    /// The node's number, from 1.
    pub id: NodeId,
    /// Where it keeps its data.
    pub data_dir: PathBuf,
    /// `HOST:PORT` of every founding node, this one included. Empty for an embedded node.
    pub peers: BTreeMap<NodeId, String>,
    /// How many shards a new cluster has.
    pub shards: u32,
    /// How many nodes hold each shard of a new cluster, and its catalog.
    pub replicas: u32,
    /// Memory for cached pages, value lists and text.
    pub cache_bytes: usize,
    /// Memory for writes that await a checkpoint, over all of the node's replicas.
    pub buffer_bytes: usize,
    /// The size past which the WAL is trimmed even if a follower still needs it.
    pub wal_bytes: u64,
    /// A key with more values than this can move to a value list.
    pub promotion_threshold: usize,
}

impl NodeConfig {
    /// An embedded node with four shards.
    pub fn new(id: NodeId, data_dir: impl Into<PathBuf>) -> Self {
        Self {
            id,
            data_dir: data_dir.into(),
            peers: BTreeMap::new(),
            shards: 4,
            replicas: 1,
            cache_bytes: 256 << 20,
            buffer_bytes: 256 << 20,
            wal_bytes: 512 << 20,
            promotion_threshold: 100,
        }
    }

    /// The founding nodes, by id.
    pub(crate) fn members(&self) -> Vec<Member> {
        if self.peers.is_empty() {
            return vec![Member { id: self.id, address: String::new() }];
        }
        self.peers.iter().map(|(&id, address)| Member { id, address: address.clone() }).collect()
    }

    pub(crate) fn validate(&self) -> Result<(), NodeError> {
        let nodes = self.members().len();
        let problem = if self.id == 0 || self.peers.contains_key(&0) {
            "node ids start at 1".to_owned()
        } else if !self.peers.is_empty() && !self.peers.contains_key(&self.id) {
            format!("the peers must include this node, {}", self.id)
        } else if self.peers.values().collect::<BTreeSet<_>>().len() < self.peers.len() {
            "two peers have the same address".to_owned()
        } else if !(1..=MAX_SHARDS).contains(&self.shards) {
            format!("a cluster has 1 to {MAX_SHARDS} shards, not {}", self.shards)
        } else if !(1..=nodes).contains(&(self.replicas as usize)) {
            format!("{nodes} node(s) can hold 1 to {nodes} replicas, not {}", self.replicas)
        } else if let Some(error) = self.peers.values().find_map(|peer| link::endpoint(peer).err())
        {
            error.message().to_owned()
        } else {
            return Ok(());
        };
        Err(NodeError::Config(problem))
    }
}
