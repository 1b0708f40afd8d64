//! Checkpoints, snapshots and the folder, as their lifetimes overlap.

use std::{fs, thread};

use tercet_btree::{Cache, Error, Options, Store};

use crate::{TREE, copy, files, pairs, save, singles, tiny};

#[test]
fn a_second_writer_is_refused_until_the_first_is_dropped() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path(), tiny()).unwrap();
    let snapshot = store.snapshot();

    assert!(matches!(Store::open(dir.path(), tiny()), Err(Error::Locked { .. })));

    drop(store);
    assert!(Store::open(dir.path(), tiny()).unwrap().saved().is_none());
    assert_eq!(snapshot.len(TREE), 0);
}

#[test]
fn a_saved_checkpoint_keeps_its_files_and_a_copy_of_them_opens() {
    let root = tempfile::tempdir().unwrap();
    let mut store = Store::open(&root.path().join("live"), tiny()).unwrap();
    save(&mut store, vec![], singles(0..3000));
    let saved = store.saved().unwrap();
    let saved_files = saved.files();
    save(&mut store, singles(0..3000), singles([5000]));

    copy(&saved_files, &root.path().join("backup"));
    drop(saved);

    assert!(saved_files.len() > 1 && !saved_files.iter().any(|file| file.exists()));
    let backup = Store::open(&root.path().join("backup"), tiny()).unwrap();
    assert_eq!(pairs(&backup), singles(0..3000));
}

#[test]
fn handles_of_a_replaced_store_keep_reading_and_leave_the_new_one_alone() {
    let root = tempfile::tempdir().unwrap();
    let (live, incoming) = (root.path().join("live"), root.path().join("incoming"));
    let options = Options { cache: Cache::new(1 << 20), ..tiny() };
    save(&mut Store::open(&incoming, options.clone()).unwrap(), vec![], singles(7..9));
    let mut store = Store::open(&live, options.clone()).unwrap();
    save(&mut store, vec![], singles(0..5));
    let old = store.snapshot();
    assert_eq!(pairs(&old), singles(0..5));
    save(&mut store, singles(0..5), vec![]);
    let unwritten = store.begin_checkpoint(9, vec![]);

    drop(store);
    fs::remove_dir_all(&live).unwrap();
    fs::rename(&incoming, &live).unwrap();
    let store = Store::open(&live, options).unwrap();

    assert_eq!((pairs(&old), pairs(&store)), (singles(0..5), singles(7..9)));
    drop(old);
    assert!(matches!(unwritten.write(), Err(Error::StaleCheckpoint { .. })));
    assert_eq!(files(&live), store.saved().unwrap().files());
}

#[test]
fn a_later_checkpoint_supersedes_an_unfinished_one() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    store.insert(TREE, [1], [1]).unwrap();
    let written = store.begin_checkpoint(1, vec![]).write().unwrap();
    store.insert(TREE, [2], [2]).unwrap();
    let unwritten = store.begin_checkpoint(2, vec![]);
    assert_eq!(store.buffered_bytes(), 0);

    store.checkpoint(3, vec![]).unwrap();

    assert!(matches!(unwritten.write(), Err(Error::StaleCheckpoint { .. })));
    assert!(matches!(store.finish_checkpoint(written), Err(Error::StaleCheckpoint { .. })));
    assert_eq!(files(dir.path()), store.saved().unwrap().files());
    drop(store);
    let store = Store::open(dir.path(), tiny()).unwrap();
    assert_eq!((store.saved().unwrap().applied_index(), pairs(&store)), (3, singles(1..3)));
}

#[test]
fn a_tree_cleared_during_a_checkpoint_stays_cleared() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    store.apply(TREE, vec![], singles(0..100)).unwrap();
    let checkpoint = store.begin_checkpoint(1, vec![]);

    store.bulk_build(TREE, singles([7])).unwrap();
    store.finish_checkpoint(checkpoint.write().unwrap()).unwrap();

    assert_eq!(pairs(&store), singles([7]));
    assert_eq!(save(&mut store, vec![], vec![]).pairs, 1);
}

#[test]
fn readers_and_checkpoints_of_several_stores_run_on_other_threads() {
    let options = Options { cache: Cache::new(400 << 10), ..tiny() };
    let run = || {
        let dir = tempfile::tempdir().unwrap();
        let mut store = Store::open(dir.path(), options.clone()).unwrap();
        for end in (0..2000).step_by(100) {
            let (cursor, checkpoint) = (store.iter(TREE), store.begin_checkpoint(end, vec![]));
            let writer = thread::spawn(|| checkpoint.write().unwrap());
            let reader = thread::spawn(|| cursor.map(Result::unwrap).collect::<Vec<_>>());
            store.apply_exact(TREE, vec![], singles(end..end + 100)).unwrap();
            store.finish_checkpoint(writer.join().unwrap()).unwrap();
            assert_eq!(reader.join().unwrap(), singles(0..end));
        }
    };
    thread::scope(|scope| (0..3).for_each(|_| drop(scope.spawn(run))));
    assert!((1..=400 << 10).contains(&options.cache.used_bytes()));
}
