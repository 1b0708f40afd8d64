//! The client side of benchmarks whose calls are too short to time from Python.
//!
//! It drives a store that is already running and prints raw timings as JSON. The Python in
//! `bench/` starts the store, and turns the timings into tables.
//!
//! - `graph` makes the data, and `answers` says what a store must then reply.
//! - `store` gives the same calls to Tercet, to `etcd` and, over `sparql`, to Oxigraph.
//! - `crowd` runs many clients at once, and `measure` has what else the benchmarks share.
//! - Each other module is one benchmark.
//!
//! It runs on one thread, because it shares the machine with the servers.

mod answers;
mod commits;
mod crowd;
mod etcd;
mod failover;
mod fan_out;
mod graph;
mod growth;
mod history;
mod hot_key;
mod measure;
mod probe;
mod reads;
mod scatter;
mod searches;
mod sparql;
mod store;
mod stream;

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use mimalloc::MiMalloc;
use serde::Serialize;
use tercet_client::{Client, DEFAULT_ENDPOINT, TxId};

use crate::crowd::Plan;
use crate::graph::Recipe;
use crate::hot_key::Form;
use crate::store::{System, Target};

#[global_allocator]
static ALLOCATOR: MiMalloc = MiMalloc;

#[derive(Parser)]
struct Arguments {
    /// The store to drive.
    #[arg(long, global = true, default_value = DEFAULT_ENDPOINT)]
    endpoint: String,
    /// What it is. Only fill, commits, reads and stream take a peer.
    #[arg(long, global = true, default_value = "tercet")]
    system: System,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a graph as N-Triples, and print the answers that a store of it must give.
    Generate {
        #[command(flatten)]
        graph: Recipe,
        /// The file to write.
        file: PathBuf,
    },
    /// Print the answer that the N-Triples on standard input amount to.
    Digest,
    /// Write only the name of each entity of a graph, which is all that reads and probe need.
    Fill {
        #[command(flatten)]
        graph: Recipe,
    },
    /// Time commits of one new triple each.
    Commits {
        #[command(flatten)]
        plan: Plan,
        /// Commit the same three one-letter names each time, which leaves a shard least to do.
        #[arg(long)]
        smallest: bool,
    },
    /// Time transactions of 1,000 triples that describe new entities of a loaded graph.
    Transactions {
        #[command(flatten)]
        graph: Recipe,
        /// How many to commit.
        #[arg(long)]
        count: u64,
        /// How many are under way at once.
        #[arg(long, default_value_t = 4)]
        clients: usize,
    },
    /// Time strict reads of the names of random entities.
    Reads {
        #[command(flatten)]
        graph: Recipe,
        #[command(flatten)]
        plan: Plan,
    },
    /// Time four shapes of pattern in turn, from one client, on a loaded graph.
    Scatter {
        #[command(flatten)]
        graph: Recipe,
        /// How long to measure for.
        #[arg(long, default_value_t = 3.0)]
        seconds: f64,
    },
    /// Time one read of every link of a loaded graph, and print the answer too.
    Stream,
    /// Time a trickle of reads and writes until SIGTERM. It prints `ready` as it begins.
    Probe {
        /// The time from one read and write to the next.
        #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..))]
        period_ms: u64,
        #[command(flatten)]
        graph: Recipe,
    },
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
    let Arguments { endpoint, system, command } = Arguments::parse();
    let client = Client::new(&endpoint)?;
    let target = Target { system, endpoint };
    match command {
        Command::Generate { graph, file } => print(answers::generate(&graph.build(), &file)?),
        Command::Digest => print(answers::digest(std::io::stdin().lock())?),
        Command::Fill { graph } => print(reads::fill(&target, &graph.build()).await?),
        Command::Commits { plan, smallest: false } => print(commits::single(&target, plan).await?),
        Command::Commits { plan, smallest: true } => print(commits::smallest(&target, plan).await?),
        Command::Transactions { graph, count, clients } => {
            print(commits::large(&client, &graph.build(), count, clients).await?)
        }
        Command::Reads { graph, plan } => print(reads::run(&target, &graph.build(), plan).await?),
        Command::Scatter { graph, seconds } => {
            print(scatter::run(&client, &graph.build(), seconds).await?)
        }
        Command::Stream => print(stream::run(&target).await?),
        Command::Probe { period_ms, graph } => {
            let period = std::time::Duration::from_millis(period_ms);
            print(probe::run(&client, &graph.build(), period).await?)
        }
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
