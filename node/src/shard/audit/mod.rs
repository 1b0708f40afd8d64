//! Checks that a shard's trees agree with each other, and hashes them.
//!
//! Every check holds after every log entry. What a chore has half done is left out until it is whole,
//! and is covered meanwhile by the hash alone.

mod extra;
mod pairs;
mod terms;
mod triples;

use tercet_btree::{Blobs, Tree};
use tercet_proto::internal::ShardState;
use tercet_proto::internal::chore::Task;

use super::dictionary::{IDS, TEXT};
use super::extra::{ABSORBED_JOURNAL, BLOB_IDS, BLOBS, ENTRIES};
use super::index::{Index, LOG};
use super::ledger::DOOMED;
use super::pairs::{CURRENT, HISTORY, JOURNAL, METADATA, METADATA_IDS, RETIRED};
use super::purge::ORPHANS;
use super::rulebook::{Rulebook, Seat};
use super::statistics::{self, COUNTS, SKETCHES};
use crate::digest::{Digest, Pass, Tally};
use crate::error::StateResult;
use crate::inspection::Audit;

struct Auditor<'a> {
    pass: Pass<'a>,
    state: &'a ShardState,
    book: Rulebook,
}

pub(super) fn audit(pass: Pass<'_>, seat: Seat, state: &ShardState) -> StateResult<Audit> {
    let auditor = Auditor { pass, state, book: Rulebook::new(pass.trees, seat, state)? };
    auditor.check_triples()?;
    auditor.check_terms()?;
    auditor.check_pairs()?;
    auditor.check_extra()?;
    Ok(Audit { tx: state.through, hash: hash(pass, state)? })
}

pub(super) fn hash(pass: Pass<'_>, state: &ShardState) -> StateResult<u128> {
    let mut digest = Digest::new(pass, state);
    for index in Index::ALL {
        digest.tree(index.current())?;
        digest.tree(index.history())?;
    }
    digest.tree(LOG)?;
    digest.tree(DOOMED)?;
    digest.tree(ORPHANS)?;
    digest.tree(IDS)?;
    digest.tree(COUNTS)?;
    digest.tree(CURRENT)?;
    digest.tree(HISTORY)?;
    digest.tree(RETIRED)?;
    digest.tree(JOURNAL)?;
    digest.tree(METADATA_IDS)?;
    digest.tree(ENTRIES)?;
    digest.tree(BLOB_IDS)?;
    digest.tree(ABSORBED_JOURNAL)?;
    digest.blobs(TEXT, 0..state.next_term_id)?;
    digest.blobs(SKETCHES, statistics::stored(pass.trees)?.into_iter())?;
    digest.blobs(METADATA, 0..state.next_blob_id)?;
    digest.blobs(BLOBS, 0..state.next_blob_id)?;
    Ok(digest.finish())
}

impl Auditor<'_> {
    fn tasks(&self) -> impl Iterator<Item = Task> {
        self.state.chores.iter().filter_map(|chore| chore.task)
    }

    /// Each id in `references` has a blob, and each blob is referred to once.
    fn check_blobs<const K: usize>(&self, references: Tree<K, 1>, blobs: Blobs) -> StateResult<()> {
        let mut stored = Tally::default();
        self.pass.each_blob(blobs, 0..self.state.next_blob_id, |id, _| stored.add(&[id]))?;
        let referred = self.pass.tally(references, |tally, pair| tally.add(&pair.value))?;
        referred.expect(stored, [references.name(), blobs.name()])
    }
}
