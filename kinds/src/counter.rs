//! `counter`: one 64-bit integer for each subject.

use tercet_model::{Term, TermRef};
use tercet_proto::v1::search::Query;

use crate::literal::Literal;
use crate::scalar::Scalar;
use crate::{Fact, IndexKey, IndexReader, Kind, KindError, Page, Plan, Refusal, Rule, Step, range};

/// Counts from 0, and stops at the limits of an `i64`.
pub struct Counter;

fn count(object: TermRef<'_>) -> Option<i64> {
    let literal = Literal::of(object).filter(|literal| literal.xsd_type() == Some("integer"))?;
    literal.value()?.parse().ok()
}

impl Kind for Counter {
    fn rule(&self) -> Rule {
        Rule::Replace
    }

    fn check(&self, object: TermRef<'_>) -> Result<(), Refusal> {
        let refusal = || Refusal::new("it takes xsd:integer values from -2^63 to 2^63 - 1");
        count(object).map(drop).ok_or_else(refusal)
    }

    fn increment(&self, current: Option<TermRef<'_>>, delta: i128) -> Option<Term> {
        let sum = delta.saturating_add(current.and_then(count).unwrap_or(0).into());
        Some(Term::from(sum.clamp(i64::MIN.into(), i64::MAX.into()) as i64))
    }

    fn keys(&self, fact: &Fact<'_>, keys: &mut Vec<IndexKey>) {
        if count(fact.object_term).is_some() {
            keys.extend(Scalar::of(fact.object_term).map(|value| value.key));
        }
    }

    fn plan(&self, query: &Query, _limit: Option<u64>) -> Result<Plan, Refusal> {
        range::plan(query)
    }

    fn search(&self, step: &Step<'_>, index: &dyn IndexReader) -> Result<Page, KindError> {
        range::search(step, index)
    }
}
