//! The manual is true: its commands and examples run, and its links lead somewhere.

mod api;
mod commands;
mod links;
mod page;
