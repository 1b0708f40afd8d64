//! Starts, stops and talks to real `tercet` processes.
//!
//! A test begins with [`Cluster::up`], [`Fleet::found`], [`Compose::up`] or [`Router::serve`]. Each
//! makes a [`Sandbox`], which owns the test's folder, ports and processes, and releases them however
//! the test ends.
//!
//! - `sandbox`, `service` and `command` run processes. `programs` finds what to run.
//! - `router`, `cluster`, `fleet` and `compose` are stores under test. `operator` reshapes them, and
//!   `proof` checks one node's data.
//! - `proxy` holds chosen calls between members, to force races. `network` breaks the connections
//!   between them, and `member` tells whose they are.
//! - `facts` and `random` make and compare triples, and `requests` puts them on the wire.
//! - `web` makes HTTP requests, and `decoy` notices any that a store makes.
//! - `files` looks into data folders, and `wait` waits for conditions.

mod cluster;
mod command;
mod compose;
mod decoy;
mod facts;
mod files;
mod fleet;
mod member;
mod network;
mod operator;
mod private_disk;
mod programs;
mod proof;
mod proxy;
mod random;
mod requests;
mod router;
mod sandbox;
mod service;
mod wait;
mod web;

pub use cluster::{Cluster, TINY_MEMORY};
pub use command::{Output, run};
pub use compose::{Compose, SERVICES};
pub use decoy::Decoy;
pub use facts::*;
pub use files::{files_in, holds_text, logs, segments, wal_files};
pub use fleet::{Fleet, Shape};
pub use member::Member;
pub use network::{Effect, Flow, Impairment, Network};
pub use operator::{groups, is_healthy, placements};
pub use private_disk::PrivateDisk;
pub use programs::{python, repository, skip, tercet};
pub use proxy::{Call, Held, Proxies, Trap};
pub use random::{SHAPES, Vocabulary, masked, seeded_rng};
pub use requests::*;
pub use router::Router;
pub use sandbox::Sandbox;
pub use service::Service;
pub use wait::{eventually, soon};
pub use web::{HttpReply, form};
