//! Predicate kinds, their options, and the registry.
//!
//! `api` makes the calls, `naive` is the model of every kind, and `questions` asks both the same.
//! Each other module holds the tests of one subject.

mod api;
mod naive;
mod questions;

mod commands;
mod conversion;
mod counters;
mod failures;
mod history;
mod indexes;
mod model;
