//! `bitmap`: for each of a few values, the set of subjects that have it.
//!
//! The blob under `[object, subject >> 16, 0]` is a Roaring bitmap, in the portable format, of the
//! low 32 bits of those subjects' ids. So a write rewrites at most 8 KiB for each subject.

use std::collections::BTreeMap;

use roaring::RoaringBitmap;
use tercet_model::{Operation, Term};
use tercet_proto::v1::ValuesSearch;
use tercet_proto::v1::search::Query;

use crate::best::{self, Best};
use crate::{
    Fact, Hit, Id, IndexReader, IndexWriter, Kind, KindError, Page, Plan, Refusal, Step, Value,
    argument, scan,
};

const BLOB_BITS: u32 = 16;
/// A page covers one aligned window of subject ids, whose bitmap has at most 128 KiB.
const WINDOW_BITS: u32 = 20;
/// Without blobs each window costs a pass over the triples, so it is wider: at most 8 MiB.
const WINDOW_BITS_WITHOUT_BLOBS: u32 = 26;
/// The most values that are counted in one pass.
const COUNTED_AT_ONCE: usize = 65_536;
const MAX_VALUES: usize = 10_000;
const QUERIES: &str = "its queries are counts, any_of and all_of";

/// Holds any terms, and suits a predicate with few distinct ones.
pub struct Bitmap;

#[derive(Clone, Copy, PartialEq)]
enum Having {
    Any,
    All,
}

impl Kind for Bitmap {
    fn may_spread(&self) -> bool {
        // All-of needs every value of a subject in one shard.
        false
    }

    fn write(
        &self,
        index: &mut dyn IndexWriter,
        operation: Operation,
        facts: &[Fact<'_>],
    ) -> Result<(), KindError> {
        let mut pairs: Vec<_> = facts.iter().map(|fact| (fact.object, fact.subject)).collect();
        pairs.sort_unstable();
        let key = |&(object, subject): &(Id, Id)| [object, subject >> BLOB_BITS, 0];
        for pairs in pairs.chunk_by(|a, b| key(a) == key(b)) {
            let key = key(&pairs[0]);
            let mut subjects = index.blob(key)?.map_or(Ok(RoaringBitmap::new()), |b| decode(&b))?;
            let changed: RoaringBitmap = pairs.iter().map(|&(_, subject)| subject as u32).collect();
            match operation {
                Operation::Assert => subjects |= changed,
                Operation::Retract => subjects -= changed,
            }
            subjects.optimize();
            let mut blob = Vec::with_capacity(subjects.serialized_size());
            subjects.serialize_into(&mut blob).expect("writing to memory cannot fail");
            index.set_blob(key, (!subjects.is_empty()).then_some(&blob))?;
        }
        Ok(())
    }

    fn plan(&self, query: &Query, _limit: Option<u64>) -> Result<Plan, Refusal> {
        match query {
            Query::Counts(_) => Ok(Plan { combines: true, ..Plan::default() }),
            Query::AnyOf(values) | Query::AllOf(values) => terms(values).map(|_| Plan::default()),
            _ => Err(Refusal::new(QUERIES)),
        }
    }

    fn search(&self, step: &Step<'_>, index: &dyn IndexReader) -> Result<Page, KindError> {
        match step.query {
            Query::Counts(_) => counts(step, index),
            Query::AnyOf(values) => subjects(step, index, Having::Any, &terms(values)?),
            Query::AllOf(values) => subjects(step, index, Having::All, &terms(values)?),
            _ => Err(Refusal::new(QUERIES).into()),
        }
    }
}

fn decode(blob: &[u8]) -> Result<RoaringBitmap, KindError> {
    RoaringBitmap::deserialize_from(blob)
        .map_err(|error| KindError::Corrupt(format!("a bitmap cannot be read: {error}")))
}

fn terms(search: &ValuesSearch) -> Result<Vec<Term>, Refusal> {
    if !(1..=MAX_VALUES).contains(&search.values.len()) {
        return Err(Refusal::new("the query needs 1 to 10,000 values"));
    }
    search.values.iter().map(|value| argument::term(Some(value), "value")).collect()
}

/// Each value with its count. Even a count lists them, because shards share values.
fn counts(step: &Step<'_>, index: &dyn IndexReader) -> Result<Page, KindError> {
    let mut best = Best::new(step)?;
    let mut from = Some(0);
    while let Some(first) = from {
        let counts = count_values(index, first)?;
        let last = counts.keys().next_back().filter(|_| counts.len() == COUNTED_AT_ONCE);
        from = last.and_then(|last| last.checked_add(1));
        let ids = counts.keys().copied();
        let ranks = scan::read_terms(index, ids, |value| Ok(best::rank_of(value.cid())))?;
        for (object, count) in counts {
            let rank = *ranks.get(object)?;
            let (value, count) = (Some(Value::Stored(object)), Some(count));
            best.offer(rank, || Hit { rank: rank.into(), value, count, ..Hit::default() });
        }
    }
    Ok(best.page())
}

/// The counts of the values with the least ids from `first` on.
fn count_values(index: &dyn IndexReader, first: Id) -> Result<BTreeMap<Id, u64>, KindError> {
    let mut counts = BTreeMap::new();
    let mut add = |object, subjects| {
        *counts.entry(object).or_insert(0) += subjects;
        counts.len() <= COUNTED_AT_ONCE || counts.pop_last().is_none()
    };
    if index.has_blobs() {
        let keys = [first, 0, 0]..=[u64::MAX; 3];
        index.blobs(keys, &mut |[object, ..], blob| Ok(add(object, decode(blob)?.len())))?;
    } else {
        index.triples(None, &mut |_, object| {
            if object >= first {
                add(object, 1);
            }
        })?;
    }
    Ok(counts)
}

/// The subjects that have the values, in order of id, from the window that the step starts in.
fn subjects(
    step: &Step<'_>,
    index: &dyn IndexReader,
    having: Having,
    values: &[Term],
) -> Result<Page, KindError> {
    let first = argument::after(step)?.map_or(Some(0), |[last]: [Id; 1]| last.checked_add(1));
    let Some(first) = first else { return Ok(Page::default()) };
    let bits = if index.has_blobs() { WINDOW_BITS } else { WINDOW_BITS_WITHOUT_BLOBS };
    let last = first | ((1 << bits) - 1);

    let mut found: Option<Window> = None;
    for value in values {
        let window = match index.id(value.as_ref())? {
            Some(object) => Window::read(index, object, first, last)?,
            None => Window::default(),
        };
        let window = match found {
            Some(found) => found.combine(window, having),
            None => window,
        };
        let hopeless = having == Having::All && window.subjects.is_empty();
        found = Some(window);
        if hopeless {
            break;
        }
    }
    let Window { subjects, beyond } = found.unwrap_or_default();

    let mut page = Page { next: beyond.map(|id| vec![id.saturating_sub(1)]), ..Page::default() };
    if step.count {
        page.unlisted = subjects.len();
        return Ok(page);
    }
    let ids = subjects.iter().map(|low| first >> 32 << 32 | u64::from(low));
    let hit = |id| Hit { position: vec![id], subject: Some(id), ..Hit::default() };
    page.hits = ids.take(step.limit.max(1)).map(hit).collect();
    if (page.hits.len() as u64) < subjects.len() {
        page.next = page.hits.last().map(|hit| hit.position.clone());
    }
    Ok(page)
}

/// Some subjects whose ids share their high 32 bits.
#[derive(Default)]
struct Window {
    subjects: RoaringBitmap,
    /// If there may be subjects past the window, an id that none of them is below.
    beyond: Option<Id>,
}

impl Window {
    /// The subjects from `first` to `last` that have a value.
    fn read(index: &dyn IndexReader, object: Id, first: Id, last: Id) -> Result<Self, KindError> {
        let Self { mut subjects, mut beyond } = Self::default();
        if index.has_blobs() {
            let keys = [object, first >> BLOB_BITS, 0]..=[object, u64::MAX, 0];
            index.blobs(keys, &mut |[_, high, _], blob| {
                if high > last >> BLOB_BITS {
                    beyond = Some(high << BLOB_BITS);
                } else {
                    subjects |= decode(blob)?;
                }
                Ok(beyond.is_none())
            })?;
            subjects.remove_range(..first as u32);
        } else {
            index.triples(Some(object), &mut |subject, _| {
                if subject > last {
                    beyond = Some(beyond.map_or(subject, |least| least.min(subject)));
                } else if subject >= first {
                    subjects.insert(subject as u32);
                }
            })?;
        }
        Ok(Self { subjects, beyond })
    }

    fn combine(self, other: Self, having: Having) -> Self {
        match having {
            Having::Any => Self {
                subjects: self.subjects | other.subjects,
                beyond: self.beyond.into_iter().chain(other.beyond).min(),
            },
            Having::All => Self {
                subjects: self.subjects & other.subjects,
                beyond: self.beyond.zip(other.beyond).map(|(a, b)| a.max(b)),
            },
        }
    }
}
