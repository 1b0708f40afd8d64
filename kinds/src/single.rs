//! `single`: one value for each subject.

use tercet_proto::v1::search::Query;

use crate::scalar::Scalar;
use crate::{Fact, IndexKey, IndexReader, Kind, KindError, Page, Plan, Refusal, Rule, Step, range};

/// Holds any term, and indexes numbers and `xsd:dateTime` values.
pub struct Single;

impl Kind for Single {
    fn rule(&self) -> Rule {
        Rule::Replace
    }

    fn keys(&self, fact: &Fact<'_>, keys: &mut Vec<IndexKey>) {
        keys.extend(Scalar::of(fact.object_term).map(|value| value.key));
    }

    fn plan(&self, query: &Query, _limit: Option<u64>) -> Result<Plan, Refusal> {
        range::plan(query)
    }

    fn search(&self, step: &Step<'_>, index: &dyn IndexReader) -> Result<Page, KindError> {
        range::search(step, index)
    }
}
