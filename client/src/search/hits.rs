//! What a search finds.

use std::time::SystemTime;

use tercet_model::Term;
use tercet_proto::v1::Hit;

use crate::Result;
use crate::wire::{decode_term, decode_time, required};

/// A triple of the predicate that was searched.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Match {
    /// Its subject.
    pub subject: Term,
    /// Its object.
    pub value: Term,
}

/// One entry of a subject's series.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sample {
    /// When the value was seen.
    pub time: SystemTime,
    /// The value.
    pub value: Term,
}

/// A value, with how many subjects have it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ValueCount {
    /// The value.
    pub value: Term,
    /// How many subjects have it.
    pub count: u64,
}

/// A point, with its distance.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Nearby {
    /// Whose point it is.
    pub subject: Term,
    /// The point, as it was written.
    pub value: Term,
    /// How far it is along a great circle.
    pub metres: f64,
}

/// A literal, with its relevance.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Ranked {
    /// Whose literal it is.
    pub subject: Term,
    /// The literal.
    pub value: Term,
    /// Higher is better.
    pub score: f64,
}

pub(super) fn subject(hit: Hit) -> Result<Term> {
    decode_term(hit.subject)
}

pub(super) fn matched(hit: Hit) -> Result<Match> {
    Ok(Match { subject: decode_term(hit.subject)?, value: decode_term(hit.value)? })
}

pub(super) fn sample(hit: Hit) -> Result<Sample> {
    Ok(Sample { time: decode_time(hit.time)?, value: decode_term(hit.value)? })
}

pub(super) fn value_count(hit: Hit) -> Result<ValueCount> {
    let count = required(hit.count, "a hit has no count")?;
    Ok(ValueCount { value: decode_term(hit.value)?, count })
}

pub(super) fn ranked(hit: Hit) -> Result<Ranked> {
    let score = required(hit.score, "a hit has no score")?;
    matched(hit).map(|Match { subject, value }| Ranked { subject, value, score })
}

pub(super) fn nearby(hit: Hit) -> Result<Nearby> {
    ranked(hit).map(|Ranked { subject, value, score }| Nearby { subject, value, metres: score })
}
