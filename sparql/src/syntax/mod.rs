//! From a request's text to spargebra's tree.

mod measure;

use spargebra::{SparqlParser, SparqlSyntaxError};

use crate::memory::{self, Charge};
use crate::{Error, Query, Result, Update};

/// What a text is announced to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    /// It only reads.
    Query,
    /// It writes.
    Update,
}

/// A parsed text.
pub enum Request {
    /// `SELECT`, `ASK`, `CONSTRUCT` or `DESCRIBE`.
    Query(Box<Query>),
    /// Any number of update operations.
    Update(Update),
}

impl Request {
    /// Parses a text as `operation`, or as whichever it starts like.
    pub fn parse(text: &str, operation: Option<Operation>, base: Option<&str>) -> Result<Self> {
        let text = text.strip_prefix('\u{FEFF}').unwrap_or(text);
        let measured = measure::measure(text, base.map_or(0, str::len))?;
        memory::require(measured.bytes)?;
        let mut charge = Charge::default();
        charge.add(measured.bytes);
        let parser = match base {
            Some(base) => SparqlParser::new().with_base_iri(base).map_err(|error| {
                Error::Syntax(format!("the base is not an absolute IRI: {error}"))
            })?,
            None => SparqlParser::new(),
        };
        let mismatch =
            |is, sent| Err(Error::Syntax(format!("this is {is}, and was sent as {sent}")));
        match (operation, measured.operation) {
            (Some(Operation::Query), Some(Operation::Update)) => mismatch("an update", "a query"),
            (Some(Operation::Update), Some(Operation::Query)) => mismatch("a query", "an update"),
            (Some(Operation::Update), _) | (_, Some(Operation::Update)) => {
                let update = parser.parse_update(&measured.text).map_err(invalid)?;
                Ok(Self::Update(Update::new(update, charge)?))
            }
            _ => {
                let query = parser.parse_query(&measured.text).map_err(invalid)?;
                // The parser gives the columns of `*` by name, and people expect them as written.
                let place = |name: &str| {
                    measured.variables.get(name).copied().filter(|_| measured.selects_all)
                };
                Ok(Self::Query(Box::new(Query::new(query, place, charge)?)))
            }
        }
    }
}

fn invalid(error: SparqlSyntaxError) -> Error {
    // The parser lists every character class that it would have taken.
    let message = error.to_string();
    let shown = &message[..message.floor_char_boundary(300)];
    let rest = if shown.len() < message.len() { "..." } else { "" };
    Error::Syntax(format!("invalid SPARQL: {}{rest}", shown.replace('\n', " ")))
}
