//! A stored format's files, with the structures that only large trees have, still open.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use tercet_btree::{FORMAT_VERSION, Options, Pair, Sizes, Store};

use crate::{TEXT, TREE, copy, files, list, pairs, save, singles, tidy_a_step, tiny};

/// The removes and inserts of each checkpoint. Never change these: the fixtures hold their result.
fn changes() -> [[Vec<Pair<1, 1>>; 2]; 4] {
    [
        [vec![], [singles((0..800).step_by(2)), list(801, 0..100)].concat()],
        [vec![], singles((1..800).step_by(8))],
        [singles((0..800).step_by(100)), singles((3..800).step_by(40))],
        [singles([250, 650]), singles([7, 407])],
    ]
}

fn text(id: u64) -> Vec<u8> {
    format!("term {id};").repeat(id as usize).into_bytes()
}

fn options() -> Options {
    Options { sizes: Sizes { page_entries: 32, level_pairs: 1, ..Sizes::TINY }, ..tiny() }
}

fn folder(version: u64) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/format-{version}"))
}

fn assert_whole(store: &Store) {
    let mut expected = BTreeSet::new();
    for [removes, inserts] in changes() {
        expected.retain(|pair| !removes.contains(pair));
        expected.extend(inserts);
    }
    store.saved().unwrap().verify().unwrap();
    assert_eq!(pairs(store), Vec::from_iter(expected));
    (1..40).for_each(|id| assert_eq!(store.blob(TEXT, id).unwrap(), Some(text(id))));
}

#[test]
fn a_store_of_each_format_opens_in_the_middle_of_a_merge_and_finishes_it() {
    for version in 1..=FORMAT_VERSION {
        let dir = tempfile::tempdir().unwrap();
        copy(&files(&folder(version)), dir.path());
        let mut store = Store::open(dir.path(), options()).unwrap();
        assert_whole(&store);
        let tree = store.saved().unwrap().survey().unwrap().trees[TREE.name()];
        assert!(tree.levels > 2 && tree.pending_removes > 0 && tree.pieces > 0, "{tree:?}");

        // Only a merge that is under way moves rows in a checkpoint that brings none.
        store.checkpoint(0, Vec::new()).unwrap();
        assert!(store.activity().pairs_moved_down > 0);
        while store.is_untidy() {
            tidy_a_step(&mut store);
        }

        assert_whole(&store);
    }
}

#[test]
#[ignore = "run it once for each new format version"]
fn write_the_fixture_of_this_format() {
    assert!(!folder(FORMAT_VERSION).exists(), "a fixture is never changed");
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), options()).unwrap();
    (1..40).for_each(|id| store.put_blob(TEXT, id, &text(id)).unwrap());
    let [earlier @ .., [removes, inserts]] = changes();
    for [removes, inserts] in earlier {
        save(&mut store, removes, inserts);
    }
    tidy_a_step(&mut store);
    save(&mut store, removes, inserts);
    copy(&store.saved().unwrap().files(), &folder(FORMAT_VERSION));
}
