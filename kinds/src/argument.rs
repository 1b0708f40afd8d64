//! Reads the parts that many queries share.

use tercet_model::Term;
use tercet_proto::v1;

use crate::{Refusal, Step};

/// A term that a query must have, in its canonical spelling.
pub fn term(term: Option<&v1::Term>, role: &str) -> Result<Term, Refusal> {
    let term = term.ok_or_else(|| Refusal(format!("the query needs a {role}")))?;
    Term::try_from(term.clone()).map_err(|error| Refusal(format!("the query's {role}: {error}")))
}

/// The position that a step starts after, unless it is the first.
pub fn after<const N: usize>(step: &Step<'_>) -> Result<Option<[u64; N]>, Refusal> {
    let position = (!step.after.is_empty()).then(|| step.after.try_into());
    position.transpose().map_err(|_| Refusal::new("the position is not from this query"))
}
