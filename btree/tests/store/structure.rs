//! What the trees and the folder look like after each kind of change.

use std::fs;

use rand::prelude::*;
use tercet_btree::{Error, Options, Pair, Sizes, Store, Tree};

use crate::{TEXT, TREE, files, list, pairs, save, singles, tidy_a_step, tiny};

#[test]
fn overflow_promotes_before_it_splits_and_a_shrunken_list_moves_back() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();

    let fits = save(&mut store, vec![], list(5, 0..12));
    assert_eq!((fits.leaves, fits.pieces), (1, 0));

    let overflowed = save(&mut store, vec![], singles(10..16));
    assert_eq!((overflowed.leaves, overflowed.listed_values), (1, 12));

    let near_the_threshold = save(&mut store, list(5, 0..7), vec![]);
    assert_eq!(near_the_threshold.listed_values, 5);

    let shrunk = save(&mut store, list(5, 7..9), vec![]);
    assert_eq!((shrunk.pairs, shrunk.pieces), (9, 0));

    let split = save(&mut store, vec![], singles(20..30));
    assert_eq!((split.leaves, split.height, split.pieces), (2, 2, 0));
}

#[test]
fn removes_merge_leaves_and_lower_the_tree() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    let full = save(&mut store, vec![], singles(0..4096));
    assert_eq!((full.leaves, full.height), (256, 3));

    let thinned = save(&mut store, singles((0..4096).filter(|key| key % 512 != 0)), vec![]);

    assert_eq!((thinned.pairs, thinned.leaves, thinned.height), (8, 1, 1));
}

#[test]
fn a_nearly_empty_leaf_merges_or_rebalances_with_its_neighbour() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), Options::default()).unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    let mut all = singles((0..5000).map(|_| rng.random()));
    all.sort();
    let full = save(&mut store, vec![], all.clone());

    // Such pairs take a little under 16 bytes each, so a leaf holds over 500.
    let rebalanced = save(&mut store, all.drain(..450).collect(), vec![]);
    let merged = save(&mut store, all.drain(..250).collect(), vec![]);

    assert_eq!((rebalanced.leaves, merged.leaves), (full.leaves, full.leaves - 1));
    assert_eq!((store.activity().merges, pairs(&store)), (2, all));
}

#[test]
fn changing_one_value_of_a_long_list_writes_little() {
    let dir = tempfile::tempdir().unwrap();
    let sizes = Sizes { level_pairs: usize::MAX, ..Sizes::default() };
    let mut store = Store::open(dir.path(), Options { sizes, ..Options::default() }).unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    let values: Vec<_> = (0..200_000).map(|_| Pair::new([1], [rng.random()])).collect();
    save(&mut store, vec![], values.clone());
    let whole = store.activity().bytes_written;

    let changed = save(&mut store, vec![values[0]], vec![]);

    assert_eq!(changed.listed_values, 199_999);
    assert!(store.activity().bytes_written - whole < whole / 20);
}

#[test]
fn appends_go_to_the_bottom_and_scattered_inserts_do_not_rewrite_it() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    save(&mut store, vec![], singles((0..16_000).map(|key| key * 2)));
    let whole = store.activity().bytes_written;

    let appended = save(&mut store, vec![], singles(40_000..40_100));
    let scattered = save(&mut store, vec![], singles((0..500).map(|key| key * 64 + 1)));

    assert_eq!((appended.levels, scattered.levels), (1, 2));
    assert!(store.activity().bytes_written - whole < whole / 10);
}

#[test]
fn a_small_dense_change_does_not_pull_down_a_heap_of_slow_appends() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    save(&mut store, vec![], singles(0..16_000));
    for start in (16_000..16_600).step_by(3) {
        store.apply(TREE, vec![], singles(start..start + 3)).unwrap();
        store.checkpoint(start, vec![]).unwrap();
    }
    let before = store.activity().pairs_moved_down;

    save(&mut store, vec![], singles(16_600..16_608));

    let moved = store.activity().pairs_moved_down - before;
    assert!(moved < 300, "{moved}");
    assert_eq!(pairs(&store), singles(0..16_608));
}

#[test]
fn scattered_inserts_are_rewritten_few_times_and_in_bounded_steps() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..130 {
        let before = store.activity().pairs_moved_down;

        let tree = save(&mut store, vec![], singles((0..50).map(|_| rng.random())));

        assert!(store.activity().pairs_moved_down - before < 4000 && tree.levels < 12);
    }
    let activity = store.activity();
    assert!(activity.merges_paused > 0 && activity.pairs_moved_down < 4 * 130 * 50, "{activity:?}");
}

#[test]
fn tidying_merges_levels_in_bounded_steps_and_goes_on_after_reopening() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    for (first, step) in [(0, 2), (1, 4), (3, 16)] {
        save(&mut store, vec![], singles((first..8000).step_by(step)));
    }
    let untidy = save(&mut store, singles((0..8000).step_by(400)), vec![]);
    let (before, mut steps) = (pairs(&store), 0);

    while store.is_untidy() {
        tidy_a_step(&mut store);
        steps += 1;
        assert!(store.activity().pairs_moved_down < 1500 && steps < 20, "{:?}", store.activity());
        drop(store);
        store = Store::open(dir.path(), tiny()).unwrap();
        assert_eq!(pairs(&store), before);
    }

    let tidy = store.saved().unwrap().survey().unwrap().trees[TREE.name()];
    assert_eq!((untidy.levels, untidy.pending_removes), (4, 20));
    assert_eq!((tidy.levels, tidy.pending_removes), (1, 0));
    assert!(tidy.live_bytes <= untidy.live_bytes);
}

#[test]
fn tidying_after_every_small_write_seldom_rewrites_the_tree() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    save(&mut store, vec![], singles((0..4000).map(|_| rng.random())));

    for _ in 0..60 {
        let tree = save(&mut store, vec![], singles((0..10).map(|_| rng.random())));
        assert!(tree.levels <= 4, "{tree:?}");
        while store.is_untidy() {
            tidy_a_step(&mut store);
        }
    }

    let moved = store.activity().pairs_moved_down;
    assert!((4000..3 * 4000).contains(&moved), "{moved}");
}

#[test]
fn removes_from_the_head_of_a_queue_meet_their_pairs_at_once() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    save(&mut store, vec![], singles((0..8000).step_by(2)));
    save(&mut store, vec![], singles((1..8000).step_by(20)));
    let (whole, head) = (store.activity().bytes_written, pairs(&store)[..100].to_vec());

    let tree = save(&mut store, head, vec![]);

    assert_eq!((tree.levels, tree.pending_removes, tree.pairs), (2, 0, 4300));
    assert!(store.activity().bytes_written - whole < whole / 10);
}

#[test]
fn scattered_removes_are_pushed_down_to_their_pairs() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    save(&mut store, vec![], singles(0..4000));

    let pending = (0..30)
        .map(|round| save(&mut store, singles((round..4000).step_by(80)), vec![]).pending_removes);

    assert!((50..300).contains(&pending.max().unwrap()));
}

#[test]
fn files_and_disk_use_follow_live_data_over_many_small_checkpoints() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    for round in 0..400 {
        store.apply(TREE, vec![], singles(round * 80..(round + 1) * 80)).unwrap();
        store.put_blob(TEXT, round, b"a term").unwrap();
        store.checkpoint(round, vec![0; 5000]).unwrap();
        let (saved, live) = (store.saved().unwrap(), (round + 1) * 6 * 8192);
        assert!(saved.files().len() < 40 + live as usize / (Sizes::TINY.segment_bytes / 2));
        assert!(saved.file_bytes() < 200_000 + live * 3 / 2);
    }
    assert!(store.saved().unwrap().survey().unwrap().blobs["text"].pairs < 200);

    store.clear(TREE).unwrap();
    store.checkpoint(400, vec![]).unwrap();

    assert_eq!(files(dir.path()).len(), 1);
}

#[test]
fn compacting_leaves_no_trace_of_removed_data() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    let on_disk = |needle: &[u8]| {
        let holds = |bytes: Vec<u8>| bytes.windows(needle.len()).any(|window| window == needle);
        files(dir.path()).iter().any(|file| holds(fs::read(file).unwrap()))
    };
    // The least key of a page is stored whole, as the base of its column.
    let (key, text) = (0x1122_3344_5566_7788_u64, b"Qx7#kPz!2mW");
    store.put_blob(TEXT, 1, text).unwrap();
    store.put_blob(TEXT, 2, b"kept").unwrap();
    save(&mut store, vec![], singles(key..key + 2000));
    store.remove_blob(TEXT, 1).unwrap();
    save(&mut store, singles([key]), vec![]);
    assert!(on_disk(text) && on_disk(&key.to_le_bytes()));

    let done = store.begin_checkpoint(0, vec![]).compacting().write().unwrap();
    store.finish_checkpoint(done).unwrap();

    assert!(!on_disk(text) && !on_disk(&key.to_le_bytes()));
    assert_eq!(pairs(&store), singles(key + 1..key + 2000));
    assert_eq!(store.blob(TEXT, 2).unwrap().unwrap(), b"kept");
}

#[test]
fn blobs_from_nothing_to_many_megabytes_survive_reopening() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    let mut noise = vec![0; 2 << 20];
    StdRng::seed_from_u64(1).fill(&mut noise[..]);
    let blobs = [vec![], vec![0; 20 << 20], noise, vec![7]];
    (0..).zip(&blobs).for_each(|(id, blob)| store.put_blob(TEXT, id, blob).unwrap());
    store.checkpoint(1, vec![]).unwrap();
    drop(store);

    let store = Store::open(dir.path(), tiny()).unwrap();

    assert!((0..).zip(blobs).all(|(id, blob)| store.blob(TEXT, id).unwrap() == Some(blob)));
}

#[test]
fn a_tree_named_with_other_widths_is_refused() {
    const WIDER: Tree<2, 1> = Tree::new(TREE.name());
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    save(&mut store, vec![], singles([1]));

    let errors = [
        store.apply_exact(WIDER, vec![], vec![Pair::MIN]).unwrap_err(),
        store.clear(WIDER).unwrap_err(),
        store.iter(WIDER).next().unwrap().unwrap_err(),
        store.count(WIDER, [0, 0]).unwrap_err(),
        store.last_pairs(WIDER, .., 1).unwrap_err(),
        store.first_values(WIDER, &[[0, 0]]).unwrap_err(),
    ];

    assert!(
        errors.iter().all(|error| matches!(error, Error::WidthMismatch { stored: (1, 1), .. }))
    );
}

#[test]
fn inexact_batches_leave_the_structure_sound() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), tiny()).unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    let mut batch = |count| -> Vec<_> {
        (0..count)
            .map(|_| Pair::new([rng.random_range(0..200)], [rng.random_range(0..20)]))
            .collect()
    };
    save(&mut store, vec![], batch(3000));
    for round in 0..30 {
        store.apply_exact(TREE, batch(20), batch(20)).unwrap();
        store.checkpoint(round, vec![]).unwrap();
        store.saved().unwrap().verify().unwrap();
        assert!(pairs(&store).is_sorted_by(|a, b| a < b));
    }
}
