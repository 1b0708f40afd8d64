//! Seeded random histories, held against `BTreeSet` and `BTreeMap`.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, RangeBounds};

use rand::prelude::*;
use tercet_btree::{Activity, Applied, Cache, Options, Pair, Sizes, Snapshot, Store, Tree};

use crate::{TEXT, files, tidy_a_step, tiny};

#[derive(Clone, Default)]
struct Model<const K: usize, const V: usize> {
    pairs: BTreeSet<Pair<K, V>>,
    blobs: BTreeMap<u64, Vec<u8>>,
}

struct History<const K: usize, const V: usize> {
    rng: StdRng,
    model: Model<K, V>,
    /// Scales the batches and the key space.
    scale: usize,
    next_id: u64,
}

impl<const K: usize, const V: usize> History<K, V> {
    const TREE: Tree<K, V> = Tree::new("a/tree.with a strange name");

    /// Words that sort like `number`, and vary in few bits or in many.
    fn words<const N: usize>(number: u64) -> [u64; N] {
        let mut words = [number.wrapping_mul(0x9e37_79b9_7f4a_7c15); N];
        words[0] = number / N as u64;
        words
    }

    fn pair(&mut self) -> Pair<K, V> {
        let space = 40 * self.scale as u64;
        let (key, values) = match self.rng.random_range(0..100) {
            0 => return *[Pair::MIN, Pair::MAX].choose(&mut self.rng).unwrap(),
            1..25 => (self.rng.random_range(0..4) * space / 4, space),
            25..50 => (self.rng.random_range(0..20) * 37, 16),
            _ => (self.rng.random_range(0..space), 3),
        };
        Pair::new(Self::words(key), Self::words(self.rng.random_range(0..values)))
    }

    fn pairs(&mut self) -> Vec<Pair<K, V>> {
        let most = if self.rng.random_ratio(1, 12) { 10 * self.scale } else { self.scale / 2 };
        (0..self.rng.random_range(0..most)).map(|_| self.pair()).collect()
    }

    /// Some of the pairs present, dense or sparse.
    fn present(&mut self) -> Vec<Pair<K, V>> {
        let (from, step) = (self.pair(), *[1, 1, 2, 41].choose(&mut self.rng).unwrap());
        let most = if self.rng.random_ratio(1, 6) { 8 * self.scale } else { self.scale };
        let count = self.rng.random_range(0..most);
        self.model.pairs.range(from..).step_by(step).take(count).copied().collect()
    }

    fn write(&mut self, store: &mut Store) {
        let (tree, pair) = (Self::TREE, self.pair());
        match self.rng.random_range(0..400) {
            0 => {
                store.clear(tree).unwrap();
                self.model.pairs.clear();
            }
            1 => {
                let pairs: Vec<_> = (0..30 * self.scale).map(|_| self.pair()).collect();
                store.bulk_build(tree, pairs.clone()).unwrap();
                self.model.pairs = pairs.into_iter().collect();
            }
            2..12 => {
                let before = self.model.pairs.len();
                self.model.pairs.retain(|other| other.key != pair.key);
                let removed = (before - self.model.pairs.len()) as u64;
                assert_eq!(store.remove_key(tree, pair.key).unwrap(), removed);
            }
            12..50 => {
                let inserted = store.insert(tree, pair.key, pair.value).unwrap();
                assert_eq!(inserted, self.model.pairs.insert(pair));
            }
            50..90 => {
                let removed = store.remove(tree, pair.key, pair.value).unwrap();
                assert_eq!(removed, self.model.pairs.remove(&pair));
            }
            90..190 => {
                let (removes, inserts) = (self.pairs(), self.pairs());
                let before = self.model.pairs.clone();
                removes.iter().for_each(|pair| _ = self.model.pairs.remove(pair));
                self.model.pairs.extend(&inserts);
                let removed = before.difference(&self.model.pairs).count() as u64;
                let inserted = self.model.pairs.difference(&before).count() as u64;
                assert_eq!(
                    store.apply(tree, removes, inserts).unwrap(),
                    Applied { removed, inserted }
                );
            }
            190..290 => {
                let (mut removes, mut inserts) = (self.present(), self.pairs());
                inserts.retain(|&pair| self.model.pairs.insert(pair));
                removes.iter().for_each(|pair| _ = self.model.pairs.remove(pair));
                removes.shuffle(&mut self.rng);
                store.apply_exact(tree, removes, inserts).unwrap();
            }
            290..320 => self.write_blobs(store),
            _ => (0..self.rng.random_range(0..30)).for_each(|_| self.write_blob(store)),
        }
    }

    fn blob_id(&mut self) -> u64 {
        match self.rng.random_range(0..30) {
            0 => u64::MAX - self.rng.random_range(0..3),
            _ => self.rng.random_range(0..self.next_id + 20),
        }
    }

    fn write_blob(&mut self, store: &mut Store) {
        self.next_id += 1;
        let id = if self.rng.random_ratio(1, 4) { self.blob_id() } else { self.next_id };
        if self.rng.random_ratio(1, 8) {
            store.remove_blob(TEXT, id).unwrap();
            self.model.blobs.remove(&id);
        } else {
            let most = if self.rng.random_ratio(1, 50) { 2000 } else { 20 };
            let bytes: Vec<u8> =
                (0..self.rng.random_range(0..most)).map(|_| self.rng.random()).collect();
            store.put_blob(TEXT, id, &bytes).unwrap();
            self.model.blobs.insert(id, bytes);
        }
    }

    /// A batch whose ids mostly ascend.
    fn write_blobs(&mut self, store: &mut Store) {
        let mut batch = Vec::new();
        for _ in 0..self.rng.random_range(0..30) {
            self.next_id += 1;
            let id = if self.rng.random_ratio(1, 20) { self.blob_id() } else { self.next_id };
            batch.push((id, vec![self.rng.random(); self.rng.random_range(0..20)]));
        }
        self.model.blobs.extend(batch.clone());
        store.put_blobs(TEXT, batch).unwrap();
    }

    /// A small change to a growing tree: scattered, or at its ends as in a queue.
    fn grow(&mut self, store: &mut Store) {
        let (mut removes, mut inserts) = (Vec::new(), Vec::new());
        let count = self.rng.random_range(1..12);
        match self.rng.random_range(0..10) {
            0 => removes.extend(self.model.pairs.iter().take(count)),
            1 | 4 => removes.extend(self.model.pairs.iter().step_by(101).take(count)),
            2 | 3 => {
                let last = self.model.pairs.last().copied().unwrap_or(Pair::MIN);
                let key = last.key.map(|word| word.saturating_add(self.rng.random_range(0..2)));
                let value = |step| last.value.map(|word| word.saturating_add(step));
                inserts.extend((1..3 * count as u64).map(|step| Pair::new(key, value(step))));
            }
            _ => inserts.extend((0..count).map(|_| self.pair()).filter(|pair| *pair != Pair::MAX)),
        }
        removes.iter().for_each(|pair| _ = self.model.pairs.remove(pair));
        self.model.pairs.extend(&inserts);
        store.apply(Self::TREE, removes, inserts).unwrap();
    }

    fn bound<T>(&mut self, at: T) -> Bound<T> {
        match self.rng.random_range(0..5) {
            0 => Bound::Unbounded,
            1 | 2 => Bound::Included(at),
            _ => Bound::Excluded(at),
        }
    }

    fn check_empty_ranges(snapshot: &Snapshot, low: Pair<K, V>, high: Pair<K, V>) {
        use Bound::{Excluded, Included, Unbounded};
        let mut ranges = vec![
            (Included(high), Excluded(low)),
            (Excluded(high), Included(low)),
            (Included(low), Excluded(low)),
            (Excluded(low), Excluded(low)),
            (Included(Pair::MAX), Included(Pair::MIN)),
            (Excluded(Pair::MAX), Unbounded),
            (Unbounded, Excluded(Pair::MIN)),
        ];
        ranges.extend((low.key < high.key).then_some((Included(high), Included(low))));
        for range in ranges {
            let keys = (range.0.map(|pair| pair.key), range.1.map(|pair| pair.key));
            assert!(snapshot.range(Self::TREE, range).next().is_none(), "{range:?}");
            assert!(snapshot.key_range(Self::TREE, keys).next().is_none(), "{keys:?}");
            assert_eq!(snapshot.count_range(Self::TREE, range).unwrap(), 0, "{range:?}");
            assert_eq!(snapshot.last_pairs(Self::TREE, range, 5).unwrap(), [], "{range:?}");
        }
    }

    fn check(&mut self, snapshot: &Snapshot, model: &Model<K, V>) {
        let tree = Self::TREE;
        let matching = |keep: &dyn Fn(&Pair<K, V>) -> bool| -> Vec<_> {
            model.pairs.iter().copied().filter(keep).collect()
        };
        assert_eq!(snapshot.len(tree), model.pairs.len() as u64);
        assert!(snapshot.iter(tree).map(Result::unwrap).eq(model.pairs.iter().copied()));

        let (a, b) = (self.pair(), self.pair());
        let range = (self.bound(a), self.bound(b));
        let expected = matching(&|pair| range.contains(pair));
        assert_eq!(snapshot.count_range(tree, range).unwrap(), expected.len() as u64);
        for limit in [0, 1, self.rng.random_range(2..2 * self.scale), usize::MAX] {
            let last = snapshot.last_pairs(tree, range, limit).unwrap();
            assert!(last.iter().eq(expected.iter().rev().take(limit)), "{limit} of {range:?}");
        }
        let (mut cursor, mut rest) = (snapshot.range(tree, range), &expected[..]);
        while !rest.is_empty() {
            let near = rest[self.rng.random_range(0..rest.len().min(self.scale))];
            let target = if self.rng.random_ratio(1, 20) { self.pair() } else { near };
            cursor.seek(&target);
            rest = &rest[rest.partition_point(|pair| *pair < target)..];
            for _ in 0..self.rng.random_range(0..12) {
                assert_eq!(cursor.next().transpose().unwrap(), rest.split_off_first().copied());
            }
        }
        assert!(cursor.next().is_none());

        Self::check_empty_ranges(snapshot, a.min(b), a.max(b));

        let keys = (self.bound(a.key), self.bound(b.key));
        let expected = matching(&|pair| keys.contains(&pair.key));
        assert!(snapshot.key_range(tree, keys).map(Result::unwrap).eq(expected));
        let values = (self.bound(a.value), self.bound(b.value));
        let expected = matching(&|pair| pair.key == a.key && values.contains(&pair.value));
        let found = snapshot.value_range(tree, a.key, values).map(Result::unwrap);
        assert!(found.eq(expected.iter().map(|pair| pair.value)));

        let mut probes: Vec<_> = (0..40).map(|_| self.pair()).collect();
        probes[5..].sort();
        let keys: Vec<_> = probes.iter().map(|pair| pair.key).collect();
        let firsts = snapshot.first_values(tree, &keys).unwrap();
        assert_eq!(firsts.len(), keys.len());
        for (pair @ &Pair { key, value }, first) in probes.iter().zip(firsts) {
            let of_key = model.pairs.range(Pair::new(key, [0; V])..=Pair::new(key, [u64::MAX; V]));
            let values: Vec<_> = of_key.map(|pair| pair.value).collect();
            assert_eq!(first, values.first().copied());
            assert_eq!(snapshot.count(tree, key).unwrap(), values.len() as u64);
            assert_eq!(snapshot.contains(tree, key, value).unwrap(), model.pairs.contains(pair));
            assert!(snapshot.get(tree, key).map(Result::unwrap).eq(values));
        }

        let ids: Vec<u64> = (0..self.next_id + 20).chain(u64::MAX - 3..=u64::MAX).collect();
        let mut expected = ids.iter().map(|id| (*id, model.blobs.get(id).map(Vec::as_slice)));
        snapshot
            .for_each_blob(TEXT, &ids, |id, blob| assert_eq!(Some((id, blob)), expected.next()))
            .unwrap();
        assert_eq!(expected.next(), None);
        let id = self.blob_id();
        assert_eq!(snapshot.blob(TEXT, id).unwrap().as_ref(), model.blobs.get(&id));
    }
}

/// Runs one history, and returns what each opening of the store did.
fn run<const K: usize, const V: usize>(
    seed: u64,
    options: &Options,
    scale: usize,
    rounds: u64,
) -> Vec<Activity> {
    println!("seed {seed}, widths {K} and {V}");
    let dir = tempfile::tempdir().unwrap();
    let rng = StdRng::seed_from_u64(seed);
    let mut history = History::<K, V> { rng, model: Model::default(), scale, next_id: 0 };
    let mut store = Store::open(dir.path(), options.clone()).unwrap();
    let (mut old, mut activity) = (Vec::new(), Vec::new());
    for round in 0..rounds {
        (0..history.rng.random_range(0..6)).for_each(|_| history.write(&mut store));
        old.push((store.snapshot(), history.model.clone()));

        let mut checkpoint = store.begin_checkpoint(round, round.to_le_bytes().to_vec());
        let durable = history.model.clone();
        if history.rng.random_ratio(1, 30) {
            checkpoint = checkpoint.compacting();
        } else if round % 16 == 15 {
            checkpoint = checkpoint.tidying();
        }
        (0..history.rng.random_range(0..3)).for_each(|_| history.write(&mut store));
        match history.rng.random_range(0..20) {
            0 => drop(checkpoint),
            1 => drop(checkpoint.write().unwrap()),
            2 | 3 => {
                drop(checkpoint.write().unwrap());
                activity.push(store.activity());
                drop(store);
                store = Store::open(dir.path(), options.clone()).unwrap();
                let saved = store.saved().unwrap();
                assert_eq!(
                    (saved.applied_index(), &saved.state().unwrap()[..]),
                    (round, &round.to_le_bytes()[..])
                );
                assert_eq!(files(dir.path()), saved.files());
                history.model = durable;
                store.set_promotion_threshold(
                    options.promotion_threshold * history.rng.random_range(0..3),
                );
            }
            _ => {
                store.finish_checkpoint(checkpoint.write().unwrap()).unwrap();
                store.saved().unwrap().verify().unwrap();
            }
        }

        history.check(&store, &history.model.clone());
        if old.len() > 4 {
            let (snapshot, model) = old.swap_remove(history.rng.random_range(0..old.len()));
            history.check(&snapshot, &model);
        }
    }
    store.checkpoint(rounds, Vec::new()).unwrap();
    drop(old);
    assert_eq!(files(dir.path()), store.saved().unwrap().files());
    activity.push(store.activity());
    activity
}

/// `BTREE_SEEDS=500` runs a longer search.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("BTREE_SEEDS").map_or(1, |count| count.parse().unwrap())
}

/// Fails unless the histories reopened the store and changed its structure in each of these ways.
fn assert_varied(activity: &[Activity]) {
    let total = |count: fn(&Activity) -> u64| activity.iter().map(count).sum::<u64>();
    let counts = [
        total(|a| a.promotions),
        total(|a| a.demotions),
        total(|a| a.splits),
        total(|a| a.pairs_moved_down),
        total(|a| a.segments_cleaned),
    ];
    assert!(activity.len() > 3 && !counts.contains(&0), "{counts:?}");
}

#[test]
fn deep_trees_agree_with_the_model() {
    let mut activity = Vec::new();
    for seed in seeds() {
        let sizes = Sizes { segment_bytes: 200 << 10, level_pairs: 2, ..Sizes::TINY };
        activity.extend(run::<1, 1>(seed, &tiny(), 60, 70));
        activity.extend(run::<2, 3>(seed + 1000, &Options { sizes, ..tiny() }, 60, 70));
    }
    assert_varied(&activity);
    assert!(activity.iter().any(|activity| activity.merges > 0));
}

#[test]
fn merges_that_take_many_checkpoints_agree_with_the_model() {
    let options = Options { sizes: Sizes { level_pairs: 1, ..Sizes::TINY }, ..tiny() };
    for seed in seeds() {
        let (dir, rng) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(seed));
        let mut history = History::<1, 2> { rng, model: Model::default(), scale: 60, next_id: 0 };
        let mut store = Store::open(dir.path(), options.clone()).unwrap();
        let mut paused = 0;
        for round in 0..320 {
            (0..history.rng.random_range(1..4)).for_each(|_| history.grow(&mut store));
            if round % 7 == 3 {
                // The next checkpoint takes over from one that is never finished.
                drop(store.begin_checkpoint(round, Vec::new()).write().unwrap());
            }
            store.checkpoint(round, Vec::new()).unwrap();
            if round % 13 == 5 {
                tidy_a_step(&mut store);
            }
            store.saved().unwrap().survey().unwrap();
            if round % 10 == 9 {
                paused += store.activity().merges_paused;
                drop(store);
                store = Store::open(dir.path(), options.clone()).unwrap();
            }
            history.check(&store, &history.model.clone());
        }
        assert!(paused > 20, "seed {seed}: {paused}");
    }
}

#[test]
fn lazy_merges_between_bursts_of_reads_agree_with_the_model() {
    let options = Options { lazy_merges: true, ..tiny() };
    for seed in seeds() {
        let (dir, rng) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(seed));
        let mut history = History::<2, 1> { rng, model: Model::default(), scale: 60, next_id: 0 };
        let mut store = Store::open(dir.path(), options.clone()).unwrap();
        let mut most_levels = 0;
        for round in 0..200 {
            let inserts: Vec<_> = (0..30).map(|_| history.pair()).collect();
            let inserts = inserts.into_iter().filter(|&pair| history.model.pairs.insert(pair));
            store.apply_exact(History::<2, 1>::TREE, Vec::new(), inserts.collect()).unwrap();
            if round % 25 == 24 {
                history.grow(&mut store);
                history.check(&store, &history.model.clone());
            }
            store.checkpoint(round, Vec::new()).unwrap();
            let trees = store.saved().unwrap().survey().unwrap().trees;
            most_levels = trees.values().fold(most_levels, |most, tree| most.max(tree.levels));
        }
        history.check(&store, &history.model.clone());
        assert!(most_levels > 10, "seed {seed}: {most_levels}");
    }
}

#[test]
fn a_buffer_of_many_large_runs_agrees_with_the_model() {
    for seed in seeds() {
        let (dir, rng) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(seed));
        let mut history = History::<2, 2> { rng, model: Model::default(), scale: 3000, next_id: 0 };
        let mut store = Store::open(dir.path(), Options::default()).unwrap();
        for round in 0..6 {
            (0..12).for_each(|_| history.write(&mut store));
            history.check(&store, &history.model.clone());
            if round % 3 == 2 {
                store.checkpoint(round, Vec::new()).unwrap();
            }
        }
        history.check(&store, &history.model.clone());
    }
}

#[test]
fn full_pages_behind_a_small_cache_agree_with_the_model() {
    let sizes = Sizes { level_pairs: 50, chunk_values: 200, ..Sizes::default() };
    let options = Options { sizes, cache: Cache::new(300 << 10), ..tiny() };
    let mut activity = Vec::new();
    for seed in seeds() {
        activity.extend(run::<2, 2>(seed, &options, 400, 40));
        activity.extend(run::<8, 8>(seed + 1000, &options, 100, 40));
    }
    assert_varied(&activity);
}
