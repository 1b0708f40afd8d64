//! What the engine asks of a store.

use tercet_model::{Batch, Cid, Pattern};

use crate::Result;

/// Batches of matches in any order, each with the index of its pattern.
pub type Matches<'a> = Box<dyn Iterator<Item = Result<(usize, Batch)>> + 'a>;

/// How much of each pattern's matches is needed. A store may always give more.
#[derive(Debug, Clone, Copy)]
pub struct Wanted {
    /// The positions whose terms are needed. The others may hold any term.
    pub positions: [bool; 3],
    /// One match is enough.
    pub only_one: bool,
}

impl Wanted {
    /// Every term of every match.
    pub const ALL: Self = Self { positions: [true; 3], only_one: false };
}

/// About how many triples a predicate has, and how many different terms are in them.
#[derive(Debug, Clone, Copy, Default)]
pub struct Distinct {
    /// Its triples.
    pub triples: u64,
    /// Their subjects.
    pub subjects: u64,
    /// Their objects.
    pub objects: u64,
}

/// What asserting a triple with some predicate does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Assertion {
    /// It joins the subject's other values.
    Adds,
    /// It replaces the subject's other value.
    Replaces,
    /// It leaves no triple to read.
    IsAbsorbed,
}

/// One unchanging state of a set of triples. Each call may cross a network.
pub trait Store {
    /// The matches of many patterns.
    fn scan(&self, patterns: Vec<Pattern<Cid>>, wanted: Wanted) -> Result<Matches<'_>>;

    /// How many triples match, if that can be known without reading them.
    fn count(&self, pattern: Pattern<Cid>) -> Result<Option<u64>>;

    /// About how many triples match each pattern.
    fn estimate(&self, patterns: Vec<Pattern<Cid>>) -> Result<Vec<u64>>;

    /// The statistics of each predicate.
    fn distinct(&self, predicates: &[Cid]) -> Result<Vec<Distinct>>;

    /// How many shards a pattern goes to, unless it has both a subject and a predicate.
    fn shards(&self) -> u64;

    /// What asserting a triple with this predicate does.
    fn assertion(&self, predicate: &Cid) -> Assertion;

    /// Fails if the work should end. It is called often.
    fn check(&self) -> Result<()>;
}
