//! Merges that wait while a tree has few readers.

use rand::prelude::*;
use tercet_btree::{Options, Pair, Snapshot, Store};

use crate::{TREE, pairs, singles, tidy_a_step, tiny};

const ROUNDS: u64 = 40;
const ROWS: u64 = 200;

type Read = fn(&Snapshot);

/// Each kind of read, often enough to outweigh one round's writes.
const READS: [Read; 5] = [
    |trees| _ = [(); 2].map(|()| pairs(trees)),
    |trees| (0..ROWS).for_each(|key| _ = trees.get(TREE, [key]).next()),
    |trees| (0..ROWS).for_each(|key| _ = trees.count(TREE, [key]).unwrap()),
    |trees| _ = trees.first_values(TREE, &Vec::from_iter((0..20 * ROWS).map(|key| [key]))).unwrap(),
    |trees| {
        let mut cursor = trees.iter(TREE);
        for step in 0..ROWS {
            cursor.seek(&Pair::new([u64::MAX / ROWS * step], [0]));
            cursor.next();
        }
    },
];

fn levels(store: &Store) -> usize {
    store.saved().unwrap().survey().unwrap().trees[TREE.name()].levels
}

/// Saves rounds of scattered inserts with `read` before each, and gives the most levels there were.
fn load(lazy_merges: bool, read: Read) -> (tempfile::TempDir, Store, usize) {
    let (dir, mut rng) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
    let mut store = Store::open(dir.path(), Options { lazy_merges, ..tiny() }).unwrap();
    let mut most_levels = 0;
    for round in 0..ROUNDS {
        read(&store);
        store.apply_exact(TREE, vec![], singles((0..ROWS).map(|_| rng.random()))).unwrap();
        store.checkpoint(round, vec![]).unwrap();
        most_levels = most_levels.max(levels(&store));
    }
    (dir, store, most_levels)
}

#[test]
fn an_unread_tree_is_rewritten_far_less_and_its_levels_stay_bounded() {
    let ((_a, eager, _), (_b, lazy, most_levels)) = (load(false, |_| {}), load(true, |_| {}));

    let [eager_rows, lazy_rows] = [&eager, &lazy].map(|store| store.activity().pairs_moved_down);
    assert!((1..eager_rows / 2).contains(&lazy_rows), "{lazy_rows} against {eager_rows}");
    assert!((15..=20).contains(&most_levels), "{most_levels}");
    assert_eq!(pairs(&lazy), pairs(&eager));
}

#[test]
fn a_tree_that_is_read_in_any_way_keeps_few_levels() {
    let (_dir, _, eager) = load(false, |_| {});

    for read in READS {
        // Reads of a single level are not counted, so the second may wait for one checkpoint.
        let (_dir, _, lazy) = load(true, read);
        assert!(lazy <= eager + 1 && eager < 10, "{lazy} against {eager}");
    }
}

#[test]
fn levels_that_have_waited_merge_for_readers_though_the_tree_gets_no_more_writes() {
    let (_dir, mut store, _) = load(true, |_| {});
    let waiting = levels(&store);
    store.checkpoint(ROUNDS, vec![]).unwrap();
    assert!(waiting > 8 && levels(&store) == waiting, "{waiting}");

    let before = pairs(&store);
    (0..10).for_each(|_| store.checkpoint(ROUNDS, vec![]).unwrap());

    assert_eq!((levels(&store), pairs(&store)), (1, before));
}

#[test]
fn without_lazy_merges_reads_alone_begin_no_merge() {
    let (dir, lazy, _) = load(true, |_| {});
    drop(lazy);
    let mut store = Store::open(dir.path(), tiny()).unwrap();

    READS.iter().for_each(|read| read(&store));
    store.checkpoint(ROUNDS, vec![]).unwrap();

    assert_eq!((store.activity().pairs_moved_down, store.is_untidy()), (0, true));
}

#[test]
fn tidying_merges_the_levels_of_a_tree_that_nobody_reads() {
    let (_dir, mut store, _) = load(true, |_| {});

    (0..10).for_each(|_| tidy_a_step(&mut store));

    assert_eq!((levels(&store), store.is_untidy()), (1, false));
}
