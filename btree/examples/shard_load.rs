//! Loads a store the way one of four shards does, and reports time and space.
//!
//! Usage: `shard_load DIR TRIPLES [CACHE_MIB]`, where `DIR` is new.
//!
//! Each subject has a type, a name, an age, three skewed links and five attributes, and every second
//! one is a member of a hub. The shard gets a quarter of each subject's predicates.

use std::error::Error;
use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use rand::prelude::*;
use tercet_btree::{Blobs, Cache, Options, Pair, Result, Sizes, Store, Tree};

/// The allocator that the `tercet` binary uses.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const INDEXES: [Tree<2, 2>; 4] =
    [Tree::new("spo"), Tree::new("pos"), Tree::new("osp"), Tree::new("log")];
const DICTIONARY: Tree<2, 1> = Tree::new("dictionary");
const TEXT: Blobs = Blobs::new("text");
const BATCH: usize = 128 << 10;
const CHECKPOINT_BYTES: usize = 25 << 20;
const CACHE_MIB: usize = 64;

/// A term is a number, whose range tells its kind. Those below `ENTITY` are the vocabulary.
type Term = u64;
const ENTITY: Term = 1 << 10;
const LITERAL: Term = 1 << 40;

#[derive(Debug, Default)]
struct Times {
    probes: Duration,
    batches: Duration,
    blobs: Duration,
    checkpoints: Duration,
}

fn timed<T>(total: &mut Duration, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    *total += start.elapsed();
    result
}

fn hash(term: Term) -> [u64; 2] {
    SmallRng::seed_from_u64(term).random()
}

fn text(term: Term) -> Vec<u8> {
    if term < LITERAL {
        return format!("<http://example.org/entity/{term}>").into_bytes();
    }
    let syllable = |byte: u8| [b"bdfgklmnprstvz"[byte as usize % 14], b"aeiou"[byte as usize % 5]];
    hash(term)[0].to_le_bytes().map(syllable).concat()
}

/// The shard's share of the triples about subject `number`.
fn describe(number: u64, subjects: u64, triples: &mut Vec<[Term; 3]>) {
    let (rng, subject) = (&mut SmallRng::seed_from_u64(!number), ENTITY + number);
    let skewed = |rng: &mut SmallRng, size: u64| (size as f64 * rng.random::<f64>().powi(3)) as u64;
    for key in 0..10 {
        if !rng.random_ratio(1, if key == 9 { 8 } else { 4 }) {
            continue;
        }
        match key {
            0 => triples.push([subject, 0, 300 + skewed(rng, 50)]),
            1 => triples.push([subject, 1, LITERAL + rng.random_range(0..LITERAL)]),
            2 => triples.push([subject, 2, 400 + rng.random_range(0..99)]),
            3 => triples.extend((0..3).map(|_| [subject, 3, ENTITY + skewed(rng, subjects)])),
            9 => triples.push([4, 5, subject]),
            _ => {
                let attribute = skewed(rng, 200);
                let object = match (attribute % 3, attribute % 4) {
                    (0, _) => ENTITY + rng.random_range(0..subjects),
                    (_, 0) => LITERAL + skewed(rng, 20_000),
                    _ => LITERAL + rng.random_range(0..LITERAL),
                };
                triples.push([subject, 10 + attribute, object]);
            }
        }
    }
}

struct Shard {
    store: Store,
    next_id: u64,
    times: Times,
}

impl Shard {
    /// Replaces terms with their ids, and numbers the new ones in order of appearance.
    fn intern(&mut self, terms: &mut [Term]) -> Result<()> {
        let mut uses: Vec<_> = terms.iter().map(|&term| hash(term)).zip(0..).collect();
        uses.sort_unstable_by_key(|(key, _)| key[0]);
        let (mut keys, mut slots) = (Vec::new(), vec![0; terms.len()]);
        for same in uses.chunk_by(|a, b| a.0 == b.0) {
            same.iter().for_each(|&(_, index): &(_, usize)| slots[index] = keys.len());
            keys.push(same[0].0);
        }
        let mut ids = timed(&mut self.times.probes, || self.store.first_values(DICTIONARY, &keys))?;
        let (first_new, mut texts) = (self.next_id, Vec::new());
        for (term, slot) in terms.iter_mut().zip(slots) {
            [*term] = *ids[slot].get_or_insert_with(|| {
                texts.push((self.next_id, text(*term)));
                self.next_id += 1;
                [self.next_id - 1]
            });
        }
        let entries = keys.into_iter().zip(ids.into_iter().flatten());
        let new = entries.filter(|(_, id)| id[0] >= first_new).map(|(key, id)| Pair::new(key, id));
        let new = new.collect();
        timed(&mut self.times.batches, || self.store.apply_exact(DICTIONARY, Vec::new(), new))?;
        timed(&mut self.times.blobs, || self.store.put_blobs(TEXT, texts))
    }

    /// Drops the sorted triples that are present. Only those without a new term can be.
    fn keep_absent(&self, triples: &mut Vec<[u64; 3]>, first_new: u64) -> Result<()> {
        let old: Vec<_> = triples.iter().filter(|t| t.iter().all(|&id| id < first_new)).collect();
        let keys: Vec<_> = old.iter().map(|&&[s, p, _]| [s, p]).collect();
        let (mut present, mut cursor) = (Vec::new(), self.store.iter(INDEXES[0]));
        let mut ahead = None;
        for (&[s, p, o], first) in old.into_iter().zip(self.store.first_values(INDEXES[0], &keys)?)
        {
            let target = Pair::new([s, p], [o, 0]);
            if first.is_some() && ahead.is_none_or(|ahead| ahead < target) {
                cursor.seek(&target);
                ahead = cursor.next().transpose()?;
            }
            if ahead.is_some_and(|pair| (pair.key, pair.value[0]) == ([s, p], o)) {
                present.push([s, p, o]);
            }
        }
        triples.retain(|triple| present.binary_search(triple).is_err());
        Ok(())
    }

    fn write(&mut self, tx: u64, mut triples: Vec<[Term; 3]>) -> Result<()> {
        let first_new = self.next_id;
        self.intern(triples.as_flattened_mut())?;
        triples.sort_unstable();
        triples.dedup();
        let start = Instant::now();
        self.keep_absent(&mut triples, first_new)?;
        self.times.probes += start.elapsed();
        for (order, tree) in INDEXES.into_iter().enumerate() {
            let pair = |&[s, p, o]: &[u64; 3]| {
                let rows = [[s, p, o, tx], [p, o, s, tx], [o, s, p, tx], [tx, s, p, o]];
                Pair::new([rows[order][0], rows[order][1]], [rows[order][2], rows[order][3]])
            };
            let pairs = triples.iter().map(pair).collect();
            timed(&mut self.times.batches, || self.store.apply_exact(tree, Vec::new(), pairs))?;
        }
        Ok(())
    }
}

/// Runs `work` twice, and prints the second time for each of the things that it counts.
fn report(what: &str, mut work: impl FnMut() -> Result<usize>) -> Result<()> {
    work()?;
    let mut time = Duration::ZERO;
    let count = timed(&mut time, work)?;
    println!("{what}: {:.1} ns", time.as_nanos() as f64 / count as f64);
    Ok(())
}

#[inline(never)]
fn report_small_work(store: &mut Store, subjects: u64, terms: u64) -> Result<()> {
    let rng = &mut SmallRng::seed_from_u64(0);
    let keys: Vec<_> = (0..20_000).map(|_| hash(ENTITY + rng.random_range(0..subjects))).collect();
    let mut ids: Vec<u64> = (0..20_000).map(|_| rng.random_range(0..terms)).collect();
    let count = |mut pairs: tercet_btree::Cursor<2, 2>| {
        pairs.try_fold(0, |count, pair| pair.map(black_box).map(|_| count + 1))
    };
    report("point read", || {
        let first = |&key| store.get(DICTIONARY, key).next().transpose();
        keys.iter().try_for_each(|key| first(key).map(drop)).map(|()| keys.len())
    })?;
    report("short range", || {
        let about = |&id| count(store.key_range(INDEXES[0], [id, 0]..[id + 1, 0]));
        ids.iter().try_for_each(|id| about(id).map(drop)).map(|()| ids.len())
    })?;
    report("long scan, a pair", || count(store.iter(INDEXES[1])))?;
    ids.sort_unstable();
    report("blobs by sorted id, each", || {
        store.for_each_blob(TEXT, &ids, |_, blob| _ = black_box(blob)).map(|()| ids.len())
    })?;
    report("one insert under a snapshot", || {
        for _ in 0..20_000 {
            let _reader = store.snapshot();
            store.apply_exact(DICTIONARY, Vec::new(), vec![Pair::new(rng.random(), [0])])?;
        }
        Ok(20_000)
    })
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (dir, triples, cache_mib) = match &arguments[..] {
        [dir, triples] => (dir, triples.parse::<u64>()?, CACHE_MIB),
        [dir, triples, cache_mib] => (dir, triples.parse()?, cache_mib.parse::<u16>()?.into()),
        _ => return Err("usage: shard_load DIR TRIPLES [CACHE_MIB]".into()),
    };
    let sizes = Sizes { chunk_values: 1024, ..Sizes::default() };
    let cache = Cache::new(cache_mib << 20);
    let options = Options { sizes, cache, lazy_merges: true, ..Options::default() };
    let store = Store::open(Path::new(dir), options)?;
    if store.saved().is_some() {
        return Err(format!("{dir} already holds a store").into());
    }

    let mut shard = Shard { store, next_id: 0, times: Times::default() };
    let (subjects, mut batch, mut tx) = ((triples * 8 / 23).max(1), Vec::new(), 0);
    for number in 0..subjects {
        describe(number, subjects, &mut batch);
        let is_last = number + 1 == subjects;
        if batch.len() >= BATCH || is_last {
            tx += 1;
            shard.write(tx, std::mem::take(&mut batch))?;
        }
        if shard.store.buffered_bytes() > CHECKPOINT_BYTES || is_last {
            timed(&mut shard.times.checkpoints, || shard.store.checkpoint(tx, Vec::new()))?;
        }
    }

    let Shard { mut store, next_id, times } = shard;
    let saved = store.saved().ok_or("no checkpoint was made")?;
    println!("{} triples, {next_id} terms: {times:.2?}", store.len(INDEXES[0]));
    let (bytes, files) = (saved.file_bytes(), saved.files().len());
    println!("{bytes} bytes in {files} files; {:?}", store.activity());
    let survey = saved.survey()?;
    for (name, tree) in survey.trees.iter().chain(&survey.blobs) {
        println!("{name}: {} bytes in {} levels", tree.live_bytes, tree.levels);
    }
    while store.is_untidy() {
        let done = store.begin_checkpoint(tx, Vec::new()).tidying().write()?;
        store.finish_checkpoint(done)?;
    }
    println!("tidied, with {} bytes written in all", store.activity().bytes_written);
    Ok(report_small_work(&mut store, subjects, next_id)?)
}
