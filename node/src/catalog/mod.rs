//! The catalog: the Raft group that holds the placement and puts all commits in one order.
//!
//! `machine` decides commits, with `footprints` to check guards and `requests` to catch retries.
//! Each shard has a `queue` of the commits that it has yet to apply.
//! `view` answers reads, and `readers` knows which are running. `replica` is the part with clocks and waits.
//! `takers` knows which shards take inline writes. `audit` compares the trees with each other, and hashes them.
//! `records` are what a backup takes from it, and `restore` brings them back.

mod audit;
mod footprints;
mod machine;
mod queue;
mod readers;
mod records;
mod replica;
mod requests;
mod restore;
mod takers;
#[cfg(test)]
mod tests;
mod view;

pub(crate) use replica::CatalogReplica;
