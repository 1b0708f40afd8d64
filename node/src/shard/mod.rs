//! A shard: the Raft group that holds a share of the triples, with their indexes and history.
//!
//! - Storage: `dictionary` gives terms dense ids, and `index` lays triples of ids out in trees.
//! - Writes: `machine` holds `staged` slices until the catalog commits them, `write` applies one,
//!   and `purge` removes history behind the horizon.
//! - Reads: `view` answers patterns as of a transaction, and `changes` lists what happened.
//! - With clocks and sockets: `replica` follows the catalog, and `scan` streams answers.

mod changes;
mod dictionary;
mod index;
mod machine;
mod purge;
mod replica;
mod scan;
mod staged;
#[cfg(test)]
mod tests;
mod view;
mod write;

pub(crate) use replica::ShardReplica;
pub(crate) use scan::ScanJob;
