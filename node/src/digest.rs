//! Hashes whole trees in constant memory, to compare replicas and to compare indexes.

use prost::Message;
use tercet_btree::{Blobs, Pair, Snapshot, Tree};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_128};

use crate::error::{StateError, StateResult};

/// How many entries are read between looks at whether the caller has left.
const STRIDE: usize = 4096;

/// A multiset of rows, reduced to the sum of their hashes. The order of adding does not matter, so
/// two trees that sort the same facts in two ways can be compared in one pass over each.
#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub(crate) struct Tally {
    rows: u64,
    sum: u128,
}

impl Tally {
    pub fn add(&mut self, row: &[u64]) {
        self.add_times(row, 1);
    }

    pub fn add_pair<const K: usize, const V: usize>(&mut self, pair: &Pair<K, V>) {
        self.add_hash(hash_words(pair.key.iter().chain(&pair.value)), 1);
    }

    pub fn add_times(&mut self, row: &[u64], times: u64) {
        self.add_hash(hash_words(row.iter()), times);
    }

    fn add_hash(&mut self, hash: u128, times: u64) {
        self.rows = self.rows.wrapping_add(times);
        self.sum = self.sum.wrapping_add(hash.wrapping_mul(times.into()));
    }

    /// Fails unless `other` holds the same rows. `names` says what the two are.
    pub fn expect(self, other: Self, [name, other_name]: [&str; 2]) -> StateResult<()> {
        require(self == other, || {
            format!("{name} ({} entries) against {other_name} ({})", self.rows, other.rows)
        })
    }
}

/// A row has at most 16 words, as a tree's pairs do.
fn hash_words<'a>(words: impl Iterator<Item = &'a u64>) -> u128 {
    let mut bytes = [[0; 8]; 16];
    let length = bytes.iter_mut().zip(words).map(|(to, word)| *to = word.to_le_bytes()).count();
    xxh3_128(bytes[..length].as_flattened())
}

pub(crate) fn require(holds: bool, otherwise: impl FnOnce() -> String) -> StateResult<()> {
    if holds { Ok(()) } else { Err(StateError::Inconsistent(otherwise())) }
}

/// Long reads of one snapshot, which end early if nobody waits for them any more.
#[derive(Clone, Copy)]
pub(crate) struct Pass<'a> {
    pub trees: &'a Snapshot,
    pub abandoned: &'a CancellationToken,
}

impl Pass<'_> {
    pub fn go_on(self) -> StateResult<()> {
        if self.abandoned.is_cancelled() {
            return Err(Status::cancelled("the caller has left").into());
        }
        Ok(())
    }

    pub fn each<const K: usize, const V: usize>(
        self,
        tree: Tree<K, V>,
        mut visit: impl FnMut(Pair<K, V>) -> StateResult<()>,
    ) -> StateResult<()> {
        for (count, pair) in self.trees.iter(tree).enumerate() {
            if count % STRIDE == 0 {
                self.go_on()?;
            }
            visit(pair?)?;
        }
        Ok(())
    }

    /// What `add` makes of all of a tree's pairs.
    pub fn tally<const K: usize, const V: usize>(
        self,
        tree: Tree<K, V>,
        mut add: impl FnMut(&mut Tally, Pair<K, V>),
    ) -> StateResult<Tally> {
        let mut tally = Tally::default();
        self.each(tree, |pair| {
            add(&mut tally, pair);
            Ok(())
        })?;
        Ok(tally)
    }

    /// Calls `visit` with the ids, a few at a time.
    pub fn each_stride(
        self,
        mut ids: impl Iterator<Item = u64>,
        mut visit: impl FnMut(&[u64]) -> StateResult<()>,
    ) -> StateResult<()> {
        loop {
            self.go_on()?;
            match &Vec::from_iter(ids.by_ref().take(STRIDE))[..] {
                [] => return Ok(()),
                some => visit(some)?,
            }
        }
    }

    /// Calls `visit` with each of the ascending `ids` that has a blob.
    pub fn each_blob(
        self,
        blobs: Blobs,
        ids: impl Iterator<Item = u64>,
        mut visit: impl FnMut(u64, &[u8]),
    ) -> StateResult<()> {
        self.each_stride(ids, |ids| {
            let present = |id, blob: Option<&[u8]>| blob.into_iter().for_each(|b| visit(id, b));
            Ok(self.trees.for_each_blob(blobs, ids, present)?)
        })
    }
}

/// The hash of a replica's content. How that lies in buffers, pages and segments has no part in it.
pub(crate) struct Digest<'a> {
    pass: Pass<'a>,
    hasher: Xxh3Default,
}

impl<'a> Digest<'a> {
    pub fn new(pass: Pass<'a>, state: &impl Message) -> Self {
        let mut hasher = Xxh3Default::new();
        hasher.update(&state.encode_length_delimited_to_vec());
        Self { pass, hasher }
    }

    pub fn tree<const K: usize, const V: usize>(&mut self, tree: Tree<K, V>) -> StateResult<()> {
        let tally = self.pass.tally(tree, |tally, pair| tally.add_pair(&pair))?;
        self.hasher.update(&tally.sum.to_le_bytes());
        Ok(())
    }

    pub fn blobs(&mut self, blobs: Blobs, ids: impl Iterator<Item = u64>) -> StateResult<()> {
        self.hasher.update(blobs.name().as_bytes());
        self.pass.each_blob(blobs, ids, |id, blob| {
            self.hasher.update([id, blob.len() as u64].map(u64::to_le_bytes).as_flattened());
            self.hasher.update(blob);
        })
    }

    pub fn finish(self) -> u128 {
        self.hasher.digest128()
    }
}
