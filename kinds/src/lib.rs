//! Predicate kinds: each is a write rule, an extra index and some queries. No I/O.
//!
//! [`build`] makes a [`Kind`] from its name. A router asks it to check writes and to plan queries,
//! and merges the shards' hits by rank. A shard lends it an [`IndexWriter`] or an [`IndexReader`].
//! A kind holds nothing between calls, and the keys that it makes are part of the stored format.
//!
//! - `kind` and `index` are those traits, `table` lists the kinds, and `registry`
//!   builds those that a cluster uses.
//! - `set`, `single`, `counter`, `timeseries`, `bloom`, `bitmap`, `geo` and `text` are the kinds.
//! - `scan` pages through an index and refines its entries from their text. `best` pages through
//!   hits whose order is not the index's.
//! - `literal` and `argument` read stored terms and queries. `scalar` puts numbers and times in
//!   order, and `range` searches by that order.

mod argument;
mod best;
mod bitmap;
mod bloom;
mod counter;
mod error;
mod geo;
mod index;
mod kind;
mod literal;
mod range;
mod registry;
mod scalar;
mod scan;
mod set;
mod single;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod timeseries;

pub use error::{KindError, Refusal};
pub use index::{Direction, Entry, Fact, Id, IndexKey, IndexReader, IndexWriter};
pub use kind::{Hit, Kind, Page, Plan, Rule, Step, Value};
pub use registry::{Edition, Registered, Registry};
pub use table::build;
