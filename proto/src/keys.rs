//! How terms, groups and positions are named in internal messages.

use std::fmt;

use tercet_model::{
    Change, Fingerprint, FingerprintKey, NodeId, Operation, Pattern, Position, ShardId, Triple,
    TxId,
};

use crate::convert::Malformed;
use crate::internal::{Horizon, KeyPattern, Topology};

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
    /// Every shard's id.
    pub fn shard_ids(&self) -> std::ops::Range<ShardId> {
        0..self.shards.len() as ShardId
    }

    /// The catalog, and then every shard.
    pub fn groups(&self) -> impl Iterator<Item = Group> + use<> {
        std::iter::once(Group::Catalog).chain(self.shard_ids().map(Group::Shard))
    }

    /// The nodes that replicate a group, with its preferred leader first.
    pub fn replicas(&self, group: Group) -> &[NodeId] {
        let replicas = match group {
            Group::Catalog => self.catalog.as_ref(),
            Group::Shard(shard) => self.shards.get(shard as usize),
        };
        replicas.map_or(&[], |replicas| &replicas.nodes)
    }

    /// The cluster's fingerprint key.
    pub fn key(&self) -> Result<FingerprintKey, Malformed> {
        let bytes = self.fingerprint_key.as_slice().try_into();
        bytes.map(FingerprintKey).map_err(|_| Malformed::Message("a fingerprint key has 16 bytes"))
    }
}

impl Horizon {
    /// Whether this has moved beyond `other` in any way.
    pub fn is_past(&self, other: &Self) -> bool {
        self.tx > other.tx || self.scrub_tx > other.scrub_tx
    }
}

/// A fingerprint as it is sent: both words, little-endian.
pub fn encode_fingerprint(Fingerprint([first, second]): Fingerprint) -> [u8; 16] {
    (u128::from(second) << 64 | u128::from(first)).to_le_bytes()
}

/// The reverse of [`encode_fingerprint`].
pub fn decode_fingerprint(bytes: &[u8; 16]) -> Fingerprint {
    let both = u128::from_le_bytes(*bytes);
    Fingerprint([both as u64, (both >> 64) as u64])
}

impl From<Pattern<Fingerprint>> for KeyPattern {
    fn from(pattern: Pattern<Fingerprint>) -> Self {
        let Triple { subject, predicate, object } =
            pattern.map(|term| term.map_or_else(Vec::new, |term| encode_fingerprint(term).into()));
        Self { subject, predicate, object }
    }
}

impl TryFrom<&KeyPattern> for Pattern<Fingerprint> {
    type Error = Malformed;

    fn try_from(pattern: &KeyPattern) -> Result<Self, Malformed> {
        let positions = Triple::new(&pattern.subject, &pattern.predicate, &pattern.object);
        positions.try_map(|bytes| match bytes.as_slice().try_into() {
            Ok(bytes) => Ok(Some(decode_fingerprint(bytes))),
            Err(_) if bytes.is_empty() => Ok(None),
            Err(_) => Err(Malformed::Message("a fingerprint has 16 bytes")),
        })
    }
}

/// A position of `N` numbers, or none if `numbers` is empty.
pub fn position<const N: usize>(numbers: &[u64]) -> Result<Option<[u64; N]>, Malformed> {
    let position = (!numbers.is_empty()).then(|| numbers.try_into()).transpose();
    position.map_err(|_| Malformed::Message("a position has the wrong length"))
}

/// The first number of a change's position. It sorts by transaction, with retracts first.
pub fn stamp(tx: TxId, operation: Operation) -> u64 {
    tx.0 << 1 | u64::from(operation == Operation::Assert)
}

/// The transaction and the change, in term ids, at a position in a shard's changes.
pub fn change_at([stamp, subject, predicate, object]: [u64; 4]) -> (TxId, Change<u64>) {
    let operation = if stamp & 1 == 1 { Operation::Assert } else { Operation::Retract };
    (TxId(stamp >> 1), Change { operation, triple: Triple::new(subject, predicate, object) })
}

/// A 32-bit stand-in for a term, or for any term, in one position of a triple.
///
/// The catalog compares the marks of guards with those of recent writes. Equal marks prove nothing,
/// but different ones prove that the terms differ.
pub fn mark(position: Position, term: Option<Fingerprint>) -> u32 {
    // Bit 2 is set for every term, so that none is taken for "any".
    term.map_or(0, |term| (term.0[0] as u32) << 3 | 4) | position as u32
}

/// The marks of a pattern's three positions.
pub fn marks(pattern: Pattern<Fingerprint>) -> [u32; 3] {
    let terms = pattern.into_array();
    Position::ALL.map(|position| mark(position, terms[position as usize]))
}
