//! Questions about a cluster's topology.

use std::collections::BTreeMap;
use std::fmt;

use tercet_model::{Cid, FingerprintKey, Key, NodeId, ShardId, TermRef};

use crate::convert::Malformed;
use crate::internal::{Layout, Member, Replicas, Restore, Rules, SpreadKey, Topology};

/// Stands for the transaction that a revision of the rules is about to become.
pub const THIS_TX: u64 = u64::MAX;

/// The largest batch size, and the default. A batch fills up in bytes before it has this many writes.
pub const MAX_BATCH_SIZE: u32 = 65_536;

/// The topology goes whole to every member, so the predicates that it can register are bounded.
pub const MAX_REGISTRATIONS: usize = 100_000;
/// So are the keys that it can spread.
pub const MAX_SPREAD_KEYS: usize = 10_000;

/// Why a cluster refuses a call while [`Topology::restoring`].
pub const RESTORING: &str = "the cluster is being restored from a backup, and is not whole yet; if \
    that restore was interrupted, run it again";

/// Names the extra index of the edition at `place` among those that are made at `epoch`.
pub fn new_index(epoch: u64, place: u64) -> u64 {
    epoch << 20 | place
}

/// A Raft group.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Group {
    /// The group that holds the placement and orders commits.
    Catalog,
    /// A group that holds triples.
    Shard(ShardId),
}

impl Group {
    /// The group's number in messages and in the WAL.
    pub fn number(self) -> u32 {
        match self {
            Self::Catalog => u32::MAX,
            Self::Shard(shard) => shard,
        }
    }

    /// The reverse of [`Group::number`].
    pub fn from_number(number: u32) -> Self {
        if number == u32::MAX { Self::Catalog } else { Self::Shard(number) }
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Catalog => f.write_str("the catalog"),
            Self::Shard(shard) => write!(f, "shard {shard}"),
        }
    }
}

impl Topology {
    /// Every shard's id, with those that are still being filled.
    pub fn shard_ids(&self) -> std::ops::Range<ShardId> {
        0..self.shards.len() as ShardId
    }

    /// The catalog, and then every shard.
    pub fn groups(&self) -> impl Iterator<Item = Group> + use<> {
        std::iter::once(Group::Catalog).chain(self.shard_ids().map(Group::Shard))
    }

    /// Where a group runs.
    pub fn placement(&self, group: Group) -> Option<&Replicas> {
        match group {
            Group::Catalog => self.catalog.as_ref(),
            Group::Shard(shard) => self.shards.get(shard as usize),
        }
    }

    /// The same, to be changed.
    pub fn placement_mut(&mut self, group: Group) -> Option<&mut Replicas> {
        match group {
            Group::Catalog => self.catalog.as_mut(),
            Group::Shard(shard) => self.shards.get_mut(shard as usize),
        }
    }

    /// The nodes that run a group, with its likeliest leader first.
    pub fn replicas(&self, group: Group) -> &[NodeId] {
        self.placement(group).map_or(&[], |replicas| &replicas.nodes)
    }

    /// The groups that a node runs.
    pub fn held_by(&self, node: NodeId) -> impl Iterator<Item = Group> {
        self.groups().filter(move |&group| self.replicas(group).contains(&node))
    }

    /// How many shards each node that is staying will hold once the changes under way are done.
    pub fn loads(&self) -> BTreeMap<NodeId, usize> {
        let holds =
            |node| self.shards.iter().filter(|shard| shard.voters().contains(&node)).count();
        self.nodes
            .iter()
            .filter(|member| !member.leaving)
            .map(|member| (member.id, holds(member.id)))
            .collect()
    }

    /// A node of the cluster.
    pub fn member(&self, node: NodeId) -> Option<&Member> {
        self.nodes.iter().find(|member| member.id == node)
    }

    /// The rules in force.
    pub fn rules(&self) -> &Rules {
        static NONE: std::sync::LazyLock<Rules> = std::sync::LazyLock::new(Rules::default);
        self.rules.as_ref().unwrap_or(&NONE)
    }

    /// The batch size in force.
    pub fn batch_limit(&self) -> u32 {
        if self.batch_size == 0 { MAX_BATCH_SIZE } else { self.batch_size }
    }

    /// The restore that has begun and is not finished, if there is one.
    pub fn restoring(&self) -> Option<Restore> {
        self.restore.filter(|restore| !restore.finished)
    }

    /// The cluster's fingerprint key.
    pub fn key(&self) -> Result<FingerprintKey, Malformed> {
        let bytes = self.fingerprint_key.as_slice().try_into();
        bytes.map(FingerprintKey).map_err(|_| Malformed::Message("a fingerprint key has 16 bytes"))
    }
}

impl Replicas {
    /// The nodes that will vote once any change under way is done.
    pub fn voters(&self) -> &[NodeId] {
        if self.target.is_empty() { &self.nodes } else { &self.target }
    }
}

impl Rules {
    /// The layout in force.
    pub fn layout(&self) -> &Layout {
        static NONE: Layout = Layout { tx: 0, shards: 0, spread: Vec::new() };
        self.layout.as_ref().unwrap_or(&NONE)
    }

    /// Whether a conversion is under way.
    pub fn is_converting(&self) -> bool {
        self.registrations.iter().any(|registration| registration.pending.is_some())
    }
}

impl Layout {
    /// The layout, ready for look-ups.
    pub fn compile(&self) -> tercet_model::Layout {
        tercet_model::Layout::new(self.shards, self.spread.iter().map(SpreadKey::key))
    }
}

impl SpreadKey {
    /// The key that this names.
    pub fn key(&self) -> Key {
        let cid = |spelling| TermRef::trusted(spelling).cid();
        match self.raw.as_slice().try_into() {
            Ok(raw) => Key::Raw(Cid(raw)),
            Err(_) => Key::Composite(cid(&self.subject), cid(&self.predicate)),
        }
    }
}
