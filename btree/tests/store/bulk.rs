//! Bulk lookups, which read neighbouring leaves together.

use std::fs;
use std::os::unix::fs::FileExt;

use rand::prelude::*;
use tercet_btree::{Cache, Error, Options, Sizes, Store};

use crate::{TREE, files, save, singles, tiny};

const KEYS: u64 = 12_000;

/// Every even key, under branches of more leaves than are read at once.
fn evens(cache: Cache) -> (tempfile::TempDir, Store) {
    let sizes = Sizes { page_entries: 50, segment_bytes: 300 << 10, ..Sizes::TINY };
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), Options { sizes, cache, ..tiny() }).unwrap();
    save(&mut store, vec![], singles((0..KEYS).step_by(2)));
    (dir, store)
}

#[test]
fn keys_are_found_whichever_of_their_leaves_the_cache_has() {
    let mut rng = StdRng::seed_from_u64(1);
    for cache_bytes in [0, 500 << 10, 16 << 20] {
        let (dir, store) = evens(Cache::new(cache_bytes));
        assert!(files(dir.path()).len() > 2);

        for one_in in [1000, 300, 100, 30, 1, 100, 1] {
            let keys = (0..KEYS).filter(|_| rng.random_ratio(1, one_in));
            let keys: Vec<_> = keys.map(|key| [key]).collect();

            let expected = keys.iter().map(|&[key]| (key % 2 == 0).then_some([key]));
            assert!(store.first_values(TREE, &keys).unwrap().into_iter().eq(expected));
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn neighbouring_leaves_are_read_in_few_calls() {
    let calls = || -> u64 {
        let counts = fs::read_to_string("/proc/thread-self/io").unwrap();
        counts.lines().find_map(|line| line.strip_prefix("syscr: ")).unwrap().parse().unwrap()
    };
    let (_dir, store) = evens(Cache::new(0));
    let leaves = store.saved().unwrap().survey().unwrap().trees[TREE.name()].leaves;
    let (keys, before) = (Vec::from_iter((0..KEYS).map(|key| [key])), calls());

    store.first_values(TREE, &keys).unwrap();

    let made = calls() - before;
    assert!(made < leaves / 3, "{made} calls for {leaves} leaves");
}

#[test]
fn a_leaf_that_is_damaged_or_cut_off_among_its_neighbours_is_named() {
    let keys: Vec<_> = (0..KEYS).map(|key| [key]).collect();
    let damages: [fn(fs::File, u64); 2] = [
        |file, middle| file.write_all_at(b"damage", middle).unwrap(),
        |file, middle| file.set_len(middle).unwrap(),
    ];
    for damage in damages {
        let (dir, store) = evens(Cache::new(0));
        let first = files(dir.path()).remove(0);
        damage(fs::File::options().write(true).open(&first).unwrap(), 50_000);

        let found = store.first_values(TREE, &keys);

        assert!(matches!(found, Err(Error::Corrupt { path, .. }) if path == first));
    }
}
