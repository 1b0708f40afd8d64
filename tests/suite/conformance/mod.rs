//! The W3C suites, run from their manifests through a store with several shards.
//! `docs/conformance.md` gives the counts and the rules of comparison.
//!
//! - `manifest` lists the cases, and `tally` holds their outcomes to the published counts.
//! - `rdf` runs the Turtle and N-Triples suites, and `sparql` the SPARQL one.
//! - `request` reads a SPARQL text, and `compare` judges answers.

mod compare;
mod manifest;
mod rdf;
mod request;
mod sparql;
mod tally;
