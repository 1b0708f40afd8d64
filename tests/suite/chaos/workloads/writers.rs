//! What each workload writes.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::history::{Fact, Key, Read, Route, Workload, Write};
use super::store::Store;
use super::{ACCOUNTS, INCREMENTS_PER_COUNTER, pause};

/// Sets have this many cold keys, and their hot keys are numbered from here on.
pub const COLD_KEYS: Key = 24;
/// The size at which the hot key stops growing by itself: past promotion, and short of spreading.
const MOST_VALUES: usize = 40;
/// Registers are retired early, because checking one is slow if its history is long.
const WRITES_PER_REGISTER: u32 = 8;
const LIVE_REGISTERS: u32 = 2;
const LIVE_COUNTERS: u32 = 3;

/// What the clients of one workload share.
pub struct Writers {
    pub workload: Workload,
    serial: AtomicU32,
    hot_key: AtomicU32,
    /// The facts of sets whose add was acknowledged, and that nobody has tried to remove.
    removable: Mutex<Vec<Fact>>,
    /// How many values each key of a set has, going by the acknowledged writes.
    sizes: Mutex<BTreeMap<Key, usize>>,
}

impl Writers {
    pub fn new(workload: Workload) -> Self {
        let (serial, removable, sizes) = Default::default();
        Self { workload, serial, hot_key: COLD_KEYS.into(), removable, sizes }
    }

    pub async fn run(self: Arc<Self>, store: Arc<Store>, wanted: Route, mut rng: StdRng) {
        loop {
            pause(&mut rng).await;
            let Some(write) = self.next(&store, wanted, &mut rng).await else { continue };
            let route = if wanted == Route::Roaming { wanted } else { store.open(wanted) };
            let Some(id) = store.write(self.workload, route, &write).await else { continue };
            if matches!(self.workload, Workload::Sets | Workload::RawSets) {
                self.settle(&write);
            }
            if rng.random_ratio(1, if self.workload == Workload::Counters { 3 } else { 10 }) {
                // The pause lets other writes, and faults, come between the two.
                pause(&mut rng).await;
                let other = Route::Pinned(usize::from(route != Route::Pinned(1)));
                store.resend(self.workload, store.open(other), id, &write).await;
            }
        }
    }

    /// A key that is being written at the moment.
    pub fn busy_key(&self, rng: &mut StdRng) -> Key {
        let serial = self.serial.load(Ordering::Relaxed);
        match self.workload {
            Workload::Registers => {
                serial / (WRITES_PER_REGISTER * LIVE_REGISTERS) * LIVE_REGISTERS
                    + rng.random_range(0..LIVE_REGISTERS)
            }
            Workload::Sets | Workload::RawSets => {
                rng.random_range(COLD_KEYS - 1..=self.hot_key.load(Ordering::Relaxed))
            }
            Workload::Transfers => rng.random_range(0..ACCOUNTS),
            Workload::Counters => increment(serial).0,
        }
    }

    /// Takes the hot key for spreading. The next key is the one to heat up from now on.
    pub fn take_hot_key(&self) -> Key {
        self.hot_key.fetch_add(1, Ordering::Relaxed)
    }

    /// Adds values that were never used before to one key.
    pub fn heap(&self, key: Key, values: usize) -> Write {
        Write { add: (0..values).map(|_| self.fresh(key)).collect(), ..Write::default() }
    }

    /// Takes note that a write to sets was acknowledged.
    pub fn settle(&self, write: &Write) {
        let mut sizes = self.sizes.lock().unwrap();
        write.add.iter().for_each(|&(key, _)| *sizes.entry(key).or_default() += 1);
        write.remove.iter().for_each(|&(key, _)| *sizes.entry(key).or_default() -= 1);
        self.removable.lock().unwrap().extend(&write.add);
    }

    fn fresh(&self, key: Key) -> Fact {
        (key, self.serial.fetch_add(1, Ordering::Relaxed).into())
    }

    async fn next(&self, store: &Store, route: Route, rng: &mut StdRng) -> Option<Write> {
        match self.workload {
            Workload::Registers => {
                let fact = self.fresh(self.busy_key(rng));
                if rng.random() {
                    return Some(Write { add: vec![fact], ..Write::default() });
                }
                let read = store.read(self.workload, store.open(route), Read::of(fact.0));
                let (tx, remove) = read.await?;
                Some(Write { add: vec![fact], remove, guard: Some(tx) })
            }
            Workload::Sets | Workload::RawSets => Some(self.change_sets(rng)),
            Workload::Transfers => {
                let read = store.read(self.workload, store.open(route), Read::default());
                let (tx, accounts) = read.await?;
                let [from, to] = accounts.sample_array(rng)?;
                let amount = rng.random_range(1..=20);
                let add = vec![(from.0, from.1 - amount), (to.0, to.1 + amount)];
                Some(Write { add, remove: vec![from, to], guard: Some(tx) })
            }
            Workload::Counters => {
                let add = vec![increment(self.serial.fetch_add(1, Ordering::Relaxed))];
                Some(Write { add, ..Write::default() })
            }
        }
    }

    /// Touches several keys, and so several shards, for a fan-out to see all or none of.
    fn change_sets(&self, rng: &mut StdRng) -> Write {
        let hot = self.hot_key.load(Ordering::Relaxed);
        let mut keys = vec![rng.random_range(0..COLD_KEYS), rng.random_range(0..COLD_KEYS)];
        // The key before the hot one has been spread, or is being.
        keys.extend((hot > COLD_KEYS).then_some(hot - 1));
        keys.extend(
            (*self.sizes.lock().unwrap().entry(hot).or_default() < MOST_VALUES).then_some(hot),
        );
        let add = keys.into_iter().map(|key| self.fresh(key)).collect();
        let mut write = Write { add, ..Write::default() };
        let mut removable = self.removable.lock().unwrap();
        for _ in 0..rng.random_range(1..=2).min(removable.len()) {
            let chosen = rng.random_range(0..removable.len());
            write.remove.push(removable.swap_remove(chosen));
        }
        write
    }
}

/// Each increment of a counter is another power of 4, so its value shows how often each was applied.
fn increment(serial: u32) -> Fact {
    let (round, lane) = (serial / LIVE_COUNTERS, serial % LIVE_COUNTERS);
    let key = round / INCREMENTS_PER_COUNTER * LIVE_COUNTERS + lane;
    (key, 4_i64.pow(round % INCREMENTS_PER_COUNTER))
}
