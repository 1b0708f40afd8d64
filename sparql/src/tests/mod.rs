//! The engine on a store in memory. The W3C's suites run through a real one, in `tests`.

mod model;
mod requests;

use std::cell::Cell;

use tercet_model::{Batch, Cid, Pattern, Term, Triple};

use crate::{Assertion, Distinct, Format, Matches, Request, Result, Store, Wanted};

/// It holds back all that it may, and counts its work.
#[derive(Default)]
struct Memory {
    triples: Vec<(Triple<Cid>, Triple)>,
    calls: Cell<usize>,
    sent: Cell<usize>,
}

impl Memory {
    fn of(triples: impl IntoIterator<Item = [String; 3]>) -> Self {
        let parsed = triples.into_iter().map(|[s, p, o]| Triple::parse(&s, &p, &o).unwrap());
        let mut triples: Vec<_> = parsed.map(|one| (one.each_ref().map(Term::cid), one)).collect();
        triples.sort();
        triples.dedup();
        Self { triples, ..Self::default() }
    }

    fn matching(&self, pattern: Pattern<Cid>) -> impl Iterator<Item = &Triple> {
        self.triples.iter().filter(move |(key, _)| pattern.matches(key)).map(|(_, triple)| triple)
    }

    /// The rows of an answer in TSV, sorted.
    fn rows(&self, query: &str) -> Result<Vec<String>> {
        let Request::Query(query) = Request::parse(query, None, Some("x:"))? else {
            panic!("an update")
        };
        let mut out = Vec::new();
        query.run(self, Format::Tsv, &mut out)?;
        let mut rows: Vec<_> =
            String::from_utf8(out).unwrap().lines().skip(1).map(String::from).collect();
        rows.sort();
        Ok(rows)
    }
}

impl Store for Memory {
    fn scan(&self, patterns: Vec<Pattern<Cid>>, wanted: Wanted) -> Result<Matches<'_>> {
        self.calls.set(self.calls.get() + 1);
        let filler: Term = "unwanted".parse().unwrap();
        Ok(Box::new(patterns.into_iter().enumerate().map(move |(index, pattern)| {
            let matches = self.matching(pattern).take(if wanted.only_one { 1 } else { usize::MAX });
            let batch = Batch::from_iter(matches.map(|triple| {
                let terms = triple.as_ref().into_array();
                [0, 1, 2]
                    .map(|at| if wanted.positions[at] { terms[at] } else { filler.as_ref() })
                    .into()
            }));
            self.sent.set(self.sent.get() + batch.len());
            Ok((index, batch))
        })))
    }

    fn count(&self, pattern: Pattern<Cid>) -> Result<Option<u64>> {
        Ok(Some(self.matching(pattern).count() as u64))
    }

    fn estimate(&self, patterns: Vec<Pattern<Cid>>) -> Result<Vec<u64>> {
        Ok(patterns.into_iter().map(|pattern| self.matching(pattern).count() as u64).collect())
    }

    fn distinct(&self, predicates: &[Cid]) -> Result<Vec<Distinct>> {
        let of = |&predicate: &Cid| {
            let all = || self.matching(Pattern::new(None, Some(predicate), None));
            let count = |term: fn(&Triple) -> &Term| {
                all().map(term).collect::<std::collections::BTreeSet<_>>().len() as u64
            };
            Distinct {
                triples: all().count() as u64,
                subjects: count(|one| &one.subject),
                objects: count(|one| &one.object),
            }
        };
        Ok(predicates.iter().map(of).collect())
    }

    /// So many that a lookup soon prefers a table.
    fn shards(&self) -> u64 {
        64
    }

    fn assertion(&self, _: &Cid) -> Assertion {
        Assertion::Adds
    }

    fn check(&self) -> Result<()> {
        Ok(())
    }
}
