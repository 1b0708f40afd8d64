//! A node's settings.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use tercet_btree::Sizes;
use tercet_disk::{Disk, OsDisk};
use tercet_model::{MAX_SHARDS, NodeId};
use tercet_proto::internal::{Layout, Member, Rules, Topology};
use tercet_proto::link;
use tercet_proto::v1::IndexProfile;

use crate::NodeError;

/// How to run a node.
#[derive(Debug, Clone)]
pub struct NodeConfig {
    /// The node's number, from 1. If absent: the folder's, or one from the cluster, or else 1.
    pub id: Option<NodeId>,
    /// Where it keeps its data.
    pub data_dir: PathBuf,
    /// The file system under that folder.
    pub disk: Arc<dyn Disk>,
    /// `HOST:PORT` of every founding node, this one included. Empty to found one alone.
    pub peers: BTreeMap<NodeId, String>,
    /// `HOST:PORT` of a node whose cluster to join, if the folder is empty.
    pub join: Option<String>,
    /// `HOST:PORT` at which others reach this node, if not as in `peers`. With neither, it is embedded.
    pub advertise: Option<String>,
    /// How it reaches other nodes, and what its port asks of callers.
    pub transport: link::Transport,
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
    /// Whether quiet replicas merge the levels of their trees, which makes reads faster. Busy ones
    /// then put off the merges that few reads would gain from.
    pub tidy: bool,
    /// In a new cluster, a key with more values than this can move to a value list.
    pub promotion_threshold: u64,
    /// In a new cluster, a key with more values than this is spread over all shards.
    pub spread_threshold: u64,
    /// The indexes that a new cluster keeps.
    pub profile: IndexProfile,
}

impl NodeConfig {
    /// An embedded node with four shards.
    pub fn new(data_dir: impl Into<PathBuf>) -> Self {
        Self {
            id: None,
            data_dir: data_dir.into(),
            disk: Arc::new(OsDisk),
            peers: BTreeMap::new(),
            join: None,
            advertise: None,
            transport: link::Transport::default(),
            shards: 4,
            replicas: 1,
            cache_bytes: 256 << 20,
            buffer_bytes: 256 << 20,
            wal_bytes: 512 << 20,
            tidy: true,
            promotion_threshold: 100,
            spread_threshold: 65_536,
            profile: IndexProfile::Full,
        }
    }

    pub(crate) fn tree_sizes(&self) -> Sizes {
        let usual = Sizes::default();
        Sizes {
            // Testing one value of a long list decodes its whole chunk, and a raw key's values are wide.
            chunk_values: 1024,
            // A small buffer makes small checkpoints, which should not each rewrite a large level.
            level_pairs: (self.buffer_bytes >> 14).clamp(16, usual.level_pairs),
            ..usual
        }
    }

    /// The founding nodes, by id.
    fn members(&self) -> Vec<Member> {
        if self.peers.is_empty() {
            return vec![Member {
                id: self.id.unwrap_or(1),
                address: self.advertise.clone().unwrap_or_default(),
                leaving: false,
            }];
        }
        self.peers
            .iter()
            .map(|(&id, address)| Member { id, address: address.clone(), leaving: false })
            .collect()
    }

    /// The cluster that these settings would found, before its replicas are placed.
    pub(crate) fn plan(&self) -> Topology {
        let rules = Rules {
            layout: Some(Layout { shards: self.shards, ..Default::default() }),
            profile: self.profile.into(),
            promotion_threshold: self.promotion_threshold,
            spread_threshold: self.spread_threshold,
            ..Default::default()
        };
        let (wanted_shards, wanted_replicas) = (self.shards, self.replicas);
        Topology {
            nodes: self.members(),
            rules: Some(rules),
            wanted_shards,
            wanted_replicas,
            ..Default::default()
        }
    }

    pub(crate) fn validate(&self) -> Result<(), NodeError> {
        let nodes = self.members().len();
        let problem = if self.id == Some(0) || self.peers.contains_key(&0) {
            "node ids start at 1".to_owned()
        } else if !self.peers.is_empty() && self.id.is_none_or(|id| !self.peers.contains_key(&id)) {
            "the peers must include this node's id".to_owned()
        } else if self.join.is_some() && (!self.peers.is_empty() || self.advertise.is_none()) {
            "a node that joins needs an address of its own, and takes no peers".to_owned()
        } else if self.spread_threshold == 0 {
            "the spread threshold is at least 1".to_owned()
        } else if self.peers.values().collect::<BTreeSet<_>>().len() < self.peers.len() {
            "two peers have the same address".to_owned()
        } else if !(1..=MAX_SHARDS).contains(&self.shards) {
            format!("a cluster has 1 to {MAX_SHARDS} shards, not {}", self.shards)
        } else if self.join.is_none() && !(1..=nodes).contains(&(self.replicas as usize)) {
            format!("{nodes} node(s) can hold 1 to {nodes} replicas, not {}", self.replicas)
        } else if let Some(error) = self
            .peers
            .values()
            .chain(&self.join)
            .chain(&self.advertise)
            .find_map(|peer| link::endpoint(peer).err())
        {
            error.message().to_owned()
        } else {
            return Ok(());
        };
        Err(NodeError::Config(problem))
    }
}
