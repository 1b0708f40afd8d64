//! A shard: the Raft group that holds a share of the triples and raw keys, with their history.
//!
//! | Part | Modules |
//! |---|---|
//! | What is stored | the `dictionary` of terms, the triples' `index`es, raw `pairs`, kinds' `extra` indexes, `statistics` |
//! | What governs it | the `rulebook`, and the `ownership` of data that is moving |
//! | Writes | `machine` holds `staged` slices until they are committed, `write` applies one, and the `ledger` keeps all trees in step and notes the `subjects` |
//! | Background work | `purge`, `chores`, and moves, which `pack` parcels for a `route` and `unpack` them. A backup's `dump` and a restore use parcels too |
//! | Reads | a `view` has contents, which answer patterns by a `plan` or from the `recent` log, list `changes` and run kinds' `search`es |
//! | Checks | `audit` compares the trees with each other, and hashes them |
//! | Clocks and sockets | `replica` follows the catalog at a `pace` and serves pages, and `scan` streams |

mod audit;
mod changes;
mod chores;
mod dictionary;
mod dump;
mod extra;
mod index;
mod ledger;
mod machine;
mod ownership;
mod pace;
mod pack;
mod pairs;
mod plan;
mod purge;
mod recent;
mod replica;
mod route;
mod rulebook;
mod scan;
mod search;
mod staged;
mod statistics;
mod subjects;
#[cfg(test)]
mod tests;
mod unpack;
mod view;
mod write;

pub(crate) use replica::ShardReplica;
pub(crate) use rulebook::Seat;
pub(crate) use scan::ScanJob;
pub(crate) use staged::check_inline;
