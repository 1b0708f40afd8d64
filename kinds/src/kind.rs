//! The one trait behind every kind.

use std::ops::RangeInclusive;

use tercet_model::{Operation, Term, TermRef};
use tercet_proto::v1::search::Query;

use crate::{Entry, Fact, Id, IndexKey, IndexReader, IndexWriter, KindError, Refusal};

/// What asserting a triple does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rule {
    /// The triple joins the subject's other values.
    Add,
    /// The triple replaces the subject's other value.
    Replace,
    /// Only the index learns of the triple, so it can be neither listed nor retracted.
    /// The first word of every index key must be [`Fact::slot`]: that is how the index is moved.
    Absorb,
}

/// A write rule, an extra index and some queries. Routers use the methods that need no shard.
///
/// Everything here must be deterministic, and what it stores is part of the format.
pub trait Kind: Send + Sync {
    /// What asserting a triple does.
    fn rule(&self) -> Rule {
        Rule::Add
    }

    /// Whether one subject's values may be spread over many shards.
    fn may_spread(&self) -> bool {
        self.rule() == Rule::Add
    }

    /// Whether the kind keeps an index. If not, the shard spares itself reading the triples' text.
    fn has_index(&self) -> bool {
        true
    }

    /// Refuses an object that the kind cannot hold.
    fn check(&self, _object: TermRef<'_>) -> Result<(), Refusal> {
        Ok(())
    }

    /// The object that results from adding `delta`, if the kind can count.
    fn increment(&self, _current: Option<TermRef<'_>>, _delta: i128) -> Option<Term> {
        None
    }

    /// The object that records `value` at a time in microseconds since 1970, if the kind keeps
    /// samples. `tag` is unique to this append, and tells equal samples apart.
    fn sample(
        &self,
        _micros: i64,
        _value: TermRef<'_>,
        _tag: u64,
    ) -> Option<Result<Term, Refusal>> {
        None
    }

    /// The index keys whose triples are too old to keep at this commit time.
    fn expired(&self, _micros: i64) -> Option<RangeInclusive<IndexKey>> {
        None
    }

    /// Appends the keys under which a triple is indexed. An object that fails `check` has none.
    fn keys(&self, _fact: &Fact<'_>, _keys: &mut Vec<IndexKey>) {}

    /// Brings the index up to date. A fact may be given again, or retracted without being indexed.
    fn write(
        &self,
        index: &mut dyn IndexWriter,
        operation: Operation,
        facts: &[Fact<'_>],
    ) -> Result<(), KindError> {
        let mut keys = Vec::new();
        for fact in facts {
            self.keys(fact, &mut keys);
            for key in keys.drain(..) {
                let entry = Entry { key, subject: fact.subject, object: fact.object };
                index.change(operation, entry, fact.asserted);
            }
        }
        Ok(())
    }

    /// Checks a query, and says how to run it. `limit` is the caller's limit on hits.
    fn plan(&self, query: &Query, limit: Option<u64>) -> Result<Plan, Refusal>;

    /// This shard's share of the numbers that ranking needs, if the plan asks for them.
    fn tally(&self, _query: &Query, _index: &dyn IndexReader) -> Result<Vec<u64>, KindError> {
        Ok(Vec::new())
    }

    /// One shard's next hits, in ascending order of rank. Memory must not grow with the answer.
    fn search(&self, step: &Step<'_>, index: &dyn IndexReader) -> Result<Page, KindError>;
}

/// How a router runs a query.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Plan {
    /// Only the shards that hold this subject's values need be asked.
    pub subject: Option<Term>,
    /// First add up every shard's [`Kind::tally`].
    pub tallies: bool,
    /// Hits of equal rank from different shards are one hit, with their counts added.
    pub combines: bool,
}

/// One page's worth of a query.
#[derive(Debug, Clone, Copy)]
pub struct Step<'a> {
    /// A query that [`Kind::plan`] has accepted.
    pub query: &'a Query,
    /// The sum of every shard's tally.
    pub tally: &'a [u64],
    /// Start after this [`Hit::position`] or [`Page::next`]. Empty at the start.
    pub after: &'a [u64],
    /// The most hits to return: at least 1. It is at most 10,000.
    pub limit: usize,
    /// Only the number of hits is wanted, so the kind may set [`Page::unlisted`] and skip them.
    pub count: bool,
}

/// One shard's answer to a step.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Page {
    /// The hits.
    pub hits: Vec<Hit>,
    /// How many more hits the page stands for than it lists.
    pub unlisted: u64,
    /// Where to go on, if there may be more. A page may have this and no hits.
    pub next: Option<Vec<u64>>,
}

/// One result. The shard spells out its ids.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Hit {
    /// Orders hits across shards. It must not depend on term ids.
    pub rank: Vec<u64>,
    /// Where to go on just after this hit, for when the shard cuts a page short.
    pub position: Vec<u64>,
    /// The subject, if the query has one to show.
    pub subject: Option<Id>,
    /// The value, if the query has one to show.
    pub value: Option<Value>,
    /// A sample's time, in microseconds since 1970.
    pub micros: Option<i64>,
    /// A relevance or a distance.
    pub score: Option<f64>,
    /// A count that belongs to the value.
    pub count: Option<u64>,
}

/// The value in a hit.
#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    /// A term of the shard.
    Stored(Id),
    /// A term that the kind worked out.
    Derived(Term),
}
