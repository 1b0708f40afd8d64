//! Which shard holds a triple.
//!
//! A triple's composite key falls into one of 65,536 slots, and a consistent-hash ring gives each
//! slot to a shard. Every hash here is over explicit bytes, because stored data depends on it.

use std::hash::{Hash, Hasher};

use consistent_hash::{Node, RingHash, StaticHashRing};
use xxhash_rust::xxh3::xxh3_64;

use crate::Cid;

/// A node's number in its cluster, from 1.
pub type NodeId = u64;

/// A shard's number in its cluster, from 0.
pub type ShardId = u32;

/// Enough that shards differ from their fair share by a few percent.
const POINTS_PER_SHARD: usize = 1024;

/// The map from composite keys to shards.
#[derive(Debug, Clone)]
pub struct Ring {
    owners: Vec<ShardId>,
}

impl Ring {
    /// The ring of shards `0..shards`, or of shard 0 alone if `shards` is 0.
    pub fn new(shards: u32) -> Self {
        let nodes = (0..shards.max(1)).map(|id| Node::new(Number(id)).quantity(POINTS_PER_SHARD));
        let ring = StaticHashRing::new(Xxh3, nodes);
        let owner = |slot: u16| {
            let first = ring.calc_candidates(&Number(slot.into())).next();
            first.expect("the ring has a shard").key.0
        };
        Self { owners: (0..=u16::MAX).map(owner).collect() }
    }

    /// The shard that holds every triple with this subject and predicate.
    pub fn shard(&self, subject: &Cid, predicate: &Cid) -> ShardId {
        let key = xxh3_64([subject.0, predicate.0].as_flattened());
        self.owners[(key >> 48) as usize]
    }
}

/// A number that hashes as its four little-endian bytes on every platform.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Number(u32);

impl Hash for Number {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.0.to_le_bytes());
    }
}

struct Xxh3;

impl RingHash for Xxh3 {
    fn hash_item<T: Hash>(&self, item: &T) -> u64 {
        let mut bytes = Bytes(Vec::new());
        item.hash(&mut bytes);
        bytes.finish()
    }

    fn hash_vnode<K: Hash>(&self, shard: &K, point: usize) -> u64 {
        let mut bytes = Bytes(Vec::new());
        shard.hash(&mut bytes);
        Number(point as u32).hash(&mut bytes);
        bytes.finish()
    }
}

struct Bytes(Vec<u8>);

impl Hasher for Bytes {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        xxh3_64(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placements_are_pinned_and_depend_on_order() {
        let ring = Ring::new(8);
        let cids = ["a", "b", "c"].map(|name| Cid::of(name.as_bytes()));
        let shards = cids.map(|subject| cids.map(|predicate| ring.shard(&subject, &predicate)));
        assert_eq!(shards, [[7, 2, 0], [1, 0, 6], [3, 0, 0]]);
        let owners: Vec<u8> = ring.owners.iter().map(|&shard| shard as u8).collect();
        assert_eq!(xxh3_64(&owners), 10914732276826180674);
    }

    #[test]
    fn shards_get_close_to_their_fair_share() {
        let ring = Ring::new(8);
        for shard in 0..8 {
            let slots = ring.owners.iter().filter(|&&owner| owner == shard).count();
            assert!((7_400..9_000).contains(&slots), "shard {shard} has {slots} slots");
        }
    }

    #[test]
    fn a_new_shard_takes_slots_and_moves_no_others() {
        let (before, after) = (Ring::new(4), Ring::new(5));
        assert!(before.owners.iter().zip(&after.owners).all(|(old, new)| old == new || *new == 4));
    }
}
