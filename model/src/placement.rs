//! Which shard holds a triple.
//!
//! A key falls into one of 65,536 slots, and a consistent-hash ring gives each slot to a shard. The
//! values of a spread key each fall into a slot of their own.
//!
//! Every hash here is over explicit bytes, because stored data depends on it.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Mutex, PoisonError};

use consistent_hash::{Node, RingHash, StaticHashRing};
use xxhash_rust::xxh3::xxh3_64;

use crate::Cid;

/// A node's number in its cluster, from 1.
pub type NodeId = u64;

/// A shard's number in its cluster, from 0.
pub type ShardId = u32;

/// Enough that shards differ from their fair share by a few percent.
const POINTS_PER_SHARD: usize = 1024;

/// The most shards that a cluster can have.
pub const MAX_SHARDS: u32 = 1024;

/// What a list of values hangs from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Key {
    /// A subject and a predicate, whose values are objects.
    Composite(Cid, Cid),
    /// A key of the raw key space.
    Raw(Cid),
}

impl Key {
    /// The slot of the key's values while it is not spread.
    pub fn slot(&self) -> u16 {
        match self {
            Self::Composite(subject, predicate) => slot([subject.0, predicate.0].as_flattened()),
            Self::Raw(key) => slot(&key.0),
        }
    }

    fn spread_slot(&self, value: &Cid) -> u16 {
        match self {
            Self::Composite(s, p) => slot([s.0, p.0, value.0].as_flattened()),
            Self::Raw(key) => slot([key.0, value.0].as_flattened()),
        }
    }
}

fn slot(bytes: &[u8]) -> u16 {
    (xxh3_64(bytes) >> 48) as u16
}

/// The map from keys and their values to shards.
#[derive(Debug, Clone)]
pub struct Layout {
    shards: u32,
    owners: Arc<[ShardId]>,
    /// By slot, so that placing a key hashes it only once.
    spread: foldhash::HashMap<u16, Vec<Key>>,
}

impl Layout {
    /// The layout over shards `0..shards`, of which there is at least one, with these keys spread.
    pub fn new(shards: u32, spread: impl IntoIterator<Item = Key>) -> Self {
        // A ring takes milliseconds to build, and every replica in a process wants the same one.
        static RINGS: Mutex<BTreeMap<u32, Arc<[ShardId]>>> = Mutex::new(BTreeMap::new());
        let shards = shards.clamp(1, MAX_SHARDS);
        let mut rings = RINGS.lock().unwrap_or_else(PoisonError::into_inner);
        let owners = rings.entry(shards).or_insert_with(|| ring(shards)).clone();
        let mut by_slot = foldhash::HashMap::<_, Vec<_>>::default();
        spread.into_iter().for_each(|key| by_slot.entry(key.slot()).or_default().push(key));
        Self { shards, owners, spread: by_slot }
    }

    /// How many shards hold data.
    pub fn shards(&self) -> u32 {
        self.shards
    }

    /// The shard that owns a slot.
    pub fn owner(&self, slot: u16) -> ShardId {
        self.owners[usize::from(slot)]
    }

    /// Whether the key's values are spread over all shards.
    pub fn is_spread(&self, key: &Key) -> bool {
        !self.spread.is_empty() && self.home(key).is_none()
    }

    /// The shard that holds all of the key's values, unless it is spread.
    pub fn home(&self, key: &Key) -> Option<ShardId> {
        let slot = key.slot();
        let is_spread = self.spread.get(&slot).is_some_and(|keys| keys.contains(key));
        (!is_spread).then(|| self.owner(slot))
    }

    /// The shard that holds one value of a key.
    pub fn shard(&self, key: &Key, value: &Cid) -> ShardId {
        self.home(key).unwrap_or_else(|| self.owner(key.spread_slot(value)))
    }
}

/// Each slot's shard.
fn ring(shards: u32) -> Arc<[ShardId]> {
    let nodes = (0..shards).map(|id| Node::new(Number(id)).quantity(POINTS_PER_SHARD));
    let ring = StaticHashRing::new(Xxh3, nodes);
    let owner = |slot: u16| {
        let first = ring.calc_candidates(&Number(slot.into())).next();
        first.expect("the ring has a shard").key.0
    };
    (0..=u16::MAX).map(owner).collect()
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
        let layout = Layout::new(8, []);
        let cids = ["a", "b", "c"].map(|name| Cid::of(name.as_bytes()));
        let shards = cids.map(|s| cids.map(|p| layout.shard(&Key::Composite(s, p), &s)));
        assert_eq!(shards, [[7, 2, 0], [1, 0, 6], [3, 0, 0]]);
        let owners: Vec<u8> = ring(8).iter().map(|&shard| shard as u8).collect();
        assert_eq!(xxh3_64(&owners), 10914732276826180674);
    }

    #[test]
    fn raw_and_spread_placements_are_pinned() {
        let [a, b, c] = ["a", "b", "c"].map(|name| Cid::of(name.as_bytes()));
        let (raw, composite) = (Key::Raw(a), Key::Composite(a, b));
        assert_eq!(
            [raw.slot(), raw.spread_slot(&c), composite.spread_slot(&c)],
            [22956, 16445, 50324]
        );
        let layout = Layout::new(8, [raw]);
        assert_eq!((layout.home(&raw), layout.home(&composite)), (None, Some(2)));
    }

    #[test]
    fn keys_that_share_a_slot_are_spread_one_by_one() {
        let keys = (0u32..).map(|number| Key::Raw(Cid::of(&number.to_le_bytes())));
        let keys: Vec<_> = keys.filter(|key| key.slot() == 0).take(3).collect();

        let layout = Layout::new(8, [keys[0], keys[2]]);

        let spread: Vec<_> = keys.iter().map(|key| layout.is_spread(key)).collect();
        assert_eq!(spread, [true, false, true]);
    }

    #[test]
    fn shards_get_close_to_their_fair_share() {
        let ring = ring(8);
        for shard in 0..8 {
            let slots = ring.iter().filter(|&&owner| owner == shard).count();
            assert!((7_400..9_000).contains(&slots), "shard {shard} has {slots} slots");
        }
    }

    #[test]
    fn a_new_shard_takes_slots_and_moves_no_others() {
        let (before, after) = (ring(4), ring(5));
        assert!(before.iter().zip(&*after).all(|(old, new)| old == new || *new == 4));
    }
}
