//! Snapshots that refuse reads which need the disk, or much work.

use std::fs::File;

use tercet_btree::{Error, Options, Result, Snapshot, Store};

use crate::{TEXT, TREE, files, list, save, singles, tiny};

const EFFORT: usize = 2_000;

type Read = fn(&Snapshot) -> Result<Vec<u64>>;

/// A read of each kind, with its answer.
const READS: [(Read, &[u64]); 6] = [
    (|trees| values(trees, 50), &[50]),
    (
        |trees| trees.value_range(TREE, [200], [7]..[9]).map(|value| Ok(value?[0])).collect(),
        &[7, 8],
    ),
    (|trees| Ok(trees.last_pairs(TREE, .., 1)?[0].value.into()), &[89]),
    (|trees| Ok(vec![trees.count(TREE, [200])?]), &[90]),
    (|trees| Ok(trees.first_values(TREE, &[[3]])?.into_iter().flatten().flatten().collect()), &[3]),
    (|trees| Ok(trees.blob(TEXT, 7)?.into_iter().flatten().map(u64::from).collect()), &[7]),
];

fn values(trees: &Snapshot, key: u64) -> Result<Vec<u64>> {
    trees.get(TREE, [key]).map(|value| Ok(value?[0])).collect()
}

fn is_refused<T>(outcome: Result<T>) -> bool {
    matches!(outcome, Err(Error::NotQuick { .. }))
}

fn empty_store() -> (tempfile::TempDir, Store) {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path(), Options::default()).unwrap();
    (dir, store)
}

/// A store that has all of its content on disk, and none in its cache.
fn cold_store() -> (tempfile::TempDir, Store) {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    store.put_blobs(TEXT, (0..60).map(|id| (id, [id as u8]))).unwrap();
    save(
        &mut store,
        vec![],
        [singles((0..100).filter(|&key| key != 40)), list(200, 0..90)].concat(),
    );
    drop(store);
    let store = Store::open(dir.path(), tiny()).unwrap();
    (dir, store)
}

#[test]
fn a_read_that_needs_the_disk_is_refused_each_time() {
    let (_dir, store) = cold_store();

    for (read, _) in READS.repeat(2) {
        assert!(is_refused(read(&store.quick_only(EFFORT))));
    }
}

#[test]
fn a_refused_read_needs_no_disk_once_it_has_been_made_with_it() {
    for (read, answer) in READS {
        let (dir, store) = cold_store();
        // Enough for every filter on the way to be built.
        (0..100).for_each(|_| assert_eq!(read(&store).unwrap(), answer));

        for file in files(dir.path()) {
            File::create(file).unwrap();
        }

        assert_eq!(read(&store.quick_only(EFFORT)).unwrap(), answer);
    }
}

#[test]
fn a_filter_that_falls_due_is_left_for_an_ordinary_read_to_build() {
    let (_dir, saved) = cold_store();
    saved.iter(TREE).for_each(|pair| _ = pair.unwrap());
    let (_dir, mut buffered) = empty_store();
    buffered.apply(TREE, vec![], singles(100..600)).unwrap();

    for store in [saved, buffered] {
        let refusals = || (0..100).filter(|_| is_refused(values(&store.quick_only(EFFORT), 40)));
        assert!((1..100).contains(&refusals().count()));
        assert_eq!(refusals().count(), 100);
        assert_eq!(values(&store, 40).unwrap(), []);
        assert_eq!(refusals().count(), 0);
    }
}

#[test]
fn long_work_is_refused_even_when_it_is_all_in_memory() {
    let (_dir, mut store) = empty_store();
    save(&mut store, vec![], list(1, 0..20_000));
    store.apply(TREE, list(1, 0..19_999), list(2, 0..20_000)).unwrap();
    store.put_blobs(TEXT, [(1, vec![0; 100_000])]).unwrap();
    let past_removes: Read = |trees| values(trees, 1);
    let many_rows: Read = |trees| values(trees, 2);
    let many_counts: Read = |trees| (0..2_000).map(|key| trees.count(TREE, [9 + key])).collect();
    let long_blob: Read = |trees| trees.blob(TEXT, 1).map(|_| Vec::new());

    for read in [past_removes, many_rows, many_counts, long_blob] {
        let answer = read(&store).unwrap();
        assert!(is_refused(read(&store.quick_only(EFFORT))));
        assert_eq!(read(&store.quick_only(usize::MAX)).unwrap(), answer);
    }
}
