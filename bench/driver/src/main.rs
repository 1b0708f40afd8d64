//! The client side of benchmarks whose calls are too short to time from Python.
//!
//! It drives a store that is already running and prints raw timings as JSON. The Python in
//! `bench/` starts the store, and turns the timings into tables.

mod failover;
mod fan_out;
mod growth;
mod history;
mod hot_key;
mod measure;
mod searches;

use clap::{Parser, Subcommand};
use serde::Serialize;
use tercet_client::{Client, TxId};

use crate::hot_key::Form;

#[derive(Parser)]
struct Arguments {
    /// The store to drive.
    #[arg(long)]
    endpoint: String,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write keys with a long, a short and no history, and print a transaction in the short one.
    WriteHistory {
        /// How many values the key with a long history has had before its present one.
        #[arg(long)]
        past_values: u64,
    },
    /// Time reads of those keys.
    ReadHistory {
        /// What write-history printed.
        #[arg(long)]
        as_of: u64,
        /// How many times to make each kind of call.
        #[arg(long)]
        rounds: usize,
    },
    /// Give this store 20,000 predicates and another 200, and time queries that name none.
    FanOut {
        /// The other store.
        #[arg(long)]
        baseline: String,
        /// How many triples each has.
        #[arg(long)]
        triples: u64,
        /// How many times to make each kind of call.
        #[arg(long)]
        rounds: usize,
    },
    /// Fill three predicates, and time searches of them against scans.
    Searches {
        /// How many values each has.
        #[arg(long)]
        values: u64,
        /// How many searches and scans to make of each.
        #[arg(long)]
        questions: usize,
    },
    /// Fill a hot key and a small one, and print how many values each shard holds.
    WriteHotKey {
        form: Form,
        /// How many values the hot key has.
        #[arg(long)]
        values: u64,
    },
    /// Time adding, removing and testing one value of those keys.
    TimeHotKey {
        form: Form,
        /// As for write-hot-key.
        #[arg(long)]
        values: u64,
        /// How many times to make each kind of call.
        #[arg(long)]
        rounds: usize,
    },
    /// Time writes while a cluster changes shape. It prints `join` when it needs two more nodes.
    Growth {
        /// How many triples to load first.
        #[arg(long)]
        triples: u64,
    },
    /// Time how long writes stop when a leader dies. It prints `kill NODE` and `restart NODE`.
    Failover {
        /// How many leaders to have killed.
        #[arg(long)]
        kills: usize,
    },
}

fn print(result: impl Serialize) -> anyhow::Result<()> {
    println!("{}", serde_json::to_string(&result)?);
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let Arguments { endpoint, command } = Arguments::parse();
    let client = Client::new(endpoint)?;
    match command {
        Command::WriteHistory { past_values } => {
            print(history::write(&client, past_values).await?.0)
        }
        Command::ReadHistory { as_of, rounds } => {
            print(history::read(&client, TxId(as_of), rounds).await?)
        }
        Command::FanOut { baseline, triples, rounds } => {
            print(fan_out::run(&client, &Client::new(baseline)?, triples, rounds).await?)
        }
        Command::Searches { values, questions } => {
            print(searches::run(&client, values, questions).await?)
        }
        Command::WriteHotKey { form, values } => {
            print(hot_key::write(&client, form, values).await?)
        }
        Command::TimeHotKey { form, values, rounds } => {
            print(hot_key::time(&client, form, values, rounds).await?)
        }
        Command::Growth { triples } => print(growth::run(&client, triples).await?),
        Command::Failover { kills } => print(failover::run(&client, kills).await?),
    }
}
