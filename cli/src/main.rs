//! The `tercet` command: it runs a store's processes, and is their client.
//!
//! Data goes to standard output and messages to standard error, and any failure exits non-zero.
//!
//! - `server` wires nodes and routers to sockets and signals, and runs a local cluster.
//! - `write`, `load`, `read`, `changes`, `retention` and `status` are the client commands. They
//!   share the flags in `options` and the times in `time`.
//! - `format` turns results into text, and `console` prints it.

mod changes;
mod console;
mod format;
mod load;
mod options;
mod read;
mod retention;
mod server;
mod signals;
mod status;
mod time;
mod write;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A sharded, replicated triple store with history
#[derive(Parser)]
#[command(version, after_help = options::TERM_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connection: options::Connection,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Server(server::Command),
    #[command(flatten)]
    Client(Box<ClientCommand>),
}

#[derive(Subcommand)]
enum ClientCommand {
    /// Load N-Triples or Turtle files
    Load(load::Load),
    /// Add a triple, and print the transaction
    Add(write::Add),
    /// Remove a triple or all that match a pattern, and print the transaction
    Remove(write::Remove),
    /// Add and remove several triples at once, and print the transaction
    Transact(write::Transact),
    /// Print the triples that match a pattern
    Query(read::Query),
    /// Print every triple as N-Triples
    Export(read::Export),
    /// Print every past change that matches a pattern
    History(changes::History),
    /// Print what a transaction, or a range of them, changed
    Log(changes::Log),
    /// Print changes as they happen
    Watch(changes::Watch),
    /// Show or set how much history is kept
    Retention(retention::Retention),
    /// Show the nodes, the shards and the latest transaction
    Status(status::Status),
}

impl ClientCommand {
    async fn run(self, client: &tercet_client::Client) -> Result<()> {
        match self {
            Self::Load(command) => command.run(client).await,
            Self::Add(command) => command.run(client).await,
            Self::Remove(command) => command.run(client).await,
            Self::Transact(command) => command.run(client).await,
            Self::Query(command) => command.run(client).await,
            Self::Export(command) => command.run(client).await,
            Self::History(command) => command.run(client).await,
            Self::Log(command) => command.run(client).await,
            Self::Watch(command) => command.run(client).await,
            Self::Retention(command) => command.run(client).await,
            Self::Status(command) => command.run(client).await,
        }
    }
}

fn run(Cli { command, connection }: Cli) -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.enable_all();
    match command {
        Command::Server(command) => {
            console::start_logging(command.member());
            runtime.build()?.block_on(command.run())
        }
        Command::Client(command) => {
            console::start_logging(None);
            // The worker answers the router's pings while this thread waits on a full pipe.
            let runtime = runtime.worker_threads(1).build()?;
            let result = runtime.block_on(command.run(&connection.client()?));
            // A watch may have left a write waiting on such a pipe.
            runtime.shutdown_background();
            result
        }
    }
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<console::ClosedPipe>() => ExitCode::SUCCESS,
        Err(error) => {
            console::say(&console::describe(&error));
            ExitCode::FAILURE
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    fn accepts(line: &str) -> bool {
        Cli::try_parse_from(["tercet"].into_iter().chain(line.split(' '))).is_ok()
    }

    #[test]
    fn well_formed_command_lines_are_accepted() {
        Cli::command().debug_assert();
        for line in [
            "serve --data d --grpc 127.0.0.1:0 --buffer-mb 0.01",
            "cluster up --data d --nodes 1",
            "node --id 1 --data d --listen 127.0.0.1:1 --peers 1=a:1,2=b:2",
            "--endpoint a:1 add s p -5 --note -x-",
            "add s p -1e-3 --endpoint a:1,b:2",
            "remove s p -.5",
            "remove -s s -o -5",
            "transact --assert s p -5 --assert s p 2 --retract-matching s p ?",
            "add s p o --if-unchanged-since 3 --guard s ? ?",
            "query -o -5 --as-of 2026-01-31 --format json",
            "log 7",
            "retention keep 30d",
        ] {
            assert!(accepts(line), "{line}");
        }
    }

    #[test]
    fn mistakes_are_refused_and_never_read_as_terms() {
        for line in [
            "add s p --nte",
            "add s p",
            "query -s --count",
            "query -s s --stale --as-of 1",
            "remove",
            "remove s p",
            "remove s p o -s s",
            "transact",
            "transact --assert s p --note x",
            "add s p o --guard s ? ?",
            "log 7 --from 2",
            "retention keep 30",
            "serve --data d --cache-mb nan",
        ] {
            assert!(!accepts(line), "{line}");
        }
    }
}
