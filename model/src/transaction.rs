//! Transaction numbers, and the changes that transactions make.

use std::fmt;

use crate::{Term, Triple};

/// A transaction's place in the cluster-wide commit order. The first is 1; 0 is the empty store.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TxId(pub u64);

impl TxId {
    /// The transaction after this one.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for TxId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a change did to its triple.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Operation {
    /// The triple was present and is now absent.
    Retract,
    /// The triple was absent and is now present.
    Assert,
}

/// One real change to the set of triples.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Change<T = Term> {
    /// What happened.
    pub operation: Operation,
    /// The triple that it happened to.
    pub triple: Triple<T>,
}
