//! Tests of the real `tercet` binary, on real processes and loopback ports. They need Linux.
//!
//! `make test` runs them all, and `make test ARGS=watch` those with `watch` in their name. A test
//! that fails prints the end of each log, and keeps its logs and data under `target/tmp`.
//!
//! | Variable | Effect |
//! |---|---|
//! | `TERCET_TEST_DATA` | A folder with `data/brick-1.4.ttl` and `rdf-tests`. Without it those tests are skipped. |
//! | `TERCET_TEST_SEED` | Another seed for the property tests. |
//! | `TERCET_TEST_BINARY` | The full path of a binary to test, in place of a fresh build. |
//! | `TERCET_CHAOS_*` | `MINUTES`, `SEED`, `RUNS` and `JOBS`, as `make chaos` takes them. |
//!
//! `harness` starts and kills the processes. Each other module holds the tests of one subject.

#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod harness;

mod auth;
mod backup;
mod bad_folders;
mod bad_requests;
mod brick;
mod catch_up;
mod chaos;
mod cli;
mod compatibility;
mod configuration;
mod conformance;
mod console;
mod crashes;
mod damage;
mod files;
mod full_disk;
mod growth;
mod guards;
mod history_model;
mod inline_writes;
mod interop;
mod kinds;
mod limits;
mod loading;
mod manual;
mod monitoring;
mod outages;
mod package;
mod pipeline;
mod retention;
mod retries;
mod set_model;
mod setup;
mod shutdown;
mod sparql;
mod terms;
mod tidying;
mod tls;
mod verify;
mod watch;
mod zeromq;
