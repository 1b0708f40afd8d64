//! The client side of benchmarks whose calls are too short to time from Python.
//!
//! It drives a store that is already running and prints raw timings as JSON. The Python in
//! `bench/` starts the store, and turns the timings into tables.

mod history;

use clap::{Parser, Subcommand};
use tercet_client::{Client, TxId};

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
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let Arguments { endpoint, command } = Arguments::parse();
    let client = Client::new(endpoint)?;
    match command {
        Command::WriteHistory { past_values } => {
            println!("{}", history::write(&client, past_values).await?);
        }
        Command::ReadHistory { as_of, rounds } => {
            let timings = history::read(&client, TxId(as_of), rounds).await?;
            println!("{}", serde_json::to_string(&timings)?);
        }
    }
    Ok(())
}
