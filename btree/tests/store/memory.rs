//! The memory that an operation needs, measured by an allocator that counts for each thread.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use tercet_btree::{Options, Pair, Sizes, Store};

use crate::{TEXT, TREE, list, save};

thread_local! {
    /// The bytes that the thread holds, and the most that it has held.
    static HELD: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count(bytes: isize) {
    let (now, most) = HELD.get();
    HELD.set((now + bytes, most.max(now + bytes)));
}

// SAFETY: every call goes to the system's allocator unchanged, and counting does not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: `pointer` came from `System`, through `alloc`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// The most bytes that `work` holds at once.
fn peak_bytes(work: impl FnOnce()) -> isize {
    HELD.set((0, 0));
    work();
    HELD.get().1
}

const VALUES: u64 = 1_000_000;

/// A store whose one leaf links to a list that takes 16 MB as pairs.
fn with_long_list(dir: &tempfile::TempDir) -> Store {
    let sizes = Sizes { segment_bytes: 1 << 20, level_pairs: usize::MAX, ..Sizes::default() };
    let mut store = Store::open(dir.path(), Options { sizes, ..Options::default() }).unwrap();
    assert_eq!(save(&mut store, vec![], list(1, 0..VALUES)).leaves, 1);
    store
}

#[test]
fn a_change_to_every_piece_of_a_long_list_does_not_hold_the_list() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = with_long_list(&dir);
    let removes = (0..VALUES).step_by(1000).map(|value| Pair::new([1], [value]));
    store.apply_exact(TREE, removes.collect(), vec![]).unwrap();

    let peak = peak_bytes(|| store.checkpoint(1, vec![]).unwrap());

    assert!(peak < 6 << 20, "{peak}");
    store.saved().unwrap().verify().unwrap();
    let kept = (0..VALUES).filter(|value| value % 1000 != 0);
    assert!(store.get(TREE, [1]).map(|value| value.unwrap()[0]).eq(kept));
}

#[test]
fn the_last_pairs_of_a_long_list_are_read_without_the_rest() {
    let dir = tempfile::tempdir().unwrap();
    let store = with_long_list(&dir);
    let mut last = Vec::new();

    let peak =
        peak_bytes(|| last = store.last_pairs(TREE, ..Pair::new([1], [700_000]), 10).unwrap());

    assert!(peak < 200 << 10, "{peak}");
    assert!(last.iter().eq(list(1, 699_990..700_000).iter().rev()));
}

#[test]
fn a_batch_of_blobs_holds_little_more_than_it_is_counted_as() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path(), Options::default()).unwrap();
    HELD.set((0, 0));

    // Just past a size at which their bytes need twice the room.
    store.put_blobs(TEXT, (0..8200).map(|id| (id, [7; 128]))).unwrap();

    let (held, counted) = (HELD.get().0 as usize, store.buffered_bytes());
    assert!(held < counted + counted / 10, "{held} against {counted}");
}
