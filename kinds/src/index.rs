//! What a shard offers a kind: one predicate's extra index, and a little of its triples.
//!
//! An index is a sorted set of entries, and a map from keys to blobs. The shard keeps it in its
//! trees, and takes care of snapshots, replication and moves.

use std::ops::RangeInclusive;

use tercet_model::{Operation, TermRef, TxId};

use crate::KindError;

/// A term's number in one shard.
pub type Id = u64;

/// Three words whose meaning is the kind's own.
pub type IndexKey = [u64; 3];

/// One entry of an index. Entries sort by key, then subject, then object.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Entry {
    /// The key.
    pub key: IndexKey,
    /// The subject of the triple that it stands for; 0 under [`crate::Rule::Absorb`].
    pub subject: Id,
    /// Its object; 0 under [`crate::Rule::Absorb`].
    pub object: Id,
}

impl Entry {
    /// Every entry with a key in this range.
    pub fn with_keys(keys: RangeInclusive<IndexKey>) -> RangeInclusive<Self> {
        let (first, last) = keys.into_inner();
        Self { key: first, subject: 0, object: 0 }..=Self {
            key: last,
            subject: Id::MAX,
            object: Id::MAX,
        }
    }
}

/// A triple of the predicate.
#[derive(Debug, Clone, Copy)]
pub struct Fact<'a> {
    /// The subject's id; 0 under [`crate::Rule::Absorb`], which stores no terms.
    pub subject: Id,
    /// The object's id; likewise.
    pub object: Id,
    /// The subject.
    pub subject_term: TermRef<'a>,
    /// The object.
    pub object_term: TermRef<'a>,
    /// The placement slot of the subject and predicate. It is set only under `Absorb`.
    pub slot: u16,
    /// The transaction that asserted it.
    pub asserted: TxId,
}

/// The order in which entries are read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// From the least.
    Ascending,
    /// From the greatest.
    Descending,
}

/// One predicate's index, as it is being written.
pub trait IndexWriter {
    /// Adds or removes an entry. This is cheap, and takes effect only after [`crate::Kind::write`].
    fn change(&mut self, operation: Operation, entry: Entry, asserted: TxId);
    /// How many entries are in a range, not counting changes that have yet to take effect.
    fn count(&self, range: RangeInclusive<Entry>) -> Result<u64, KindError>;
    /// The blob under a key.
    fn blob(&self, key: IndexKey) -> Result<Option<Vec<u8>>, KindError>;
    /// Replaces or removes the blob under a key, at once.
    fn set_blob(&mut self, key: IndexKey, blob: Option<&[u8]>) -> Result<(), KindError>;
}

/// One predicate's index and triples on one shard, as of the transaction that is being read.
pub trait IndexReader {
    /// The first `limit` entries of a range in this direction. Fewer means that there are no more.
    fn entries(
        &self,
        range: RangeInclusive<Entry>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Entry>, KindError>;

    /// How many entries are in a range. It is exact, and for a current read takes logarithmic time.
    fn count(&self, range: RangeInclusive<Entry>) -> Result<u64, KindError>;

    /// Whether blobs describe this snapshot. They have no history, so if not, use `triples`.
    fn has_blobs(&self) -> bool;

    /// Calls `visit` with each blob in a range of keys, in order, until it returns false.
    #[expect(clippy::type_complexity, reason = "an alias would only hide the signature")]
    fn blobs(
        &self,
        keys: RangeInclusive<IndexKey>,
        visit: &mut dyn FnMut(IndexKey, &[u8]) -> Result<bool, KindError>,
    ) -> Result<(), KindError>;

    /// Calls `visit` with the subject and object of each triple, or of each with this object.
    fn triples(&self, object: Option<Id>, visit: &mut dyn FnMut(Id, Id)) -> Result<(), KindError>;

    /// How many triples the predicate has here.
    fn triple_count(&self) -> Result<u64, KindError>;

    /// A term's id, if the shard has the term.
    fn id(&self, term: TermRef<'_>) -> Result<Option<Id>, KindError>;

    /// The placement slot of a subject's values.
    fn slot(&self, subject: TermRef<'_>) -> u16;

    /// Calls `visit` with the spelling of each id. The ids must be ascending and distinct.
    fn terms(&self, ids: &[Id], visit: &mut dyn FnMut(Id, TermRef<'_>)) -> Result<(), KindError>;
}
