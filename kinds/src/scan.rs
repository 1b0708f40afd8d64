//! Reads an index in batches, turns them into pages, and refines entries from their text.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use tercet_model::TermRef;

use crate::error::excerpt;
use crate::{
    Direction, Entry, Hit, Id, IndexKey, IndexReader, KindError, Page, Step, Value, argument,
};

/// The most entries read at once.
const BATCH: usize = 1024;
/// The most entries read at once just after a jump, when the next may be near.
const FIRST_STRIDE: usize = 8;
/// A page ends after reading this many entries, however few of them were hits.
const PAGE_ENTRIES: usize = 65_536;
/// A page ends once its derived values have this many bytes.
pub const PAGE_BYTES: usize = 1 << 20;

/// Gives the least wanted key that is not below a given one.
type Seek<'a> = &'a dyn Fn(IndexKey) -> Option<IndexKey>;

/// The entries in some ranges of keys, as words, that have yet to be read.
pub struct Scan<'a> {
    index: &'a dyn IndexReader,
    /// Ascending, disjoint and not empty.
    ranges: VecDeque<RangeInclusive<[u64; 5]>>,
    direction: Direction,
    seek: Option<Seek<'a>>,
    stride: usize,
    read: usize,
    last: [u64; 5],
}

impl<'a> Scan<'a> {
    /// An ascending scan of ranges that are ascending and disjoint.
    pub fn new(
        index: &'a dyn IndexReader,
        keys: impl IntoIterator<Item = RangeInclusive<IndexKey>>,
    ) -> Self {
        let ranges = keys.into_iter().filter(|keys| !keys.is_empty()).map(Entry::with_keys);
        let ranges = ranges.map(|range| words(range.start())..=words(range.end())).collect();
        let direction = Direction::Ascending;
        Self { index, ranges, direction, seek: None, stride: BATCH, read: 0, last: [0; 5] }
    }

    /// An ascending scan of the keys that `seek` wants, which jumps over the others.
    pub fn seeking(index: &'a dyn IndexReader, seek: Seek<'a>) -> Self {
        let keys = seek([0; 3]).map(|first| first..=[u64::MAX; 3]);
        Self { seek: Some(seek), stride: FIRST_STRIDE, ..Self::new(index, keys) }
    }

    /// Reads from the greatest, if `descending`.
    pub fn descending(self, descending: bool) -> Self {
        Self { direction: if descending { Direction::Descending } else { self.direction }, ..self }
    }

    /// How many entries the ranges have left.
    pub fn count(&self) -> Result<u64, KindError> {
        self.ranges.iter().map(|range| self.index.count(entries(range))).sum()
    }

    /// The last page of a count in which every entry is a hit.
    pub fn count_page(mut self, step: &Step<'_>) -> Result<Page, KindError> {
        self.resume(step)?;
        Ok(Page { unlisted: self.count()?, ..Page::default() })
    }

    /// Calls `visit` with every entry, a batch at a time.
    pub fn each(
        mut self,
        mut visit: impl FnMut(&[Entry]) -> Result<(), KindError>,
    ) -> Result<(), KindError> {
        while !self.ranges.is_empty() {
            visit(&self.take(BATCH)?)?;
        }
        Ok(())
    }

    /// A page of hits in the index's order. `hits` makes them from a batch, each with its entry's
    /// position. It may stop short once their derived values have [`PAGE_BYTES`].
    pub fn page(
        mut self,
        step: &Step<'_>,
        mut hits: impl FnMut(&[Entry]) -> Result<Vec<Hit>, KindError>,
    ) -> Result<Page, KindError> {
        self.resume(step)?;
        let (mut page, mut bytes) = (Page::default(), 0);
        let limit = step.limit.max(1);
        while !self.ranges.is_empty() {
            if self.read >= PAGE_ENTRIES {
                return Ok(Page { next: Some(self.last.into()), ..page });
            }
            if step.count {
                page.unlisted += hits(&self.take(BATCH)?)?.len() as u64;
                continue;
            }
            // As many as are missing, or more where most entries have turned out not to be hits.
            let wanted = (limit - page.hits.len()).max(self.read.saturating_sub(page.hits.len()));
            for hit in hits(&self.take(wanted)?)? {
                if let Some(Value::Derived(value)) = &hit.value {
                    bytes += value.as_str().len();
                }
                page.hits.push(hit);
                if page.hits.len() == limit || bytes >= PAGE_BYTES {
                    page.next = page.hits.last().map(|hit| hit.position.clone());
                    return Ok(page);
                }
            }
        }
        Ok(page)
    }

    fn resume(&mut self, step: &Step<'_>) -> Result<(), KindError> {
        if let Some(position) = argument::after(step)? {
            self.pass(position);
        }
        Ok(())
    }

    /// Up to `limit` more entries. There may be none even though the scan is not over.
    fn take(&mut self, limit: usize) -> Result<Vec<Entry>, KindError> {
        let range = match self.direction {
            Direction::Ascending => self.ranges.front(),
            Direction::Descending => self.ranges.back(),
        };
        let Some(range) = range.cloned() else { return Ok(Vec::new()) };
        let limit = limit.min(self.stride);
        let mut batch = self.index.entries(entries(&range), self.direction, limit)?;
        self.read += batch.len();
        self.pass(match (batch.get(limit - 1), self.direction) {
            (Some(last), _) => words(last),
            (None, Direction::Ascending) => *range.end(),
            (None, Direction::Descending) => *range.start(),
        });
        if let (Some(seek), Some(last)) = (self.seek, batch.last()) {
            match seek(last.key) {
                Some(key) if key == last.key => self.stride = BATCH.min(self.stride * 2),
                Some(key) => {
                    self.keep(Some(words(&Entry { key, subject: 0, object: 0 })..=[u64::MAX; 5]));
                    self.stride = FIRST_STRIDE;
                }
                None => self.keep(None),
            }
            batch.retain(|entry| seek(entry.key) == Some(entry.key));
        }
        Ok(batch)
    }

    /// Leaves behind a position and all that comes before it.
    fn pass(&mut self, position: [u64; 5]) {
        self.last = position;
        self.keep(match self.direction {
            Direction::Ascending => successor(position).map(|first| first..=[u64::MAX; 5]),
            Direction::Descending => predecessor(position).map(|last| [0; 5]..=last),
        });
    }

    fn keep(&mut self, kept: Option<RangeInclusive<[u64; 5]>>) {
        let Some(kept) = kept else { return self.ranges.clear() };
        self.ranges.retain_mut(|range| {
            *range = *range.start().max(kept.start())..=*range.end().min(kept.end());
            !range.is_empty()
        });
    }
}

fn words(&Entry { key: [first, second, third], subject, object }: &Entry) -> [u64; 5] {
    [first, second, third, subject, object]
}

fn entries(range: &RangeInclusive<[u64; 5]>) -> RangeInclusive<Entry> {
    let entry = |&[key @ .., subject, object]: &[u64; 5]| Entry { key, subject, object };
    entry(range.start())..=entry(range.end())
}

/// The words that sort just after these.
pub fn successor<const N: usize>(mut words: [u64; N]) -> Option<[u64; N]> {
    let last = words.iter().rposition(|&word| word < u64::MAX)?;
    words[last] += 1;
    words[last + 1..].fill(0);
    Some(words)
}

/// The words that sort just before these.
pub fn predecessor<const N: usize>(words: [u64; N]) -> Option<[u64; N]> {
    Some(successor(words.map(|word| !word))?.map(|word| !word))
}

/// The hit that shows an entry's triple, at the entry's position and with no rank.
pub fn hit(entry: &Entry) -> Hit {
    Hit {
        position: words(entry).into(),
        subject: Some(entry.subject),
        value: Some(Value::Stored(entry.object)),
        ..Hit::default()
    }
}

/// What `read` makes of each distinct term, in order of id. No text is held meanwhile.
pub fn read_terms<T>(
    index: &dyn IndexReader,
    ids: impl IntoIterator<Item = Id>,
    mut read: impl FnMut(TermRef<'_>) -> Result<T, KindError>,
) -> Result<Readings<T>, KindError> {
    let mut ids: Vec<Id> = ids.into_iter().collect();
    ids.sort_unstable();
    ids.dedup();
    let mut results = Vec::with_capacity(ids.len());
    if !ids.is_empty() {
        index.terms(&ids, &mut |id, term| results.push(read(term).map(|value| (id, value))))?;
    }
    let mut readings = results.into_iter().collect::<Result<Vec<_>, _>>()?;
    readings.sort_unstable_by_key(|reading| reading.0);
    Ok(Readings(readings))
}

/// What was made of some terms.
pub struct Readings<T>(Vec<(Id, T)>);

impl<T> Readings<T> {
    /// The reading of a term that was asked for.
    pub fn get(&self, id: Id) -> Result<&T, KindError> {
        match self.0.binary_search_by_key(&id, |reading| reading.0) {
            Ok(found) => Ok(&self.0[found].1),
            Err(_) => Err(KindError::Corrupt(format!("it names term {id}, which is missing"))),
        }
    }
}

/// The entries whose objects `test` accepts, in order, each with what it made of the object.
pub fn refine<T: Clone>(
    index: &dyn IndexReader,
    entries: &[Entry],
    test: impl FnMut(TermRef<'_>) -> Result<Option<T>, KindError>,
) -> Result<Vec<(Entry, T)>, KindError> {
    let readings = read_terms(index, entries.iter().map(|entry| entry.object), test)?;
    let mut accepted = Vec::new();
    for entry in entries {
        accepted.extend(readings.get(entry.object)?.clone().map(|reading| (*entry, reading)));
    }
    Ok(accepted)
}

/// The error for an indexed object that the kind would not have indexed.
pub fn misfit(object: TermRef<'_>) -> KindError {
    KindError::Corrupt(format!("it holds {}, which does not fit it", excerpt(object.as_str())))
}
