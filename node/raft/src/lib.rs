//! Many Raft groups on one write-ahead log.
