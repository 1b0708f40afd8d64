//! SPARQL 1.1 over a [`Store`] that is far away, and so is read in batches.
//!
//! spargebra parses, and spareval computes the scalar operators and functions. Joins and the other
//! operators on solutions are here, because spareval reads one pattern a call, cannot bound its
//! memory, and drops a store's error under `MINUS`, `EXISTS` and `OFFSET`.
//!
//! An answer is whole or ends with an [`Error`]. Everything is synchronous, and belongs in a
//! [`spawn`]ed thread.
//!
//! - `syntax` measures a text and parses it. `algebra` numbers its variables and places its filters.
//! - `plan` orders the joins, by the costs in `statistics`, into `operator`s. Those pass batches of
//!   `rows` of `value`s on, and reach the store through a `lookup`.
//! - `expression`, `order` and `aggregate` compute with values, and `path` follows property paths.
//! - `query` writes an answer in a `format`. `update` gathers its changes in an `overlay`.
//! - `memory` holds all running requests to one limit.

mod aggregate;
mod algebra;
mod error;
mod expression;
mod format;
mod lookup;
mod memory;
mod operator;
mod order;
mod overlay;
mod path;
mod plan;
mod query;
mod rows;
mod statistics;
mod store;
mod syntax;
mod template;
#[cfg(test)]
mod tests;
mod update;
mod value;

pub use error::{Error, Result};
pub use format::{Format, RdfXmlWriter};
pub use memory::{Pool, spawn};
pub use overlay::Changes;
pub use query::Query;
pub use store::{Assertion, Distinct, Matches, Store, Wanted};
pub use syntax::{Operation, Request};
pub use update::Update;
