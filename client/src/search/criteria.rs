//! What a search looks for.

use std::time::SystemTime;

use tercet_model::Term;
use tercet_proto::v1;

use crate::wire::encode_term;

/// Which end of a search's order comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// The least value, or the earliest time.
    Ascending,
    /// The greatest value, or the latest time.
    Descending,
}

/// Values between two bounds, which are both numbers or both `xsd:dateTime`.
#[derive(Debug, Clone, Default, PartialEq)]
#[must_use]
pub struct ValueRange(pub(super) v1::ValueRange);

impl ValueRange {
    /// Every number, and then every `xsd:dateTime`.
    pub fn all() -> Self {
        Self::default()
    }

    /// The values equal to this one, however they are spelt.
    pub fn exactly(value: &Term) -> Self {
        Self::all().at_least(value).at_most(value)
    }

    /// Sets the lower bound, and includes it.
    pub fn at_least(self, min: &Term) -> Self {
        Self(v1::ValueRange { min: Some(encode_term(min)), min_exclusive: false, ..self.0 })
    }

    /// Sets the lower bound, and leaves it out.
    pub fn above(self, min: &Term) -> Self {
        Self(v1::ValueRange { min_exclusive: true, ..self.at_least(min).0 })
    }

    /// Sets the upper bound, and includes it.
    pub fn at_most(self, max: &Term) -> Self {
        Self(v1::ValueRange { max: Some(encode_term(max)), max_exclusive: false, ..self.0 })
    }

    /// Sets the upper bound, and leaves it out.
    pub fn below(self, max: &Term) -> Self {
        Self(v1::ValueRange { max_exclusive: true, ..self.at_most(max).0 })
    }
}

/// The times from one instant up to another.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[must_use]
pub struct TimeRange(pub(super) v1::TimeRange);

impl TimeRange {
    /// Every time.
    pub fn all() -> Self {
        Self::default()
    }

    /// Sets the first time included.
    pub fn since(self, time: SystemTime) -> Self {
        Self(v1::TimeRange { from: Some(time.into()), ..self.0 })
    }

    /// Sets the first time not included.
    pub fn until(self, time: SystemTime) -> Self {
        Self(v1::TimeRange { until: Some(time.into()), ..self.0 })
    }
}

/// Which values a sample may have.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Wanted {
    /// Any.
    Any,
    /// Exactly this term.
    Value(Term),
    /// Any in this range.
    Range(ValueRange),
}

/// A place, in degrees.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Point {
    /// From -180 to 180.
    pub longitude: f64,
    /// From -90 to 90.
    pub latitude: f64,
}

impl Point {
    /// The longitude comes first, as in WKT.
    pub fn new(longitude: f64, latitude: f64) -> Self {
        Self { longitude, latitude }
    }

    pub(super) fn encode(self) -> v1::Point {
        v1::Point { longitude: self.longitude, latitude: self.latitude }
    }
}

/// How a text search matches.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum TextMode {
    /// Every word occurs.
    AllWords,
    /// The words occur together and in order.
    Phrase,
    /// Every word occurs, the last of them as the start of a word.
    Prefix,
}

impl TextMode {
    pub(super) fn encode(self) -> v1::TextMode {
        match self {
            Self::AllWords => v1::TextMode::AllWords,
            Self::Phrase => v1::TextMode::Phrase,
            Self::Prefix => v1::TextMode::Prefix,
        }
    }
}
