//! A shard in memory, which counts what is read from it.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::RangeInclusive;

use tercet_model::{Cid, Operation, Term, TermRef, TxId};

use crate::{Direction, Entry, Id, IndexKey, IndexReader, IndexWriter, KindError};

#[derive(Default)]
pub struct Shard {
    ids: HashMap<Cid, Id>,
    pub terms: HashMap<Id, Term>,
    pub triples: BTreeSet<(Id, Id)>,
    pub entries: BTreeSet<Entry>,
    pub blobs: BTreeMap<IndexKey, Vec<u8>>,
    pending: Vec<(Operation, Entry)>,
    /// How many ids are left unused after each term's.
    pub id_gap: u64,
    /// Act as a read of the past does.
    pub hides_blobs: bool,
    /// Fail every read of the index.
    pub broken: bool,
    pub entries_read: Cell<usize>,
    pub terms_read: Cell<usize>,
}

impl Shard {
    pub fn intern(&mut self, term: &Term) -> Id {
        let next = 1 + self.ids.len() as u64 * (1 + self.id_gap);
        let id = *self.ids.entry(term.cid()).or_insert(next);
        self.terms.entry(id).or_insert_with(|| term.clone());
        id
    }

    /// Lets the changes of a write take effect.
    pub fn settle(&mut self) {
        for (operation, entry) in self.pending.drain(..) {
            match operation {
                Operation::Assert => self.entries.insert(entry),
                Operation::Retract => self.entries.remove(&entry),
            };
        }
    }

    fn works(&self) -> Result<(), KindError> {
        if self.broken { Err(KindError::Storage("bad checksum".into())) } else { Ok(()) }
    }
}

impl IndexWriter for Shard {
    fn change(&mut self, operation: Operation, entry: Entry, _asserted: TxId) {
        self.pending.push((operation, entry));
    }

    fn count(&self, range: RangeInclusive<Entry>) -> Result<u64, KindError> {
        IndexReader::count(self, range)
    }

    fn blob(&self, key: IndexKey) -> Result<Option<Vec<u8>>, KindError> {
        Ok(self.blobs.get(&key).cloned())
    }

    fn set_blob(&mut self, key: IndexKey, blob: Option<&[u8]>) -> Result<(), KindError> {
        match blob {
            Some(blob) => self.blobs.insert(key, blob.to_vec()),
            None => self.blobs.remove(&key),
        };
        Ok(())
    }
}

impl IndexReader for Shard {
    fn entries(
        &self,
        range: RangeInclusive<Entry>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Entry>, KindError> {
        self.works()?;
        let all = self.entries.range(range).copied();
        let entries: Vec<Entry> = match direction {
            Direction::Ascending => all.take(limit).collect(),
            Direction::Descending => all.rev().take(limit).collect(),
        };
        self.entries_read.update(|read| read + entries.len());
        Ok(entries)
    }

    fn count(&self, range: RangeInclusive<Entry>) -> Result<u64, KindError> {
        self.works().map(|()| self.entries.range(range).count() as u64)
    }

    fn has_blobs(&self) -> bool {
        !self.hides_blobs
    }

    fn blobs(
        &self,
        keys: RangeInclusive<IndexKey>,
        visit: &mut dyn FnMut(IndexKey, &[u8]) -> Result<bool, KindError>,
    ) -> Result<(), KindError> {
        assert!(self.has_blobs());
        self.works()?;
        for (key, blob) in self.blobs.range(keys) {
            if !visit(*key, blob)? {
                break;
            }
        }
        Ok(())
    }

    fn triples(&self, only: Option<Id>, visit: &mut dyn FnMut(Id, Id)) -> Result<(), KindError> {
        // Backwards, because no order is promised.
        for &(subject, object) in self.triples.iter().rev() {
            if only.is_none_or(|only| only == object) {
                visit(subject, object);
            }
        }
        Ok(())
    }

    fn triple_count(&self) -> Result<u64, KindError> {
        Ok(self.triples.len() as u64)
    }

    fn id(&self, term: TermRef<'_>) -> Result<Option<Id>, KindError> {
        Ok(self.ids.get(&term.cid()).copied())
    }

    fn slot(&self, subject: TermRef<'_>) -> u16 {
        // Few slots, so that they fill. The same byte picks the shard.
        subject.cid().0[1].into()
    }

    fn terms(&self, ids: &[Id], visit: &mut dyn FnMut(Id, TermRef<'_>)) -> Result<(), KindError> {
        assert!(ids.is_sorted_by(|a, b| a < b));
        self.terms_read.update(|read| read + ids.len());
        ids.iter().for_each(|id| visit(*id, self.terms[id].as_ref()));
        Ok(())
    }
}
