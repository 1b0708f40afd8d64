//! The store, through its public API.

#![allow(clippy::unwrap_used, reason = "helpers of tests may panic too")]

mod bulk;
mod checkpoints;
mod damage;
mod fixture;
mod lazy;
mod memory;
mod model;
mod power_loss;
mod quick;
mod structure;

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use tercet_btree::{Blobs, Options, Pair, Sizes, Snapshot, Store, Tree, TreeSurvey};

const TREE: Tree<1, 1> = Tree::new("tree");
const TEXT: Blobs = Blobs::new("text");

/// Options under which a few hundred pairs use every structure.
fn tiny() -> Options {
    Options { promotion_threshold: 6, sizes: Sizes::TINY, ..Options::default() }
}

/// Each of `keys`, with itself as its value.
fn singles(keys: impl IntoIterator<Item = u64>) -> Vec<Pair<1, 1>> {
    keys.into_iter().map(|key| Pair::new([key], [key])).collect()
}

fn list(key: u64, values: Range<u64>) -> Vec<Pair<1, 1>> {
    values.map(|value| Pair::new([key], [value])).collect()
}

fn pairs(snapshot: &Snapshot) -> Vec<Pair<1, 1>> {
    snapshot.iter(TREE).map(Result::unwrap).collect()
}

/// Applies a change to [`TREE`], saves it, and describes the tree.
fn save(store: &mut Store, removes: Vec<Pair<1, 1>>, inserts: Vec<Pair<1, 1>>) -> TreeSurvey {
    store.apply(TREE, removes, inserts).unwrap();
    store.checkpoint(0, Vec::new()).unwrap();
    store.saved().unwrap().survey().unwrap().trees[TREE.name()]
}

fn tidy_a_step(store: &mut Store) {
    let done = store.begin_checkpoint(0, Vec::new()).tidying().write().unwrap();
    store.finish_checkpoint(done).unwrap();
}

/// The segments and drafts in a folder.
fn files(dir: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> = fs::read_dir(dir).unwrap().map(|file| file.unwrap().path()).collect();
    files.retain(|file| file.extension().unwrap() != "latest");
    files.sort();
    files
}

fn copy(files: &[PathBuf], to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in files {
        fs::copy(file, to.join(file.file_name().unwrap())).unwrap();
    }
}
