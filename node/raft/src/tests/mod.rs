//! The crate's tests, in one binary because each one that links openraft is slow to build.

mod bad_peers;
mod cluster;
mod faulty_disk;
mod membership;
mod mending;
mod recovery;
mod removal;
mod replication;
mod storage;
mod tidying;
mod toy;
mod wal;
