//! `set`: what an unregistered predicate is.

use tercet_proto::v1::search::Query;

use crate::{IndexReader, Kind, KindError, Page, Plan, Refusal, Step};

const NO_QUERIES: &str = "it has no queries of its own; use a pattern";

/// Any number of any values, and no index.
pub struct Set;

impl Kind for Set {
    fn has_index(&self) -> bool {
        false
    }

    fn plan(&self, _query: &Query, _limit: Option<u64>) -> Result<Plan, Refusal> {
        Err(Refusal::new(NO_QUERIES))
    }

    fn search(&self, _step: &Step<'_>, _index: &dyn IndexReader) -> Result<Page, KindError> {
        Err(Refusal::new(NO_QUERIES).into())
    }
}
