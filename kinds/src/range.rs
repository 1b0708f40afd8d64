//! Searches by value, over an index whose keys are those of [`Scalar`].

use std::ops::{Bound, RangeBounds, RangeInclusive};

use tercet_proto::v1::search::Query;
use tercet_proto::v1::{self, ValueRange};

use crate::scalar::{DATE_TIMES, NUMBERS, Scalar};
use crate::scan::{self, Scan};
use crate::{Entry, Hit, IndexKey, IndexReader, KindError, Page, Plan, Refusal, Step, argument};

/// The values that a query asks for.
pub struct Bounds {
    min: Bound<Scalar>,
    max: Bound<Scalar>,
    /// The keys of all of those values. If a bound is not exact, its key may have others too.
    pub keys: RangeInclusive<IndexKey>,
}

impl Bounds {
    /// Checks a query's bounds.
    pub fn new(range: &ValueRange) -> Result<Self, Refusal> {
        let min = bound(range.min.as_ref(), range.min_exclusive)?;
        let max = bound(range.max.as_ref(), range.max_exclusive)?;
        let is_number = |bound| value(bound).map(|value| NUMBERS.contains(&value.key));
        let all = match (is_number(&min), is_number(&max)) {
            (None, None) => *NUMBERS.start()..=*DATE_TIMES.end(),
            (Some(true) | None, Some(true) | None) => NUMBERS,
            (Some(false) | None, Some(false) | None) => DATE_TIMES,
            _ => return Err(Refusal::new("the bounds must both be numbers or both xsd:dateTime")),
        };
        let edge = |bound: &Bound<Scalar>, inwards: fn(IndexKey) -> Option<IndexKey>| match bound {
            Bound::Excluded(value) if value.is_exact() => inwards(value.key),
            bound => value(bound).map(|value| value.key),
        };
        let first = edge(&min, scan::successor).unwrap_or(*all.start());
        let last = edge(&max, scan::predecessor).unwrap_or(*all.end());
        Ok(Self { min, max, keys: first..=last })
    }

    /// Whether a value is one of them.
    pub fn contains(&self, value: &Scalar) -> bool {
        self.keys.contains(&value.key) && (self.min.as_ref(), self.max.as_ref()).contains(value)
    }

    /// The keys that have values on both sides of a bound.
    fn doubtful(&self) -> Vec<IndexKey> {
        let values = [&self.min, &self.max].into_iter().filter_map(value);
        values.filter(|value| !value.is_exact()).map(|value| value.key).collect()
    }
}

fn value(bound: &Bound<Scalar>) -> Option<&Scalar> {
    match bound {
        Bound::Included(value) | Bound::Excluded(value) => Some(value),
        Bound::Unbounded => None,
    }
}

fn bound(term: Option<&v1::Term>, exclusive: bool) -> Result<Bound<Scalar>, Refusal> {
    if term.is_none() {
        return Ok(Bound::Unbounded);
    }
    let value = Scalar::of(argument::term(term, "bound")?.as_ref())
        .ok_or_else(|| Refusal::new("a bound must be a number or an xsd:dateTime"))?;
    Ok(if exclusive { Bound::Excluded(value) } else { Bound::Included(value) })
}

/// A query's bounds, and whether it wants the greatest first.
fn parse(query: &Query) -> Result<(Bounds, bool), Refusal> {
    let Query::Range(range) = query else {
        return Err(Refusal::new("its only query is range"));
    };
    Ok((Bounds::new(range.values.as_ref().unwrap_or(&ValueRange::default()))?, range.descending))
}

/// Checks a `range` query.
pub fn plan(query: &Query) -> Result<Plan, Refusal> {
    parse(query).map(|_| Plan::default())
}

/// Answers a `range` query.
pub fn search(step: &Step<'_>, index: &dyn IndexReader) -> Result<Page, KindError> {
    let (bounds, descending) = parse(step.query)?;
    let doubtful = bounds.doubtful();
    let scan = Scan::new(index, [bounds.keys.clone()]).descending(descending);
    if step.count && doubtful.is_empty() {
        return scan.count_page(step);
    }
    scan.page(step, |entries| {
        let edges: Vec<Entry> =
            entries.iter().filter(|entry| doubtful.contains(&entry.key)).copied().collect();
        let mut outside = scan::refine(index, &edges, |object| {
            let value = Scalar::of(object).ok_or_else(|| scan::misfit(object))?;
            Ok((!bounds.contains(&value)).then_some(()))
        })?;
        outside.sort_unstable();
        let inside = entries.iter().filter(|&&entry| outside.binary_search(&(entry, ())).is_err());
        let rank = |entry: &Entry| entry.key.map(|word| if descending { !word } else { word });
        Ok(inside.map(|entry| Hit { rank: rank(entry).into(), ..scan::hit(entry) }).collect())
    })
}
