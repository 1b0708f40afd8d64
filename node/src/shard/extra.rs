//! Kinds' extra indexes: where they are stored, and how writes reach them.

use std::ops::RangeInclusive;

use tercet_btree::{Blobs, Pair, Tree};
use tercet_kinds::{Edition, Entry, Fact, IndexKey, IndexWriter, KindError, Rule};
use tercet_model::{Batch, Key, Operation, TermRef, Triple, TxId};

use super::dictionary::{self, TermId};
use super::index::{Version, Walk};
use super::ledger::Ledger;
use crate::error::{StateError, StateResult};

/// (index, key) to (subject, object, the transaction that asserted the triple).
pub(super) const ENTRIES: Tree<4, 3> = Tree::new("extra");
/// (index, key) to the id of its blob.
pub(super) const BLOB_IDS: Tree<4, 1> = Tree::new("extra_blob_ids");
pub(super) const BLOBS: Blobs = Blobs::new("extra_blobs");

/// Transaction to (index, key): what was absorbed while a move is being copied.
pub(super) const ABSORBED_JOURNAL: Tree<1, 4> = Tree::new("extra_journal");

const MAX_MISFITS: usize = 5;

pub(super) fn stored_key(index: u64, [a, b, c]: IndexKey) -> [u64; 4] {
    [index, a, b, c]
}

pub(super) fn stored(index: u64, entry: Entry, asserted: u64) -> Pair<4, 3> {
    Pair::new(stored_key(index, entry.key), [entry.subject, entry.object, asserted])
}

pub(super) fn stored_range(
    index: u64,
    range: &RangeInclusive<Entry>,
) -> RangeInclusive<Pair<4, 3>> {
    stored(index, *range.start(), 0)..=stored(index, *range.end(), u64::MAX)
}

pub(super) fn entry_of(pair: &Pair<4, 3>) -> Entry {
    let Pair { key: [_, a, b, c], value: [subject, object, _] } = *pair;
    Entry { key: [a, b, c], subject, object }
}

/// Every key of one index.
pub(super) fn whole(index: u64) -> RangeInclusive<[u64; 4]> {
    stored_key(index, [0; 3])..=stored_key(index, [u64::MAX; 3])
}

/// Spells out the first of the versions, as many as fit in a page.
pub(super) fn spell(trees: &tercet_btree::Snapshot, versions: &[Version]) -> StateResult<Batch> {
    let triples: Vec<_> = versions.iter().take(8192).map(|version| version.item).collect();
    dictionary::spell(trees, &triples)
}

pub(super) fn facts<'a>(versions: &[Version], spelt: &'a Batch) -> Vec<Fact<'a>> {
    let fact = |(version, terms): (&Version, Triple<TermRef<'a>>)| Fact {
        subject: version.item.subject,
        object: version.item.object,
        subject_term: terms.subject,
        object_term: terms.object,
        slot: 0,
        asserted: TxId(version.asserted),
    };
    versions.iter().zip(spelt.iter()).map(fact).collect()
}

impl Ledger<'_> {
    /// Tells each kind of the current versions that its predicate gains or loses.
    pub fn index_kinds(&mut self, operation: Operation, versions: &[Version]) -> StateResult<()> {
        let book = self.book;
        for (predicate, versions) in self.by_registered_predicate(versions) {
            let Some(registered) = book.predicate(predicate) else { continue };
            self.index_edition(&registered.active, false, operation, &versions)?;
            if let Some(pending) = registered.new_index() {
                self.index_edition(pending, operation == Operation::Assert, operation, &versions)?;
            }
        }
        Ok(())
    }

    /// The current versions of registered predicates, by ascending predicate.
    pub fn by_registered_predicate(&self, versions: &[Version]) -> Vec<(TermId, Vec<Version>)> {
        let predicate = |version: &Version| version.item.predicate;
        let wanted = |version: &&Version| {
            self.book.predicate(predicate(version)).is_some() && version.is_current()
        };
        let mut registered: Vec<_> = versions.iter().filter(wanted).copied().collect();
        registered.sort_by_key(predicate);
        let runs = registered.chunk_by(|a, b| predicate(a) == predicate(b));
        runs.map(|run| (predicate(&run[0]), run.to_vec())).collect()
    }

    /// With `vet`, triples that the edition could not hold are noted, which will refuse it.
    pub fn index_edition(
        &mut self,
        edition: &Edition,
        vet: bool,
        operation: Operation,
        mut versions: &[Version],
    ) -> StateResult<()> {
        while !versions.is_empty() && edition.kind.has_index() {
            let spelt = spell(self.store, versions)?;
            let these;
            (these, versions) = versions.split_at(spelt.len());
            if vet {
                self.vet(edition, these, &spelt)?;
            }
            self.write_index(edition, operation, &facts(these, &spelt))?;
        }
        Ok(())
    }

    fn vet(&mut self, edition: &Edition, versions: &[Version], spelt: &Batch) -> StateResult<()> {
        for (version, Triple { subject, predicate, object }) in versions.iter().zip(spelt.iter()) {
            if self.state.misfits.len() == MAX_MISFITS {
                break;
            }
            let refusal = edition.kind.check(object).err().map(|refusal| refusal.0);
            if let Some(cause) =
                refusal.or(self.breaks(edition.kind.rule(), version)?.map(String::from))
            {
                let kind = edition.name();
                self.state.misfits.push(format!(
                    "{subject:.80} {predicate:.80} {object:.80} is no {kind}: {cause}"
                ));
            }
        }
        Ok(())
    }

    /// Adds triples to the indexes of kinds that keep nothing else.
    pub fn absorb(&mut self, triples: &Batch, tx: u64) -> StateResult<()> {
        let cids = triples.terms().cids();
        let mut rows = triples.rows().to_vec();
        rows.sort_by_key(|row| row[1]);
        for run in rows.chunk_by(|a, b| a[1] == b[1]) {
            let predicate = cids[run[0][1] as usize];
            let unknown =
                || StateError::Inconsistent(format!("{predicate:?} absorbs but is not registered"));
            let registered = self.book.registry.get(&predicate).ok_or_else(unknown)?;
            let fact = |&[subject, _, object]: &[u32; 3]| Fact {
                subject: 0,
                object: 0,
                subject_term: triples.terms().get(subject),
                object_term: triples.terms().get(object),
                slot: Key::Composite(cids[subject as usize], predicate).slot(),
                asserted: TxId(tx),
            };
            self.write_index(
                &registered.active,
                Operation::Assert,
                &run.iter().map(fact).collect::<Vec<_>>(),
            )?;
            self.note_change(Operation::Assert, tx);
        }
        self.spend(rows.len());
        Ok(())
    }

    fn write_index(
        &mut self,
        edition: &Edition,
        operation: Operation,
        facts: &[Fact<'_>],
    ) -> StateResult<()> {
        let (store, next_blob_id) = (&mut *self.store, &mut self.state.next_blob_id);
        let mut writer =
            Writer { store, next_blob_id, index: edition.index, changes: Default::default() };
        edition.kind.write(&mut writer, operation, facts)?;
        let [removes, inserts] = writer.changes;
        self.spend((removes.len() + inserts.len()).saturating_sub(facts.len()));
        if edition.kind.rule() == Rule::Absorb && self.book.copying().is_some() {
            let journal = inserts.iter().map(|entry| Pair::new([entry.value[2]], entry.key));
            self.change(ABSORBED_JOURNAL, Vec::new(), journal.collect(), false)?;
        }
        self.change(ENTRIES, removes, inserts, false)
    }

    /// Cuts a walk short after a page of text to index, since one triple may have thousands of keys.
    pub fn shorten(&self, walk: &mut Walk<Triple<TermId>>) -> StateResult<()> {
        let is_indexed = |version: &&Version| {
            let registered =
                self.book.predicate(version.item.predicate).filter(|_| version.is_current());
            registered.is_some_and(|one| one.editions().any(|edition| edition.kind.has_index()))
        };
        let indexed: Vec<_> = walk.versions.iter().filter(is_indexed).copied().collect();
        let fitting = spell(self.store, &indexed)?.len();
        if fitting < indexed.len() {
            let last = indexed[fitting - 1].item;
            let kept = walk
                .versions
                .iter()
                .rposition(|version| version.item == last)
                .map_or(0, |at| at + 1);
            walk.seen = walk.seen.saturating_sub(walk.versions.len() - kept);
            walk.versions.truncate(kept);
            walk.stopped_at = Some(last);
        }
        Ok(())
    }

    /// Removes some of an index that nothing uses, and says whether it is all gone.
    pub fn drop_index(&mut self, index: u64) -> StateResult<bool> {
        let entries = self.store.key_range(ENTRIES, whole(index)).take(self.allowance());
        let entries = entries.collect::<Result<Vec<_>, _>>()?;
        let blobs = self.store.key_range(BLOB_IDS, whole(index)).take(self.allowance());
        let blobs = blobs.collect::<Result<Vec<_>, _>>()?;
        let done = entries.len().max(blobs.len()) < self.allowance();
        self.spend(entries.len() + blobs.len());
        blobs.iter().try_for_each(|blob| self.store.remove_blob(BLOBS, blob.value[0]))?;
        self.change(BLOB_IDS, blobs, Vec::new(), true)?;
        self.change(ENTRIES, entries, Vec::new(), true)?;
        Ok(done)
    }
}

struct Writer<'a> {
    store: &'a mut tercet_btree::Store,
    next_blob_id: &'a mut u64,
    index: u64,
    /// The removes, then the inserts.
    changes: [Vec<Pair<4, 3>>; 2],
}

pub(super) fn storage(error: tercet_btree::Error) -> KindError {
    StateError::from(error).into()
}

impl Writer<'_> {
    fn blob_id(&self, key: IndexKey) -> Result<Option<[u64; 1]>, KindError> {
        self.store.get(BLOB_IDS, stored_key(self.index, key)).next().transpose().map_err(storage)
    }
}

impl IndexWriter for Writer<'_> {
    fn change(&mut self, operation: Operation, entry: Entry, asserted: TxId) {
        self.changes[usize::from(operation == Operation::Assert)]
            .push(stored(self.index, entry, asserted.0));
    }

    fn count(&self, range: RangeInclusive<Entry>) -> Result<u64, KindError> {
        self.store.count_range(ENTRIES, stored_range(self.index, &range)).map_err(storage)
    }

    fn blob(&self, key: IndexKey) -> Result<Option<Vec<u8>>, KindError> {
        self.blob_id(key)?.map_or(Ok(None), |[id]| self.store.blob(BLOBS, id)).map_err(storage)
    }

    fn set_blob(&mut self, key: IndexKey, blob: Option<&[u8]>) -> Result<(), KindError> {
        let (old, key) = (self.blob_id(key)?, stored_key(self.index, key));
        match (old, blob) {
            (None, None) => Ok(()),
            (Some([id]), Some(blob)) => self.store.put_blob(BLOBS, id, blob),
            (Some([id]), None) => self
                .store
                .remove(BLOB_IDS, key, [id])
                .and_then(|_| self.store.remove_blob(BLOBS, id)),
            (None, Some(blob)) => {
                let id = std::mem::replace(self.next_blob_id, *self.next_blob_id + 1);
                self.store
                    .insert(BLOB_IDS, key, [id])
                    .and_then(|_| self.store.put_blob(BLOBS, id, blob))
            }
        }
        .map_err(storage)
    }
}
