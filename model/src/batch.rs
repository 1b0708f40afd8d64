//! Many triples over one table of terms.

use std::borrow::Cow;
use std::hash::BuildHasher;

use hashbrown::HashTable;

use crate::syntax::canonical;
use crate::{Cid, TermError, TermRef, Triple};

/// The parts of a packed batch do not fit together.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("malformed packed triples: {0}")]
pub struct BatchError(pub &'static str);

/// A list of terms in one allocation. It holds at most 4 GiB of text.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Terms {
    text: String,
    ends: Vec<u32>,
}

impl Terms {
    /// Cuts `text` into terms of the given lengths in bytes, without checking their spelling.
    pub fn from_parts(text: String, mut lengths: Vec<u32>) -> Result<Self, BatchError> {
        let mut end = 0u32;
        for length in &mut lengths {
            end = (end.checked_add(*length))
                .filter(|&end| text.is_char_boundary(end as usize))
                .ok_or(BatchError("a length ends outside the text or inside a character"))?;
            *length = end;
        }
        if end as usize != text.len() {
            return Err(BatchError("the lengths add up to less than the text"));
        }
        Ok(Self { text, ends: lengths })
    }

    /// The joined text, and each term's length in bytes.
    pub fn into_parts(mut self) -> (String, Vec<u32>) {
        let mut start = 0;
        for end in &mut self.ends {
            *end -= std::mem::replace(&mut start, *end);
        }
        (self.text, self.ends)
    }

    /// Checks every term, and respells those that are not canonical.
    pub fn canonicalize(self) -> Result<Self, TermError> {
        let mut respelt: Option<Self> = None;
        for (index, term) in self.iter().enumerate() {
            let spelling = canonical(term.as_str())?;
            if respelt.is_none() && matches!(spelling, Cow::Owned(_)) {
                respelt = Some(self.iter().take(index).collect());
            }
            if let Some(respelt) = &mut respelt {
                respelt.push(TermRef::trusted(&spelling));
            }
        }
        Ok(respelt.unwrap_or(self))
    }

    /// Appends a term and returns its index.
    pub fn push(&mut self, term: TermRef<'_>) -> u32 {
        self.text.push_str(term.as_str());
        self.ends.push(self.text.len().try_into().expect("a batch holds under 4 GiB of text"));
        self.ends.len() as u32 - 1
    }

    /// The term at `index`, which must be below [`Terms::len`].
    pub fn get(&self, index: u32) -> TermRef<'_> {
        let index = index as usize;
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        TermRef::trusted(&self.text[start as usize..self.ends[index] as usize])
    }

    /// The terms in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = TermRef<'_>> {
        (0..self.ends.len() as u32).map(|index| self.get(index))
    }

    /// Each term's CID. This is faster than asking each term.
    pub fn cids(&self) -> Vec<Cid> {
        let mut cids = Cid::of_all(&Vec::from_iter(self.iter().map(TermRef::content)));
        for (cid, term) in cids.iter_mut().zip(self.iter()) {
            *cid = term.bare_cid().unwrap_or(*cid);
        }
        cids
    }

    /// How many terms there are.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there are no terms.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The size of all the text.
    pub fn text_bytes(&self) -> usize {
        self.text.len()
    }
}

impl<'a> FromIterator<TermRef<'a>> for Terms {
    fn from_iter<I: IntoIterator<Item = TermRef<'a>>>(terms: I) -> Self {
        let mut all = Self::default();
        for term in terms {
            all.push(term);
        }
        all
    }
}

/// A list of triples, each three indexes into a table of terms.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Batch {
    terms: Terms,
    rows: Vec<[u32; 3]>,
}

impl Batch {
    /// Joins a table and rows that index it.
    pub fn from_parts(terms: Terms, rows: Vec<[u32; 3]>) -> Result<Self, BatchError> {
        if rows.as_flattened().iter().any(|&index| index as usize >= terms.len()) {
            return Err(BatchError("an index is past the last term"));
        }
        Ok(Self { terms, rows })
    }

    /// The table and the rows.
    pub fn into_parts(self) -> (Terms, Vec<[u32; 3]>) {
        (self.terms, self.rows)
    }

    /// Checks every term, and respells those that are not canonical.
    pub fn canonicalize(self) -> Result<Self, TermError> {
        Ok(Self { terms: self.terms.canonicalize()?, rows: self.rows })
    }

    /// The table of terms.
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// Each triple's indexes into the table.
    pub fn rows(&self) -> &[[u32; 3]] {
        &self.rows
    }

    /// The triples in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Triple<TermRef<'_>>> {
        (0..self.len()).map(|row| self.get(row))
    }

    /// The triple at `row`, which must be below [`Batch::len`].
    pub fn get(&self, row: usize) -> Triple<TermRef<'_>> {
        self.rows[row].map(|index| self.terms.get(index)).into()
    }

    /// How many triples there are.
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Whether there are no triples.
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Roughly what the batch takes in a message.
    pub fn bytes(&self) -> usize {
        self.terms.text_bytes() + self.terms.len() * 2 + self.rows.len() * 9
    }
}

impl<'a> FromIterator<Triple<TermRef<'a>>> for Batch {
    fn from_iter<I: IntoIterator<Item = Triple<TermRef<'a>>>>(triples: I) -> Self {
        let mut builder = BatchBuilder::default();
        triples.into_iter().for_each(|triple| builder.push(triple));
        builder.take()
    }
}

/// Builds a [`Batch`] that holds each term once.
#[derive(Debug, Default)]
pub struct BatchBuilder {
    batch: Batch,
    /// Each term's hash and index. The hash spares most comparisons, and all rehashing, the text.
    indexes: HashTable<(u32, u32)>,
    hasher: foldhash::fast::RandomState,
}

impl BatchBuilder {
    /// Appends a triple.
    pub fn push(&mut self, triple: Triple<TermRef<'_>>) {
        // Files tend to keep a subject's triples together.
        let last = self.batch.rows.last().map(|row| row[0]);
        let repeated = last.filter(|&subject| self.batch.terms.get(subject) == triple.subject);
        let subject = repeated.unwrap_or_else(|| self.intern(triple.subject));
        let row = [subject, self.intern(triple.predicate), self.intern(triple.object)];
        self.batch.rows.push(row);
    }

    fn intern(&mut self, term: TermRef<'_>) -> u32 {
        let Self { batch: Batch { terms, .. }, indexes, hasher } = self;
        let widen = |hash: u32| u64::from(hash) << 32 | u64::from(hash);
        let hash = hasher.hash_one(term) as u32;
        let entry = indexes.entry(
            widen(hash),
            |&(other, index)| other == hash && terms.get(index) == term,
            |&(hash, _)| widen(hash),
        );
        entry.or_insert_with(|| (hash, terms.push(term))).get().1
    }

    /// The batch so far.
    pub fn batch(&self) -> &Batch {
        &self.batch
    }

    /// Returns the batch and starts an empty one.
    pub fn take(&mut self) -> Batch {
        self.indexes.clear();
        std::mem::take(&mut self.batch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch(rows: &[[&str; 3]]) -> Batch {
        rows.iter().map(|row| row.map(TermRef::trusted).into()).collect()
    }

    #[test]
    fn a_batch_holds_each_term_once_and_survives_packing() {
        let original = batch(&[["a", "p", "é"], ["é", "p", "a"]]);
        let (terms, rows) = original.clone().into_parts();
        let (text, lengths) = terms.into_parts();
        assert_eq!((text.as_str(), lengths.as_slice()), ("apé", &[1, 1, 2][..]));
        assert_eq!(
            Batch::from_parts(Terms::from_parts(text, lengths).unwrap(), rows),
            Ok(original)
        );
    }

    #[test]
    fn parts_that_do_not_fit_are_refused() {
        for lengths in [vec![1], vec![2, 1], vec![1, 3], vec![3, u32::MAX]] {
            assert!(Terms::from_parts("aé".into(), lengths).is_err());
        }
        let terms = Terms::from_parts("aé".into(), vec![1, 2]).unwrap();
        assert!(Batch::from_parts(terms, vec![[0, 1, 2]]).is_err());
    }

    #[test]
    fn canonicalizing_respells_in_place() {
        assert_eq!(batch(&[["a", "x:p", "b"]]).canonicalize(), Ok(batch(&[["a", "<x:p>", "b"]])));
        assert!(batch(&[["a", "p", "\"open"]]).canonicalize().is_err());
    }
}
