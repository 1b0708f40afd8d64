//! The pairs that every system is given, and the questions that it is asked.

use rand::prelude::*;

/// A key or a value: 16 bytes, most significant word first.
pub type Words = [u64; 2];
pub type Pair = tercet_btree::Pair<2, 2>;

/// Each batch is sorted before any clock starts, and is durable before the next begins.
const BATCH: usize = 100_000;

pub struct Data {
    pub batches: Vec<Vec<Pair>>,
    keys: Vec<Words>,
}

impl Data {
    /// Random keys with `values` random values each.
    pub fn random(pairs: usize, values: usize) -> Self {
        Self::new(pairs, |_| values, |rng| rng.random(), |rng| rng.random())
    }

    /// Ids as an index holds them, with lists of 1 to 4,096 values that hold as many pairs in each
    /// doubling of their length.
    pub fn mixed_ids(pairs: usize) -> Self {
        let length = |rng: &mut StdRng| (1.0 / rng.random_range(1.0 / 4096.0..1.0)) as usize;
        let key = |rng: &mut StdRng| [rng.random_range(0..200), rng.random_range(0..1 << 22)];
        Self::new(pairs, length, key, |rng| [rng.random_range(0..1 << 22), 1])
    }

    /// A key's values are scattered over all the batches.
    fn new(
        count: usize,
        length: impl Fn(&mut StdRng) -> usize,
        key: impl Fn(&mut StdRng) -> Words,
        value: impl Fn(&mut StdRng) -> Words,
    ) -> Self {
        let rng = &mut StdRng::seed_from_u64(1);
        let mut pairs = Vec::with_capacity(count);
        while pairs.len() < count {
            let (key, length) = (key(rng), length(rng).min(count - pairs.len()));
            pairs.extend((0..length).map(|_| Pair::new(key, value(rng))));
        }
        pairs.shuffle(rng);
        let keys = pairs.iter().map(|pair| pair.key).collect();
        let mut batches: Vec<_> = pairs.chunks(BATCH).map(<[Pair]>::to_vec).collect();
        batches.iter_mut().for_each(|batch| batch.sort_unstable());
        Self { batches, keys }
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// The keys of `count` pairs drawn at random.
    pub fn keys(&self, count: usize, seed: u64) -> Vec<Words> {
        let rng = &mut StdRng::seed_from_u64(seed);
        (0..count).map(|_| self.keys[rng.random_range(0..self.keys.len())]).collect()
    }
}

/// A read, which starts at some key.
#[derive(Clone, Copy)]
pub enum Question {
    /// Up to this many of the key's values.
    Values(usize),
    /// The values of this many pairs, from the key's first on.
    Range(usize),
}

/// Stands for values and their order, and costs next to nothing to make.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Digest {
    pub values: u64,
    hash: u64,
}

impl Digest {
    #[inline]
    pub fn of<E>(mut values: impl Iterator<Item = Result<Words, E>>) -> Result<Self, E> {
        values.try_fold(Self::default(), |digest, value| {
            let [high, low] = value?;
            Ok(digest.then(Self { values: 1, hash: high ^ low.rotate_left(32) }))
        })
    }

    #[inline]
    pub fn then(self, next: Self) -> Self {
        let hash = self.hash.rotate_left(7).wrapping_add(next.hash);
        Self { values: self.values + next.values, hash }
    }
}
