//! What the benchmarks share: loading generated triples, and timing calls.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Result, ensure};
use futures::stream;
use serde::Serialize;
use tercet_client::{BatchBuilder, Client, Pattern, Term, TermRef, Triple};

pub const BATCH: u64 = 50_000;
/// Rounds that are run before any is recorded.
pub const WARM_UP_ROUNDS: usize = 20;

/// The microseconds that two ways of doing one thing took, each time.
#[derive(Default, Serialize)]
pub struct Comparison {
    pub measured: Vec<f64>,
    pub baseline: Vec<f64>,
}

/// By what was done.
pub type Comparisons = BTreeMap<String, Comparison>;

impl Comparison {
    pub fn record(&mut self, is_measured: bool, micros: f64) {
        if is_measured { &mut self.measured } else { &mut self.baseline }.push(micros);
    }
}

/// How long calls took.
#[derive(Serialize)]
pub struct Latency {
    calls: usize,
    median_micros: f64,
    p99_micros: f64,
    longest_micros: f64,
}

impl Latency {
    pub fn of(mut micros: Vec<f64>) -> Result<Self> {
        ensure!(!micros.is_empty(), "there was no time for a single call");
        micros.sort_by(f64::total_cmp);
        let percentile = |percent: usize| micros[(micros.len() * percent).div_ceil(100) - 1];
        Ok(Self {
            calls: micros.len(),
            median_micros: percentile(50),
            p99_micros: percentile(99),
            longest_micros: percentile(100),
        })
    }
}

/// A call's result, and the microseconds that it took.
pub async fn timed<T, E>(call: impl Future<Output = Result<T, E>>) -> Result<(T, f64), E> {
    let began = Instant::now();
    Ok((call.await?, began.elapsed().as_secs_f64() * 1e6))
}

pub fn term(text: &str) -> Term {
    text.parse().expect("the benchmarks spell their terms rightly")
}

/// For the graph's terms, which are canonical already and too many to parse while measuring.
pub fn trusted(spelling: &str) -> Term {
    TermRef::trusted(spelling).to_term()
}

pub fn with_predicate(predicate: &str) -> Pattern {
    Pattern::new(None, Some(term(predicate)), None)
}

/// Loads the triple that `make` gives for each number below `count`, and waits until it is applied.
pub async fn load(client: &Client, count: u64, make: impl Fn(u64) -> Triple + Sync) -> Result<()> {
    let batches = (0..count).step_by(BATCH as usize).map(|first| {
        let mut batch = BatchBuilder::default();
        (first..count.min(first + BATCH)).for_each(|number| batch.push(make(number).as_ref()));
        batch.take()
    });
    client.load(stream::iter(batches)).finish().await?;
    wait_until_applied(client).await
}

/// Shards apply a write after it is acknowledged. A strict read of them all waits for each.
pub async fn wait_until_applied(client: &Client) -> Result<()> {
    client.query(&with_predicate("absent")).count().await?;
    Ok(())
}

pub fn check_same<T: Ord>(mut found: Vec<T>, mut expected: Vec<T>, what: &str) -> Result<()> {
    found.sort();
    expected.sort();
    let sizes = (found.len(), expected.len());
    ensure!(found == expected, "a wrong answer for {what}: (found, expected) = {sizes:?}");
    Ok(())
}
