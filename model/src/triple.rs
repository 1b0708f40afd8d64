//! Triples and patterns, over any representation of a term.

use std::fmt;

use crate::{Term, TermError, TermKind, TermRef};

/// A subject, a predicate and an object.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Triple<T = Term> {
    /// What the triple is about.
    pub subject: T,
    /// The relation.
    pub predicate: T,
    /// The value.
    pub object: T,
}

/// A triple in which `None` matches any term.
pub type Pattern<T = Term> = Triple<Option<T>>;

impl<T> Triple<T> {
    /// A triple of these three.
    pub fn new(subject: T, predicate: T, object: T) -> Self {
        Self { subject, predicate, object }
    }

    /// Subject, predicate and object, in that order.
    pub fn into_array(self) -> [T; 3] {
        [self.subject, self.predicate, self.object]
    }

    /// Borrows each position.
    pub fn each_ref(&self) -> Triple<&T> {
        Triple::new(&self.subject, &self.predicate, &self.object)
    }

    /// Converts each position.
    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Triple<U> {
        self.into_array().map(convert).into()
    }

    /// Converts each position, and stops at the first error.
    pub fn try_map<U, E>(self, mut convert: impl FnMut(T) -> Result<U, E>) -> Result<Triple<U>, E> {
        Ok(Triple::new(convert(self.subject)?, convert(self.predicate)?, convert(self.object)?))
    }
}

impl<T> From<[T; 3]> for Triple<T> {
    fn from([subject, predicate, object]: [T; 3]) -> Self {
        Self { subject, predicate, object }
    }
}

impl Triple {
    /// Parses three terms.
    pub fn parse(subject: &str, predicate: &str, object: &str) -> Result<Self, TermError> {
        Triple::new(subject, predicate, object).try_map(str::parse)
    }

    /// Borrows the terms.
    pub fn as_ref(&self) -> Triple<TermRef<'_>> {
        self.each_ref().map(Term::as_ref)
    }
}

impl<T> Pattern<T> {
    /// The pattern that matches every triple.
    pub const ANY: Self = Self { subject: None, predicate: None, object: None };

    /// Whether no position is bound.
    pub fn is_any(&self) -> bool {
        self.subject.is_none() && self.predicate.is_none() && self.object.is_none()
    }

    /// Converts each bound position.
    pub fn map_bound<U>(&self, mut convert: impl FnMut(&T) -> U) -> Pattern<U> {
        self.each_ref().map(|term| term.as_ref().map(&mut convert))
    }

    /// Whether each bound position equals the triple's.
    pub fn matches(&self, triple: &Triple<T>) -> bool
    where
        T: PartialEq,
    {
        let mut positions =
            self.each_ref().into_array().into_iter().zip(triple.each_ref().into_array());
        positions.all(|(bound, term)| bound.as_ref().is_none_or(|bound| bound == term))
    }
}

/// A place in a triple.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Position {
    /// The first.
    Subject,
    /// The second.
    Predicate,
    /// The third.
    Object,
}

/// A term stands where RDF does not allow its kind.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "{excerpt} cannot be a {position}: only an object can be a literal or a number, and a predicate cannot be a blank node"
)]
pub struct PositionError {
    excerpt: String,
    position: Position,
}

impl Position {
    /// All three, in order.
    pub const ALL: [Self; 3] = [Self::Subject, Self::Predicate, Self::Object];

    /// Refuses a term that no RDF format could write in this position.
    pub fn check(self, term: TermRef<'_>) -> Result<(), PositionError> {
        match (self, term.kind()) {
            (Self::Subject | Self::Predicate, TermKind::Literal)
            | (Self::Predicate, TermKind::BlankNode) => {
                Err(PositionError { excerpt: format!("{term:.80}"), position: self })
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Subject => "subject",
            Self::Predicate => "predicate",
            Self::Object => "object",
        })
    }
}
