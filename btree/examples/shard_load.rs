//! Loads a store the way a shard does, and reports time and space.
//!
//! Usage: `shard_load DIR TRIPLES`, where `DIR` is new. The triples are synthetic: eight a subject,
//! with objects that are classes, earlier terms or new literals.

use std::error::Error;
use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use rand::prelude::*;
use tercet_btree::{Blobs, Options, Pair, Result, Store, Tree};

/// The allocator that the `tercet` binary uses.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const INDEXES: [Tree<2, 2>; 4] =
    [Tree::new("spo"), Tree::new("pos"), Tree::new("osp"), Tree::new("log")];
const DICTIONARY: Tree<2, 1> = Tree::new("dictionary");
const TEXT: Blobs = Blobs::new("text");
const BATCH: u64 = 12_000;
const CHECKPOINT_BYTES: usize = 48 << 20;
/// Predicates and classes have the ids below this.
const VOCABULARY: u64 = 64;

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

fn hash(id: u64) -> [u64; 2] {
    SmallRng::seed_from_u64(id).random()
}

/// Writes one transaction, whose new terms start at `*next_id`.
fn write_batch(store: &mut Store, tx: u64, next_id: &mut u64, times: &mut Times) -> Result<()> {
    let (rng, first_id) = (&mut SmallRng::seed_from_u64(tx), *next_id);
    let mut new_id = || std::mem::replace(next_id, *next_id + 1);
    let mut triples = Vec::new();
    for _ in 0..BATCH / 8 {
        let subject = new_id();
        triples.push([subject, 0, rng.random_range(8..VOCABULARY)]);
        triples.extend((1..3).map(|p| [subject, p, rng.random_range(0..subject)]));
        triples.extend((3..8).map(|p| [subject, p, new_id()]));
    }

    let mut hashes: Vec<_> = triples.iter().flat_map(|&[s, _, o]| [hash(s), hash(o)]).collect();
    hashes.sort_unstable();
    hashes.dedup();
    black_box(timed(&mut times.probes, || store.first_values(DICTIONARY, &hashes))?);

    let terms = (first_id..*next_id).map(|id| Pair::new(hash(id), [id])).collect();
    timed(&mut times.batches, || store.apply_exact(DICTIONARY, Vec::new(), terms))?;
    for (order, tree) in INDEXES.into_iter().enumerate() {
        let pair = |&[s, p, o]: &[u64; 3]| {
            let [a, b, c, d] = [[s, p, o, tx], [p, o, s, tx], [o, s, p, tx], [tx, s, p, o]][order];
            Pair::new([a, b], [c, d])
        };
        let pairs = triples.iter().map(pair).collect();
        timed(&mut times.batches, || store.apply_exact(tree, Vec::new(), pairs))?;
    }

    let text = |id| (id, format!("http://example.org/term/{}", rng.random_range(0..1_000_000)));
    let texts: Vec<_> = (first_id..*next_id).map(text).collect();
    timed(&mut times.blobs, || {
        texts.iter().try_for_each(|(id, text)| store.put_blob(TEXT, *id, text.as_bytes()))
    })
}

/// Runs `work` twice, and prints the second time for each of the things that it counts.
fn report(what: &str, mut work: impl FnMut() -> Result<usize>) -> Result<()> {
    work()?;
    let mut time = Duration::ZERO;
    let count = timed(&mut time, work)?;
    println!("{what}: {:.1} ns", time.as_nanos() as f64 / count as f64);
    Ok(())
}

fn report_reads(store: &Store, terms: u64) -> Result<()> {
    let rng = &mut SmallRng::seed_from_u64(0);
    let mut ids: Vec<u64> = (0..200_000).map(|_| rng.random_range(VOCABULARY..terms)).collect();
    let hashes: Vec<_> = ids.iter().map(|&id| hash(id)).collect();
    let count = |mut pairs: tercet_btree::Cursor<2, 2>| {
        pairs.try_fold(0, |count, pair| pair.map(black_box).map(|_| count + 1))
    };
    report("point read", || {
        let first = |&hash| store.get(DICTIONARY, hash).next().transpose();
        hashes.iter().try_for_each(|hash| first(hash).map(drop)).map(|()| hashes.len())
    })?;
    report("scan of leaves, a pair", || count(store.iter(INDEXES[0])))?;
    report("scan of lists, a pair", || count(store.key_range(INDEXES[1], ..[1, 0])))?;
    ids.sort_unstable();
    report("blobs by sorted id, each", || {
        store.for_each_blob(TEXT, &ids, |_, blob| _ = black_box(blob)).map(|()| ids.len())
    })
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [dir, triples] = &arguments[..] else { return Err("usage: shard_load DIR TRIPLES".into()) };
    let transactions = triples.parse::<u64>()?.div_ceil(BATCH).max(1);
    let mut store = Store::open(Path::new(dir), Options::default())?;
    if store.saved().is_some() {
        return Err(format!("{dir} already holds a store").into());
    }

    let (mut times, mut next_id) = (Times::default(), VOCABULARY);
    for tx in 1..=transactions {
        write_batch(&mut store, tx, &mut next_id, &mut times)?;
        if store.buffered_bytes() > CHECKPOINT_BYTES || tx == transactions {
            timed(&mut times.checkpoints, || store.checkpoint(tx, Vec::new()))?;
        }
    }

    let saved = store.saved().ok_or("no checkpoint was made")?;
    println!("{} triples, {next_id} terms: {times:.2?}", transactions * BATCH);
    println!(
        "{} bytes in {} files; {:?}",
        saved.file_bytes(),
        saved.files().len(),
        store.activity()
    );
    let survey = saved.survey()?;
    for (name, tree) in survey.trees.iter().chain(&survey.blobs) {
        println!("{name}: {} bytes in {} levels", tree.live_bytes, tree.levels);
    }
    Ok(report_reads(&store, next_id)?)
}
