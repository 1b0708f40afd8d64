//! Each kind against a naive model, on shards in memory, with seeded random data.

mod bitmap;
mod bloom;
mod cluster;
mod failures;
mod format;
mod geo;
mod range;
mod shard;
mod text;
mod timeseries;

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tercet_model::Term;
use tercet_proto::v1;

use self::cluster::{Cluster, Found};
use crate::{Kind, Refusal};

fn kind(name: &str) -> Arc<dyn Kind> {
    crate::build(name, &Default::default()).unwrap()
}

fn kind_with(name: &str, parameter: &str, value: &str) -> Result<Arc<dyn Kind>, Refusal> {
    crate::build(name, &[(parameter.into(), value.into())].into())
}

fn seeds(count: u64) -> impl Iterator<Item = StdRng> {
    (0..count).map(StdRng::seed_from_u64)
}

fn pick<T: Clone>(random: &mut StdRng, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())].clone()
}

fn term(text: &str) -> Term {
    text.parse().unwrap()
}

fn typed(value: &str, xsd_type: &str) -> Term {
    term(&format!("\"{value}\"^^<http://www.w3.org/2001/XMLSchema#{xsd_type}>"))
}

fn subject(number: usize) -> Term {
    term(&format!("s{number}"))
}

/// A term in a query, spelt as given.
fn sent(text: impl ToString) -> v1::Term {
    v1::Term { value: Some(v1::term::Value::Text(text.to_string())) }
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort();
    items
}

fn triples(found: &[Found]) -> Vec<(Term, Term)> {
    sorted(found.iter().map(Found::triple))
}

fn subjects(found: Vec<Found>) -> Vec<Term> {
    sorted(found.into_iter().map(|found| found.subject.unwrap()))
}
