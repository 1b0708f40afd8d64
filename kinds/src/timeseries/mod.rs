//! `timeseries`: values at times.
//!
//! A sample is an ordinary triple, whose object `sample` spells. It has three index entries: by
//! time, by subject and time, and by value. The last is a [`Scalar`]'s key where the value has one,
//! and otherwise a hash with the time.

mod sample;

use std::ops::RangeInclusive;

use tercet_model::{Cid, Term, TermRef};
use tercet_proto::Timestamp;
use tercet_proto::v1::search::Query;
use tercet_proto::v1::{SamplesSearch, SeenSearch, TimeRange, seen_search};
use xxhash_rust::xxh3::xxh3_64;

use self::sample::Sample;
use crate::best::{self, Best};
use crate::range::Bounds;
use crate::scalar::{Scalar, ordered};
use crate::scan::{self, PAGE_BYTES, Scan};
use crate::{
    Entry, Fact, Hit, IndexKey, IndexReader, Kind, KindError, Page, Plan, Refusal, Step, Value,
    argument,
};

const BY_TIME: u64 = 0;
const BY_SUBJECT: u64 = 1;
const BY_HASH: u64 = 2;

/// A longer sample is read by itself, so that a batch of them is never in memory.
const SHORT_BYTES: usize = 4096;
const QUERIES: &str = "its queries are samples and seen";

/// Keeps every sample, or those of the last so many days.
pub struct Timeseries {
    retention_micros: Option<i64>,
}

impl Timeseries {
    /// A series that drops samples once they are this old.
    pub fn new(retention_days: Option<f64>) -> Result<Self, Refusal> {
        if retention_days.is_some_and(|days| days <= 0.0) {
            return Err(Refusal::new("retention_days must be more than 0"));
        }
        Ok(Self { retention_micros: retention_days.map(|days| (days * 86_400e6).round() as i64) })
    }
}

impl Kind for Timeseries {
    fn check(&self, object: TermRef<'_>) -> Result<(), Refusal> {
        let cause = "it takes appended samples, or literals such as \
                     \"2026-01-31T09:30:00Z 21.5\"^^<urn:tercet:sample>";
        Sample::of(object).map(drop).ok_or_else(|| Refusal::new(cause))
    }

    fn sample(&self, micros: i64, value: TermRef<'_>, tag: u64) -> Option<Result<Term, Refusal>> {
        Some(sample::spell(micros, value, tag))
    }

    fn expired(&self, micros: i64) -> Option<RangeInclusive<IndexKey>> {
        let newest = micros.checked_sub(self.retention_micros?)?.checked_sub(1)?;
        Some(during(BY_TIME, 0, &(i64::MIN..=newest)))
    }

    fn keys(&self, fact: &Fact<'_>, keys: &mut Vec<IndexKey>) {
        let Some(Sample { micros, value }) = Sample::of(fact.object_term) else { return };
        let time = ordered(micros);
        let by_value = Scalar::of(value.as_ref())
            .map_or_else(|| [BY_HASH, hash(value.cid()), time], |value| value.key);
        keys.extend([[BY_TIME, 0, time], [BY_SUBJECT, fact.subject, time], by_value]);
    }

    fn plan(&self, query: &Query, _limit: Option<u64>) -> Result<Plan, Refusal> {
        match query {
            Query::Samples(search) => {
                times(search.times)?;
                let subject = argument::term(search.subject.as_ref(), "subject")?;
                Ok(Plan { subject: Some(subject), ..Plan::default() })
            }
            Query::Seen(search) => {
                times(search.times)?;
                Wanted::new(search)?;
                // A long series is spread, so several shards may find one subject.
                Ok(Plan { combines: true, ..Plan::default() })
            }
            _ => Err(Refusal::new(QUERIES)),
        }
    }

    fn search(&self, step: &Step<'_>, index: &dyn IndexReader) -> Result<Page, KindError> {
        match step.query {
            Query::Samples(search) => samples(search, step, index),
            Query::Seen(search) => seen(search, step, index),
            _ => Err(Refusal::new(QUERIES).into()),
        }
    }
}

fn hash(value: Cid) -> u64 {
    xxh3_64(&value.0) >> 32
}

fn during(family: u64, member: u64, times: &RangeInclusive<i64>) -> RangeInclusive<IndexKey> {
    [family, member, ordered(*times.start())]..=[family, member, ordered(*times.end())]
}

/// The whole microseconds in a range of times.
fn times(range: Option<TimeRange>) -> Result<RangeInclusive<i64>, Refusal> {
    let round_up = |Timestamp { seconds, nanos }| {
        if !(0..1_000_000_000).contains(&nanos) {
            return Err(Refusal::new("a time's nanos must be from 0 to 999,999,999"));
        }
        Ok(seconds.saturating_mul(1_000_000).saturating_add(((nanos + 999) / 1000).into()))
    };
    let TimeRange { from, until } = range.unwrap_or_default();
    Ok(from.map_or(Ok(i64::MIN), round_up)?
        ..=until.map_or(Ok(i64::MAX), round_up)?.saturating_sub(1))
}

fn read(object: TermRef<'_>) -> Result<Sample, KindError> {
    Sample::of(object).ok_or_else(|| scan::misfit(object))
}

fn samples(
    search: &SamplesSearch,
    step: &Step<'_>,
    index: &dyn IndexReader,
) -> Result<Page, KindError> {
    let subject = argument::term(search.subject.as_ref(), "subject")?;
    let times = times(search.times)?;
    let keys = index.id(subject.as_ref())?.map(|subject| during(BY_SUBJECT, subject, &times));
    let scan = Scan::new(index, keys).descending(search.newest_first);
    if step.count {
        return scan.count_page(step);
    }
    scan.page(step, |entries| {
        let short = scan::read_terms(index, entries.iter().map(|entry| entry.object), |object| {
            (object.as_str().len() <= SHORT_BYTES).then(|| read(object)).transpose()
        })?;
        let (mut hits, mut bytes) = (Vec::new(), 0);
        for entry in entries {
            let long;
            let sample = match short.get(entry.object)? {
                Some(sample) => sample,
                None => {
                    long = scan::read_terms(index, [entry.object], read)?;
                    long.get(entry.object)?
                }
            };
            hits.push(Hit {
                rank: vec![if search.newest_first { !entry.key[2] } else { entry.key[2] }],
                value: Some(Value::Derived(sample.value.clone())),
                micros: Some(sample.micros),
                ..scan::hit(entry)
            });
            bytes += sample.value.as_str().len();
            if bytes >= PAGE_BYTES {
                break;
            }
        }
        Ok(hits)
    })
}

/// The values that `seen` looks for.
enum Wanted {
    Any,
    Term(Term, Cid),
    Between(Bounds),
}

impl Wanted {
    fn new(search: &SeenSearch) -> Result<Self, Refusal> {
        Ok(match &search.wanted {
            None => Self::Any,
            Some(seen_search::Wanted::Value(value)) => {
                let value = argument::term(Some(value), "value")?;
                let cid = value.cid();
                Self::Term(value, cid)
            }
            Some(seen_search::Wanted::Values(range)) => Self::Between(Bounds::new(range)?),
        })
    }

    fn contains(&self, value: &Term) -> bool {
        match self {
            Self::Any => true,
            Self::Term(_, cid) => value.cid() == *cid,
            Self::Between(bounds) => {
                Scalar::of(value.as_ref()).is_some_and(|v| bounds.contains(&v))
            }
        }
    }

    /// Keys by value that cover every wanted sample, if there are such keys.
    fn keys(&self, times: &RangeInclusive<i64>) -> Option<Vec<RangeInclusive<IndexKey>>> {
        match self {
            Self::Any => None,
            // It may be the CID of a number, whose key cannot be told from it.
            Self::Term(term, _) if term.as_ref().bare_cid().is_some() => None,
            Self::Term(term, cid) => {
                let by_order = Scalar::of(term.as_ref()).map(|value| value.key..=value.key);
                Some([during(BY_HASH, hash(*cid), times)].into_iter().chain(by_order).collect())
            }
            Self::Between(bounds) => Some(vec![bounds.keys.clone()]),
        }
    }
}

/// Subjects in order of CID, from whichever of the indexes by time and by value has less to read.
fn seen(search: &SeenSearch, step: &Step<'_>, index: &dyn IndexReader) -> Result<Page, KindError> {
    let (wanted, times) = (Wanted::new(search)?, times(search.times)?);
    let mut scan = Scan::new(index, [during(BY_TIME, 0, &times)]);
    if let Some(by_value) = wanted.keys(&times).map(|keys| Scan::new(index, keys))
        && by_value.count()? < scan.count()?
    {
        scan = by_value;
    }
    let mut best = Best::new(step)?;
    scan.each(|entries| {
        let subjects = entries.iter().map(|entry| entry.subject);
        let ranks = scan::read_terms(index, subjects, |subject| Ok(best::rank_of(subject.cid())))?;
        let mut found: Vec<Entry> = Vec::new();
        for entry in entries {
            found.extend(best.wants(*ranks.get(entry.subject)?).then_some(entry));
        }
        if !matches!(wanted, Wanted::Any) {
            let matching = scan::refine(index, &found, |object| {
                let Sample { micros, value } = read(object)?;
                Ok((times.contains(&micros) && wanted.contains(&value)).then_some(()))
            })?;
            found = matching.into_iter().map(|(entry, ())| entry).collect();
        }
        for Entry { subject, .. } in found {
            let rank = *ranks.get(subject)?;
            best.offer(rank, || Hit {
                rank: rank.into(),
                subject: Some(subject),
                ..Hit::default()
            });
        }
        Ok(())
    })?;
    Ok(best.page())
}
