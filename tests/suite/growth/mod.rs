//! The raw key space, keys that spread, and clusters that change shape.
//!
//! `model` records what was written and checks a store against it, and `traffic` keeps a store busy.
//! `pairs` calls the raw key space, and `moves` starts data moves and stops them half way.

mod model;
mod moves;
mod pairs;
mod traffic;

mod commands;
mod compose;
mod data_races;
mod kind_indexes;
mod membership;
mod mover_deaths;
mod raw_keys;
mod replica_races;
mod spreading;
mod under_load;
