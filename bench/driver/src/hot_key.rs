//! One key with very many values, beside one with ten.

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tercet_client::{Cid, Client, Pattern, Transaction, Triple};

use crate::measure::{BATCH, Comparisons, WARM_UP_ROUNDS, load, term, timed};

const HOT: &str = "hot";
const SMALL: &str = "small";
const SMALL_VALUES: u64 = 10;

/// How a key and its values are stored.
#[derive(Clone, Copy, ValueEnum)]
pub enum Form {
    Triples,
    Raw,
}

fn triple(key: &str, value: u64) -> Triple {
    Triple::new(key, "member", &format!("m{value}")).map(term)
}

fn raw_key(key: &str) -> Cid {
    Cid::of(key.as_bytes())
}

fn raw_value(value: u64) -> Cid {
    Cid::of(&value.to_le_bytes())
}

impl Form {
    async fn fill(self, client: &Client, key: &str, values: u64) -> Result<()> {
        let found = match self {
            Self::Triples => {
                load(client, values, |value| triple(key, value)).await?;
                client.wait_until_settled(|_| {}).await?;
                let all = Pattern { object: None, ..triple(key, 0).map(Some) };
                client.query(&all).count().await?
            }
            Self::Raw => {
                for first in (0..values).step_by(BATCH as usize) {
                    let batch = (first..values.min(first + BATCH)).map(raw_value);
                    client.transact(Transaction::new().insert_values(raw_key(key), batch)).await?;
                }
                client.wait_until_settled(|_| {}).await?;
                client.lookup(raw_key(key)).count().await?
            }
        };
        ensure!(found.count == values, "{key} has {} values, not {values}", found.count);
        Ok(())
    }

    async fn test(self, client: &Client, key: &str, value: u64, expected: bool) -> Result<()> {
        let present = match self {
            Self::Triples => client.query(&triple(key, value).map(Some)).count().await?.count == 1,
            Self::Raw => client.lookup(raw_key(key)).contains(raw_value(value)).await?.present,
        };
        ensure!(present == expected, "the test for value {value} of {key} gave {present}");
        Ok(())
    }

    /// A write is acknowledged before its shard applies it, so this also waits to read it back.
    async fn set(self, client: &Client, key: &str, value: u64, present: bool) -> Result<()> {
        let write = Transaction::new();
        let write = match (self, present) {
            (Self::Triples, true) => write.assert(&triple(key, value)),
            (Self::Triples, false) => write.retract(&triple(key, value)),
            (Self::Raw, true) => write.insert_values(raw_key(key), [raw_value(value)]),
            (Self::Raw, false) => write.delete_values(raw_key(key), [raw_value(value)]),
        };
        client.transact(write).await?;
        self.test(client, key, value, present).await
    }
}

/// Fills both keys, and returns how many values each shard then holds.
pub async fn write(client: &Client, form: Form, values: u64) -> Result<Vec<u64>> {
    form.fill(client, SMALL, SMALL_VALUES).await?;
    form.fill(client, HOT, values).await?;
    let shards = client.status().await?.shards;
    Ok(shards.iter().map(|shard| shard.triples + shard.key_values).collect())
}

/// Each round tests a random value, removes another, and adds a new one in its place.
pub async fn time(client: &Client, form: Form, values: u64, rounds: usize) -> Result<Comparisons> {
    let (mut rng, mut comparisons) = (StdRng::seed_from_u64(1), Comparisons::new());
    let mut keys =
        [(HOT, values), (SMALL, SMALL_VALUES)].map(|(key, n)| (key, Vec::from_iter(0..n)));
    let mut unused = values.max(SMALL_VALUES);
    for round in 0..WARM_UP_ROUNDS + rounds {
        keys.shuffle(&mut rng);
        for (key, held) in &mut keys {
            let [tested, replaced] = [(); 2].map(|()| rng.random_range(0..held.len()));
            let calls = [
                ("Test", timed(form.test(client, key, held[tested], true)).await?),
                ("Remove", timed(form.set(client, key, held[replaced], false)).await?),
                ("Add", timed(form.set(client, key, unused, true)).await?),
            ];
            (held[replaced], unused) = (unused, unused + 1);
            for (name, ((), micros)) in calls.into_iter().filter(|_| round >= WARM_UP_ROUNDS) {
                comparisons.entry(name.into()).or_default().record(*key == HOT, micros);
            }
        }
    }
    Ok(comparisons)
}
