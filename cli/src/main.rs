//! The `tercet` command: it runs a store's processes, and is their client.
//!
//! Data goes to standard output and messages to standard error, and any failure exits non-zero.
//!
//! - `server` wires nodes and routers to sockets and signals, and runs a local cluster.
//! - `write`, `load`, `read`, `sparql`, `export`, `changes`, `search` and `kv` are the client
//!   commands for data, and `predicate`, `retention`, `backup`, `reshape`, `status`, `verify` and
//!   `health` those for operators. They share the flags in `options`, the times in `time`, the files
//!   in `input` and the large map in `spill`.
//! - `format` and `rows` turn results into text, `console` prints it, and `meter` shows progress.
//! - `certs` makes and reads certificates, and `completions` prints scripts for shells.
//! - `discreet` keeps misplaced secrets out of errors.
//! - `memory` sets up the allocators, `logging` the log, and `signals` a clean stop.

mod backup;
mod certs;
mod changes;
mod completions;
mod console;
mod discreet;
mod export;
mod format;
mod health;
mod input;
mod kv;
mod load;
mod logging;
mod memory;
mod meter;
mod options;
mod predicate;
mod read;
mod reshape;
mod retention;
mod rows;
mod search;
mod server;
mod signals;
mod sparql;
mod spill;
mod status;
mod time;
mod verify;
mod write;

use std::process::ExitCode;

use anyhow::Result;
use clap::{FromArgMatches, Parser, Subcommand};
use tercet_client::Client;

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
    Server(Box<server::Command>),
    /// Run a cluster on this machine, or change the shape of any
    #[command(subcommand)]
    Cluster(ClusterCommand),
    #[command(flatten)]
    Client(Box<ClientCommand>),
    /// Make an authority, and certificates for servers and for members
    Certs(certs::Certs),
    /// Print a script that completes commands and flags in a shell
    Completions(completions::Completions),
}

#[derive(Subcommand)]
enum ClusterCommand {
    /// Run a router and nodes as child processes, in the foreground
    Up(Box<server::Up>),
    #[command(flatten)]
    Reshape(reshape::Command),
}

#[derive(Subcommand)]
enum ClientCommand {
    /// Load RDF, CSV or TSV from files, folders or standard input
    Load(load::Load),
    /// Add a triple, and print the transaction
    Add(write::Add),
    /// Remove a triple or all that match a pattern, and print the transaction
    Remove(write::Remove),
    /// Add and remove several triples at once, and print the transaction
    Transact(write::Transact),
    /// Print the triples that match a pattern
    Query(read::Query),
    /// Run a SPARQL query or update
    Sparql(sparql::Sparql),
    /// Write every triple as RDF or HDF5
    Export(export::Export),
    /// Print every past change that matches a pattern
    History(changes::History),
    /// Print what a transaction, or a range of them, changed
    Log(changes::Log),
    /// Print changes as they happen
    Watch(changes::Watch),
    /// Give predicates kinds, and list them
    #[command(subcommand)]
    Predicate(predicate::Command),
    /// Add to a counter, and print its new value
    Incr(write::Incr),
    #[command(flatten)]
    Search(search::Command),
    /// Write and read raw keys
    #[command(subcommand, after_help = kv::KEY_HELP)]
    Kv(kv::Command),
    /// Show or set how much history is kept
    Retention(retention::Retention),
    /// Copy the whole store into a folder, or what is new since the last time
    Backup(backup::Backup),
    /// Fill a new cluster from a backup
    Restore(backup::Restore),
    /// Show the nodes, the shards and the latest transaction
    Status(status::Status),
    /// Check that all replicas hold the same, and that their indexes and files are sound
    Verify(verify::Verify),
    /// Succeed if a router is ready, or if a node is well
    Health(health::Health),
}

impl ClientCommand {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Load(command) => command.run(client).await,
            Self::Add(command) => command.run(client).await,
            Self::Remove(command) => command.run(client).await,
            Self::Transact(command) => command.run(client).await,
            Self::Query(command) => command.run(client).await,
            Self::Sparql(command) => command.run(client).await,
            Self::Export(command) => command.run(client).await,
            Self::History(command) => command.run(client).await,
            Self::Log(command) => command.run(client).await,
            Self::Watch(command) => command.run(client).await,
            Self::Predicate(command) => command.run(client).await,
            Self::Incr(command) => command.run(client).await,
            Self::Search(command) => command.run(client).await,
            Self::Kv(command) => command.run(client).await,
            Self::Retention(command) => command.run(client).await,
            Self::Backup(command) => command.run(client).await,
            Self::Restore(command) => command.run(client).await,
            Self::Status(command) => command.run(client).await,
            Self::Verify(command) => command.run(client).await,
            Self::Health(command) => command.run(client).await,
        }
    }
}

fn run() -> Result<()> {
    let matches = server::settings::matches()?;
    let Cli { command, connection } = Cli::from_arg_matches(&matches)?;
    if matches!(command, Command::Server(_) | Command::Cluster(ClusterCommand::Up(_))) {
        server::refuse_client_token(&matches)?;
    }
    match command {
        Command::Server(command) => run_server(command.member(), command.logs(), command.run()),
        Command::Cluster(ClusterCommand::Up(up)) => run_server(
            Some("cluster".into()),
            up.logs,
            up.run(server::settings::Given::of(&matches)),
        ),
        Command::Cluster(ClusterCommand::Reshape(command)) => {
            run_client(command.run(&connection.client()?))
        }
        Command::Certs(command) => command.run(),
        Command::Completions(command) => command.run(),
        Command::Client(command) => run_client(command.run(&connection.client()?)),
    }
}

fn run_server(
    member: Option<String>,
    logs: server::Logs,
    command: impl Future<Output = Result<()>>,
) -> Result<()> {
    logs.start(member);
    let runtime = tokio::runtime::Runtime::new()?;
    runtime.spawn(memory::release_in_lulls());
    runtime.block_on(command)
}

fn run_client(command: impl Future<Output = Result<()>>) -> Result<()> {
    logging::start(None, logging::Format::Text, None);
    // The worker answers the router's pings while this thread waits on a full pipe.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().enable_all().worker_threads(1).build()?;
    let result = runtime.block_on(command);
    // A watch may have left a write waiting on such a pipe.
    runtime.shutdown_background();
    result
}

fn main() -> ExitCode {
    memory::configure();
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<console::ClosedPipe>() => ExitCode::SUCCESS,
        Err(error) => {
            logging::fatal(&error);
            ExitCode::FAILURE
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    fn accepts(line: &str) -> bool {
        Cli::try_parse_from(["tercet"].into_iter().chain(line.split(' '))).is_ok()
    }

    #[test]
    fn well_formed_command_lines_are_accepted() {
        server::settings::command().debug_assert();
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
            "load --resume 7f3a09c1",
            "load a.csv --delimiter ; --encoding latin-1 --no-header --resume",
            "export --format rdfxml --output a.owl",
            "node --data d --listen 127.0.0.1:1 --join a:1 --advertise b:2",
            "cluster up --data d --index-profile minimal --spread-threshold 9",
            "cluster remove-node 2 --no-wait",
            "incr s p -5",
            "range p --min -1e-3 --below 0",
            "top p --limit 3",
            "series seen p --above -1 --from 2026-01-31",
            "geo box p -10 -0.5 -1 5 --count",
            "bitmap any p -1 red --count",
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
            "load",
            "load a.nt --encoding klingon",
            "load a.nt --rejects r",
            "node --data d --listen 127.0.0.1:1 --peers 1=a:1",
            "serve --data d --advertise a:1",
            "top p 3 --limit 4",
            "range p --min 1 --above 1",
            "series seen p --value 1 --max 2",
            "series append s p 1 --time 7",
            "bitmap any p red --cont",
            "kv delete 00000000000000000000000000000001",
            "kv metadata 00000000000000000000000000000001 --delete --as-of 1",
            "retention keep 30",
            "serve --data d --cache-mb nan",
        ] {
            assert!(!accepts(line), "{line}");
        }
    }
}
