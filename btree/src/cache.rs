//! The cache of decoded pages, list chunks and blob blocks.
//!
//! It approximates least-recently-used with a clock, so that a hit writes to no list.

use std::any::Any;
use std::collections::VecDeque;
use std::fmt;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;
use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::cpu::prefetch;

/// Readers of different pages seldom meet on one lock.
const SHARDS: usize = 16;

/// What the index and the ring take for each item.
const ENTRY_BYTES: usize = 128;

/// A full cache takes one in this many of the items that are offered as [`Keep::Seldom`].
const SELDOM: u32 = 16;

/// The turns of the clock that an unused item survives if it has grown, and so is dear to make again.
const GROWN_LIVES: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    /// Names an open folder, and no other in the process ever shares it.
    pub folder: u64,
    pub segment: u64,
    pub place: u64,
}

/// Whether an item that was just read enters the cache.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Keep {
    Always,
    /// For scattered reads of more than the cache holds, where each item would push out its equal.
    Seldom,
    /// Until the clock's hand comes to it, unless it is used again.
    Briefly,
    Never,
}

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

    /// How many look-ups have found their item, and how many have not.
    pub fn hits_and_misses(&self) -> (u64, u64) {
        self.shards.iter().fold((0, 0), |(hits, misses), shard| {
            let shard = shard.lock();
            (hits + shard.hits, misses + shard.misses)
        })
    }

    /// Whether an item of `bytes` can stay without pushing out most of its neighbours.
    pub(crate) fn has_room_for(&self, bytes: usize) -> bool {
        bytes <= self.shard_bytes / 2
    }

    #[inline]
    pub(crate) fn get<T: Any + Send + Sync>(&self, key: Key) -> Option<Arc<T>> {
        let item = self.shard(key).lock().get(key)?;
        item.downcast().ok()
    }

    /// Offers an item, and says whether it was taken.
    pub(crate) fn insert<T: Any + Send + Sync>(
        &self,
        key: Key,
        item: &Arc<T>,
        bytes: usize,
        keep: Keep,
    ) -> bool {
        keep != Keep::Never
            && self.shard(key).lock().insert(key, item.clone(), bytes + ENTRY_BYTES, keep)
    }

    /// Charges an item for memory that it has gained, if the cache still holds it.
    pub(crate) fn grow(&self, key: Key, bytes: usize) {
        self.shard(key).lock().grow(key, bytes);
    }

    /// Drops the items of a segment that is gone.
    pub(crate) fn forget(&self, folder: u64, segment: u64) {
        for shard in self.shards.iter() {
            let Shard { index, ring, used, .. } = &mut *shard.lock();
            ring.retain(|key| {
                let stays = key.segment != segment || key.folder != folder;
                if !stays {
                    *used -= index.remove(key).map_or(0, |entry| entry.bytes);
                }
                stays
            });
        }
    }

    #[inline]
    fn shard(&self, key: Key) -> &Mutex<Shard> {
        &self.shards[(FixedState::default().hash_one(key) >> 32) as usize % SHARDS]
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("used_bytes", &self.used_bytes()).finish()
    }
}

/// The memory that an allocation of `bytes` takes. Allocators have four sizes for each doubling.
pub(crate) fn allocated(bytes: usize) -> usize {
    bytes.next_multiple_of((bytes.next_power_of_two() / 8).max(1))
}

struct Shard {
    index: HashMap<Key, Entry>,
    /// Each key once, in the order in which the clock's hand comes to them.
    ring: VecDeque<Key>,
    used: usize,
    capacity: usize,
    declined: u32,
    hits: u64,
    misses: u64,
}

struct Entry {
    item: Item,
    bytes: usize,
    /// The hand takes one, and a hit restores them all.
    lives: u8,
    full_lives: u8,
}

impl Shard {
    fn new(capacity: usize) -> Self {
        let (index, ring) = (HashMap::new(), VecDeque::new());
        Self { index, ring, used: 0, capacity, declined: 0, hits: 0, misses: 0 }
    }

    #[inline]
    fn get(&mut self, key: Key) -> Option<Item> {
        let Some(entry) = self.index.get_mut(&key) else {
            self.misses += 1;
            return None;
        };
        self.hits += 1;
        // Counting a reference waits for the item's first line, and the next ones are read at once.
        let start = Arc::as_ptr(&entry.item).cast::<u8>();
        (0..4).for_each(|line| prefetch(start.wrapping_add(64 * line)));
        entry.lives = entry.full_lives;
        Some(entry.item.clone())
    }

    fn insert(&mut self, key: Key, item: Item, bytes: usize, keep: Keep) -> bool {
        if bytes > self.capacity || self.index.contains_key(&key) {
            return false;
        }
        if keep == Keep::Seldom && self.used + bytes > self.capacity {
            self.declined = (self.declined + 1) % SELDOM;
            if self.declined > 0 {
                return false;
            }
        }
        self.used += bytes;
        self.make_room();
        let lives = u8::from(keep == Keep::Always);
        self.index.insert(key, Entry { item, bytes, lives, full_lives: 1 });
        self.ring.push_back(key);
        true
    }

    fn grow(&mut self, key: Key, bytes: usize) {
        if let Some(entry) = self.index.get_mut(&key) {
            (entry.lives, entry.full_lives) = (GROWN_LIVES, GROWN_LIVES);
            entry.bytes += bytes;
            self.used += bytes;
            self.make_room();
        }
    }

    fn make_room(&mut self) {
        while self.used > self.capacity
            && let Some(key) = self.ring.pop_front()
        {
            match self.index.get_mut(&key) {
                Some(entry) if entry.lives > 0 => {
                    entry.lives -= 1;
                    self.ring.push_back(key);
                }
                _ => self.used -= self.index.remove(&key).map_or(0, |entry| entry.bytes),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(place: u64) -> Key {
        Key { folder: 0, segment: place / 100, place }
    }

    fn full_shard() -> Shard {
        let mut shard = Shard::new(30);
        (1..=3).for_each(|place| _ = shard.insert(key(place), Arc::new(()), 10, Keep::Seldom));
        shard
    }

    fn held(shard: &Shard) -> Vec<u64> {
        (0..100).filter(|&place| shard.index.contains_key(&key(place))).collect()
    }

    #[test]
    fn the_least_recently_used_items_make_room() {
        let mut shard = full_shard();
        shard.get(key(1));

        shard.insert(key(4), Arc::new(()), 15, Keep::Always);
        shard.insert(key(5), Arc::new(()), 31, Keep::Always);

        assert_eq!((held(&shard), shard.used), (vec![1, 4], 25));
    }

    #[test]
    fn scattered_reads_displace_little_and_growth_is_charged() {
        let mut shard = full_shard();

        (4..24).for_each(|place| _ = shard.insert(key(place), Arc::new(()), 10, Keep::Seldom));
        assert_eq!(held(&shard), [2, 3, 19]);

        shard.grow(key(2), 5);
        assert_eq!((held(&shard), shard.used), (vec![2, 19], 25));
    }

    #[test]
    fn the_items_of_a_removed_segment_are_dropped() {
        let cache = Cache::new(1 << 20);
        (50..200).for_each(|place| _ = cache.insert(key(place), &Arc::new(()), 0, Keep::Always));

        cache.forget(0, 1);
        cache.forget(1, 0);

        assert_eq!(cache.used_bytes(), 50 * ENTRY_BYTES);
        assert!((50..100).all(|place| cache.get::<()>(key(place)).is_some()));
    }
}
