//! Lookups in Tercet while another thread writes a checkpoint.

use std::path::Path;
use std::thread;

use anyhow::{Result, anyhow, ensure};
use tercet_btree::Store;

use crate::data::{Data, Pair, Question, Words};
use crate::systems::{System, TREE, open_store, snapshot_reader};
use crate::trial::{Spread, ask};

pub const SITUATIONS: [&str; 3] =
    ["At rest", "While a checkpoint merges levels", "While a checkpoint removes and cleans"];

const LOOKUPS: usize = 100_000;
/// The reader looks at whether the checkpoint is done after this many lookups.
const ROUND: usize = 500;
/// Neighbouring pairs are removed in blocks of this many, so that whole leaves die.
const BLOCK: usize = 8192;
const ALL_VALUES: Question = Question::Values(usize::MAX);

/// The times of lookups in each of the [`SITUATIONS`].
pub fn measure(data: &Data, dir: &Path) -> Result<[Spread; 3]> {
    let (mut store, keys) = (open_store(dir)?, data.keys(LOOKUPS, 1));
    let (saved, buffered) = data.batches.split_at(data.batches.len() / 2);
    saved.iter().try_for_each(|batch| System::insert(&mut store, batch))?;
    for batch in buffered {
        store.apply(TREE, Vec::new(), batch.clone())?;
    }
    let merging = while_saving(&mut store, &keys)?;

    let (reader, mut at_rest) = (snapshot_reader(store.snapshot()), Vec::new());
    ask(&reader, &keys, ALL_VALUES, &mut Vec::new())?;
    ask(&reader, &keys, ALL_VALUES, &mut at_rest)?;

    let pairs: Vec<Pair> = store.iter(TREE).collect::<Result<_, _>>()?;
    let removes = pairs.chunks(3 * BLOCK).flat_map(|blocks| blocks.iter().take(2 * BLOCK));
    store.apply(TREE, removes.copied().collect(), Vec::new())?;
    let cleaned = store.activity().segments_cleaned;
    let cleaning = while_saving(&mut store, &keys)?;
    ensure!(store.activity().segments_cleaned > cleaned, "the cleaner had nothing to do");
    Ok([Spread::of(at_rest), merging, cleaning])
}

fn while_saving(store: &mut Store, keys: &[Words]) -> Result<Spread> {
    let (reader, mut micros) = (snapshot_reader(store.snapshot()), Vec::new());
    let before = keys.chunks(ROUND).map(|keys| ask(&reader, keys, ALL_VALUES, &mut Vec::new()));
    let before = before.collect::<Result<Vec<_>>>()?;
    let checkpoint = store.begin_checkpoint(0, Vec::new());
    let writer = thread::spawn(|| checkpoint.write());
    for (keys, expected) in keys.chunks(ROUND).zip(&before).cycle() {
        let answer = ask(&reader, keys, ALL_VALUES, &mut micros)?;
        ensure!(answer == *expected, "a snapshot changed during a checkpoint");
        if writer.is_finished() {
            break;
        }
    }
    store.finish_checkpoint(writer.join().map_err(|_| anyhow!("the checkpoint panicked"))??)?;
    Ok(Spread::of(micros))
}
