//! Reads of keys that have one value now and differ only in their past.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Result, ensure};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use serde::Serialize;
use tercet_client::{Client, Pattern, Snapshot, Transaction, Triple, TxId};

use crate::measure::WARM_UP_ROUNDS;

const SHORT_PAST: u64 = 4;
/// Which of the short history's values the as-of read asks for.
const AS_OF_VERSION: u64 = 2;
const READS_PER_CALL: [usize; 2] = [1, 100];

/// The subject's value when it has `age` more values to come. Every key ends on the same value.
fn version(subject: &str, age: u64) -> Result<Triple> {
    Ok(Triple::parse(subject, "reading", &format!("\"value {age}\""))?)
}

fn key(triple: &Triple) -> Pattern {
    Pattern::new(Some(triple.subject.clone()), Some(triple.predicate.clone()), None)
}

/// Gives a key one value after another, each in its own transaction, and returns those by age.
async fn replace_values(client: &Client, subject: &str, past: u64) -> Result<BTreeMap<u64, TxId>> {
    let mut txs = BTreeMap::new();
    for age in (0..=past).rev() {
        let replace =
            Transaction::new().retract(&version(subject, age + 1)?).assert(&version(subject, age)?);
        txs.insert(age, client.transact(replace).await?.tx);
    }
    Ok(txs)
}

/// Writes the keys, and returns the transaction for the as-of read.
pub async fn write(client: &Client, past_values: u64) -> Result<TxId> {
    replace_values(client, "none", 0).await?;
    replace_values(client, "long", past_values).await?;
    Ok(replace_values(client, "short", SHORT_PAST).await?[&AS_OF_VERSION])
}

#[derive(Serialize)]
pub struct Timing {
    reads_per_call: usize,
    /// For each kind of read, what one read took in each round.
    micros: BTreeMap<&'static str, Vec<f64>>,
}

/// Times every kind of read once a round, in shuffled order, so that noise falls on all alike.
pub async fn read(client: &Client, as_of: TxId, rounds: usize) -> Result<Vec<Timing>> {
    let mut kinds = [
        ("no_past", Snapshot::Strict, version("none", 0)?),
        ("long_past", Snapshot::Strict, version("long", 0)?),
        ("short_past", Snapshot::Strict, version("short", 0)?),
        ("short_past_as_of", Snapshot::AsOf(as_of), version("short", AS_OF_VERSION)?),
    ];
    let mut rng = StdRng::seed_from_u64(1);
    let mut timings = Vec::new();
    for reads_per_call in READS_PER_CALL {
        let mut micros = BTreeMap::<_, Vec<_>>::new();
        for round in 0..WARM_UP_ROUNDS + rounds {
            kinds.shuffle(&mut rng);
            for (name, snapshot, expected) in &kinds {
                let took = time_call(client, *snapshot, expected, reads_per_call).await?;
                if round >= WARM_UP_ROUNDS {
                    micros.entry(*name).or_default().push(took);
                }
            }
        }
        timings.push(Timing { reads_per_call, micros });
    }
    Ok(timings)
}

/// Reads one key `reads` times in one call, and returns the microseconds for each.
async fn time_call(client: &Client, at: Snapshot, expected: &Triple, reads: usize) -> Result<f64> {
    let patterns = vec![key(expected); reads];
    let began = Instant::now();
    let answers = match patterns.as_slice() {
        [pattern] => vec![client.query(pattern).at(at).all().await?.triples],
        patterns => client.query_many(patterns).at(at).all().await?.each,
    };
    let took = began.elapsed();
    for answer in answers {
        ensure!(answer == std::slice::from_ref(expected), "read {answer:?}, not {expected:?}");
    }
    Ok(took.as_secs_f64() * 1e6 / reads as f64)
}
