//! The Rust client for Tercet.
