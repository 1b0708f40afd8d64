//! Counts outcomes, and reports every failure of a suite at once.

use std::collections::BTreeMap;

use super::manifest::Case;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Passed,
    /// It passed once computed numbers were compared by value.
    PassedByValue,
    NeedsNamedGraph,
    Listed,
}

/// A case that fails for a known cause outside Tercet.
pub struct Listed {
    pub name: &'static str,
    /// A phrase of its failure, so that it cannot go on failing for another cause.
    pub saying: &'static str,
}

#[derive(Default)]
pub struct Tally {
    listed: &'static [Listed],
    counts: BTreeMap<(String, Outcome), usize>,
    failures: Vec<String>,
}

impl Tally {
    pub fn new(listed: &'static [Listed]) -> Self {
        Self { listed, ..Self::default() }
    }

    pub fn note(&mut self, case: &Case, outcome: Result<Outcome, String>) {
        let outcome = match (self.listed.iter().find(|listed| listed.name == case.name), outcome) {
            (Some(listed), Err(failure)) if failure.contains(listed.saying) => Ok(Outcome::Listed),
            (Some(_), Ok(_)) => Err("it is listed as failing, and does not fail".into()),
            (_, outcome) => outcome,
        };
        match outcome {
            Ok(outcome) => *self.counts.entry((case.kind.clone(), outcome)).or_default() += 1,
            Err(failure) => {
                self.failures.push(format!("{} ({}): {failure:.3000}", case.name, case.action.iri));
            }
        }
    }

    #[track_caller]
    pub fn require(self, expected: &[(&str, Outcome, usize)]) {
        let Self { counts, failures, .. } = self;
        let (failed, report) = (failures.len(), failures.join("\n\n"));
        assert!(failures.is_empty(), "{failed} failed:\n\n{report}\n\nThe rest: {counts:?}");
        let expected = expected.iter().map(|&(kind, outcome, n)| ((kind.to_owned(), outcome), n));
        assert_eq!(counts, expected.collect(), "docs/conformance.md gives these counts too");
    }
}
