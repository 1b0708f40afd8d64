//! Lets a resumed load skip what was committed, and notice if that has changed since.

use std::ops::Range;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use tercet_client::Batch;
use xxhash_rust::xxh3::xxh3_64;

const CHANGED: &str = "the part that was committed has changed, or this is another file\n\
    Going on could mix up blank nodes. Undo the change, or load the file anew without --resume.";

/// The first triples of a file. The digest does not depend on how they were cut into batches.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Prefix {
    pub triples: u64,
    digest: u64,
}

impl Prefix {
    /// Adds a batch, and returns the part of it that comes after `committed`.
    pub fn advance(&mut self, batch: Batch, committed: Self) -> Result<Batch> {
        let hashes = Vec::from_iter(batch.terms().iter().map(|t| xxh3_64(t.as_str().as_bytes())));
        let old = committed.triples.saturating_sub(self.triples).min(batch.len() as u64) as usize;
        self.extend(&batch, &hashes, 0..old);
        ensure!(self.triples != committed.triples || *self == committed, CHANGED);
        self.extend(&batch, &hashes, old..batch.len());
        Ok(if old == 0 { batch } else { batch.iter().skip(old).collect() })
    }

    /// Refuses a whole file that has less than was committed of it.
    pub fn check_end(self, committed: Self) -> Result<()> {
        ensure!(self.triples >= committed.triples, CHANGED);
        Ok(())
    }

    fn extend(&mut self, batch: &Batch, hashes: &[u64], rows: Range<usize>) {
        self.triples += rows.len() as u64;
        for row in &batch.rows()[rows] {
            let [subject, predicate, object] = row.map(|index| hashes[index as usize]);
            let triple = subject ^ predicate.rotate_left(21) ^ object.rotate_left(42);
            self.digest = (self.digest.rotate_left(5) ^ triple).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        }
    }
}
