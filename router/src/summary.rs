//! Says in one line what a request asks for, for the slow-query log.

use std::fmt::{self, Display, Formatter};

use tercet_proto::observe;
use tercet_proto::v1::read_options::Snapshot;
use tercet_proto::v1::term::Value;
use tercet_proto::v1::{
    ContainsRequest, ExportRequest, ListRequest, LogRequest, LookupRequest, Pattern,
    QueryManyRequest, QueryRequest, RangeRequest, ReadOptions, SearchRequest, Term,
    TransactRequest, Triples,
};

/// A request that can be summed up. It has not been checked yet, so it may hold anything.
pub(crate) trait Summary {
    fn summarize(&self, f: &mut Formatter<'_>) -> fmt::Result;

    /// Makes this the description of the current request, unless that has one.
    fn describe(&self) {
        observe::describe(fmt::from_fn(|f| self.summarize(f)));
    }
}

fn hex(bytes: &[u8]) -> impl Display {
    fmt::from_fn(move |f| bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}")))
}

fn term(term: Option<&Term>) -> impl Display {
    fmt::from_fn(move |f| match term.and_then(|term| term.value.as_ref()) {
        Some(Value::Text(text)) => f.write_str(text),
        Some(Value::Cid(cid)) => write!(f, "cid:{}", hex(cid)),
        None => f.write_str("?"),
    })
}

fn pattern(pattern: Option<&Pattern>) -> impl Display {
    let terms = pattern.map(|it| [&it.subject, &it.predicate, &it.object].map(Option::as_ref));
    let [subject, predicate, object] = terms.unwrap_or_default().map(term);
    fmt::from_fn(move |f| write!(f, "({subject} {predicate} {object})"))
}

fn options(read: Option<ReadOptions>, limit: Option<u64>, count: bool) -> impl Display {
    fmt::from_fn(move |f| {
        match read.and_then(|read| read.snapshot) {
            Some(Snapshot::AsOfTx(tx)) => write!(f, " as of {tx}")?,
            Some(Snapshot::AsOfTime(time)) => write!(f, " as of Unix time {}", time.seconds)?,
            Some(Snapshot::AtLeastTx(tx)) => write!(f, " at least {tx}")?,
            Some(Snapshot::Stale(true)) => f.write_str(" stale")?,
            Some(Snapshot::Stale(false)) | None => {}
        }
        limit.map_or(Ok(()), |limit| write!(f, " limit {limit}"))?;
        f.write_str(if count { " count" } else { "" })
    })
}

impl Summary for QueryRequest {
    fn summarize(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let options = options(self.read, self.limit, self.count);
        write!(f, "query {}{options}", pattern(self.pattern.as_ref()))?;
        self.predicates.iter().try_for_each(|one| write!(f, " predicate {}", term(Some(one))))
    }
}

impl Summary for QueryManyRequest {
    fn summarize(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let options = options(self.read, self.limit, self.count);
        write!(f, "query {} patterns{options}:", self.patterns.len())?;
        self.patterns.iter().try_for_each(|one| write!(f, " {}", pattern(Some(one))))
    }
}

impl Summary for ExportRequest {
    fn summarize(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "export{}", options(self.read, None, false))
    }
}

impl Summary for LogRequest {
    fn summarize(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "changes {}{}", pattern(self.pattern.as_ref()), options(self.read, None, false))?;
        self.first_tx.map_or(Ok(()), |tx| write!(f, " from {tx}"))
    }
}

impl Summary for ListRequest {
    fn summarize(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("list predicates")?;
        self.predicates.iter().try_for_each(|one| write!(f, " {}", term(Some(one))))
    }
}

impl Summary for SearchRequest {
    fn summarize(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let options = options(self.read, self.limit, self.count);
        write!(f, "search {}{options}", term(self.predicate.as_ref()))?;
        self.search.iter().try_for_each(|search| write!(f, ": {search:?}"))
    }
}

impl Summary for LookupRequest {
    fn summarize(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "lookup {}{}", hex(&self.key), options(self.read, self.limit, self.count))
    }
}

impl Summary for ContainsRequest {
    fn summarize(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let options = options(self.read, None, false);
        write!(f, "contains {} {}{options}", hex(&self.key), hex(&self.value))
    }
}

impl Summary for RangeRequest {
    fn summarize(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let options = options(self.read, self.limit, false);
        write!(f, "keys {}..{}{options}", hex(&self.first), hex(&self.last))
    }
}

/// A write is given by its sizes, and not by its data.
impl Summary for TransactRequest {
    fn summarize(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let triples = |triples: &Triples| {
            triples.plain.len() + triples.packed.as_ref().map_or(0, |it| it.indexes.len() / 3)
        };
        let keys = self.keys.as_ref().map_or(0, |keys| {
            keys.inserts.len() + keys.deletes.len() + keys.delete_keys.len() + keys.metadata.len()
        });
        let sizes = [
            ("asserts", self.asserts.as_ref().map_or(0, triples)),
            ("retracts", self.retracts.as_ref().map_or(0, triples)),
            ("increments", self.increments.len()),
            ("samples", self.samples.len()),
            ("keys", keys),
            ("guards", self.guard.as_ref().map_or(0, |it| it.patterns.len() + it.keys.len())),
        ];
        f.write_str("write")?;
        let mut sizes = sizes.into_iter().filter(|&(_, size)| size > 0);
        sizes.try_for_each(|(name, size)| write!(f, " {name}={size}"))?;
        self.retract_patterns
            .iter()
            .try_for_each(|one| write!(f, " retract {}", pattern(Some(one))))
    }
}
