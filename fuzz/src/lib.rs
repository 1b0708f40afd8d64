//! Fuzz targets for the decoders of the WAL, of pages and of snapshots. `make fuzz` runs them.
//!
//! A target must refuse or read any input, with no panic, hang or outsized allocation. An input is a
//! list of `pieces`, from which the target builds real files or messages and gives them good
//! checksums, so that mutations reach the code behind those. Seeds are made by the real writers.
//!
//! - `wal`, `page` and `snapshot` are the targets. `segment` makes and seals the files of the last two.
//! - `allocator` ends the process at an outsized allocation.

// The decoders are reachable only in builds with assertions.
#![cfg(debug_assertions)]
#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod allocator;
mod page;
mod pieces;
mod segment;
mod snapshot;
mod wal;

use std::sync::LazyLock;

use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

/// One thing to fuzz.
pub struct Target {
    /// What `ops/fuzz` calls it.
    pub name: &'static str,
    /// Makes valid inputs.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Decodes an input, and says whether all of it was accepted.
    pub run: fn(&[u8]) -> bool,
}

/// Every target.
pub static TARGETS: [Target; 3] = [
    Target { name: "wal", seeds: wal::seeds, run: wal::run },
    Target { name: "page", seeds: page::seeds, run: page::run },
    Target { name: "snapshot", seeds: snapshot::seeds, run: snapshot::run },
];

/// A folder for one run. In memory if possible, since fsyncs would take most of the time.
fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());
    RUNTIME.block_on(future)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    /// Seeds are accepted. Of their mutations, some get past the checksums and some are refused.
    fn survives_mutations(Target { seeds, run, .. }: &Target) {
        const ROUNDS: u64 = 400;
        let seeds = seeds();
        assert!(seeds.iter().all(|seed| run(seed)));
        let accepted = (0..ROUNDS).filter(|&round| {
            let rng = &mut StdRng::seed_from_u64(round);
            let mut input = seeds.choose(rng).unwrap().clone();
            for _ in 0..rng.random_range(1..4) {
                let at = rng.random_range(0..input.len());
                match rng.random_range(0..8) {
                    0 => drop(input.remove(at)),
                    1 => input.insert(at, rng.random()),
                    _ => input[at] = *[0, 1, 255, rng.random()].choose(rng).unwrap(),
                }
            }
            run(&input)
        });
        let accepted = accepted.count() as u64;
        assert!((ROUNDS / 20..ROUNDS * 19 / 20).contains(&accepted), "{accepted}");
    }

    #[test]
    fn a_mutated_wal_is_recovered_or_refused() {
        survives_mutations(&TARGETS[0]);
    }

    #[test]
    fn mutated_pages_are_read_or_refused() {
        survives_mutations(&TARGETS[1]);
    }

    #[test]
    fn a_mutated_snapshot_is_read_or_refused() {
        survives_mutations(&TARGETS[2]);
    }
}
