//! The least-recently-used cache of decoded pages, list chunks and blob blocks.

use std::any::Any;
use std::fmt;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;
use hashbrown::HashMap;
use parking_lot::Mutex;

/// Readers of different pages seldom meet on one lock.
const SHARDS: usize = 16;

/// What the index and the ring take for each item.
const ENTRY_BYTES: usize = 128;

/// A segment's handle, which no other in the process ever shares, and a place in its file.
pub(crate) type Key = (u64, u64);
type Item = Arc<dyn Any + Send + Sync>;

/// A cache that any number of stores can share. It holds no file open.
#[derive(Clone)]
pub struct Cache {
    shards: Arc<[Mutex<Shard>; SHARDS]>,
    shard_bytes: usize,
}

impl Cache {
    /// A cache that holds up to `bytes`.
    pub fn new(bytes: usize) -> Self {
        let shard_bytes = bytes / SHARDS;
        let shards = Arc::new(std::array::from_fn(|_| Mutex::new(Shard::new(shard_bytes))));
        Self { shards, shard_bytes }
    }

    /// The bytes held now.
    pub fn used_bytes(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().used).sum()
    }

    /// Whether an item of `bytes` can stay without pushing out most of its neighbours.
    pub(crate) fn has_room_for(&self, bytes: usize) -> bool {
        bytes <= self.shard_bytes / 4
    }

    pub(crate) fn get<T: Any + Send + Sync>(&self, key: Key) -> Option<Arc<T>> {
        let item = self.shard(key).lock().get(key)?;
        item.downcast().ok()
    }

    pub(crate) fn insert(&self, key: Key, item: Item, bytes: usize) {
        // Allocators round sizes up by as much as a quarter, and a page is just past a round size.
        self.shard(key).lock().insert(key, item, bytes + bytes / 4 + ENTRY_BYTES);
    }

    fn shard(&self, key: Key) -> &Mutex<Shard> {
        &self.shards[(FixedState::default().hash_one(key) >> 32) as usize % SHARDS]
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("used_bytes", &self.used_bytes()).finish()
    }
}

/// The slots form a ring in order of use. Slot 0 is empty and joins the newest to the oldest.
struct Shard {
    index: HashMap<Key, usize>,
    slots: Vec<Slot>,
    free: Vec<usize>,
    used: usize,
    capacity: usize,
}

#[derive(Default)]
struct Slot {
    key: Key,
    item: Option<Item>,
    bytes: usize,
    newer: usize,
    older: usize,
}

impl Shard {
    fn new(capacity: usize) -> Self {
        let slots = vec![Slot::default()];
        Self { index: HashMap::new(), slots, free: Vec::new(), used: 0, capacity }
    }

    fn get(&mut self, key: Key) -> Option<Item> {
        let slot = *self.index.get(&key)?;
        self.unlink(slot);
        self.link_as_newest(slot);
        self.slots[slot].item.clone()
    }

    fn insert(&mut self, key: Key, item: Item, bytes: usize) {
        if bytes > self.capacity || self.index.contains_key(&key) {
            return;
        }
        while self.used + bytes > self.capacity {
            let oldest = self.slots[0].newer;
            self.unlink(oldest);
            let evicted = std::mem::take(&mut self.slots[oldest]);
            self.index.remove(&evicted.key);
            self.used -= evicted.bytes;
            self.free.push(oldest);
        }
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot::default());
            self.slots.len() - 1
        });
        self.slots[slot] = Slot { key, item: Some(item), bytes, newer: 0, older: 0 };
        self.link_as_newest(slot);
        self.index.insert(key, slot);
        self.used += bytes;
    }

    fn unlink(&mut self, slot: usize) {
        let Slot { newer, older, .. } = self.slots[slot];
        self.slots[newer].older = older;
        self.slots[older].newer = newer;
    }

    fn link_as_newest(&mut self, slot: usize) {
        let newest = std::mem::replace(&mut self.slots[0].older, slot);
        self.slots[newest].newer = slot;
        self.slots[slot].older = newest;
        self.slots[slot].newer = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_items_make_room() {
        let mut shard = Shard::new(30);
        for place in 1..=3 {
            shard.insert((0, place), Arc::new(()), 10);
        }
        shard.get((0, 1));

        shard.insert((0, 4), Arc::new(()), 15);
        shard.insert((0, 5), Arc::new(()), 31);

        let held: Vec<u64> = (1..=5).filter(|&place| shard.get((0, place)).is_some()).collect();
        assert_eq!((held, shard.used), (vec![1, 4], 25));
    }
}
