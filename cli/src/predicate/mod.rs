//! `predicate`: changes to the registry, one at a time or from an `ontology` file, and its `list`.

mod list;
mod ontology;

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use clap::{Args, Subcommand};
use tercet_client::{Client, Definition, Outcome, Progress, Term};

use self::ontology::Declaration;
use crate::console::print;
use crate::meter::{self, Meter};
use crate::options::parse_term;

#[derive(Subcommand)]
pub enum Command {
    /// Give a predicate a kind, convert its data, and print the transaction
    Set(Set),
    /// Make a predicate a plain set again, and print the transaction
    Unset {
        /// The predicate
        #[arg(value_parser = parse_term)]
        p: Term,
    },
    /// List predicates with their kinds and statistics
    List(list::List),
    /// Set every predicate that a TOML, YAML or JSON file declares, and print the transaction
    Apply {
        /// The file, or - for standard input
        file: PathBuf,
        /// [default: by the file's extension]
        #[arg(long)]
        format: Option<ontology::Format>,
    },
}

#[derive(Args)]
pub struct Set {
    /// The predicate
    #[arg(value_parser = parse_term)]
    p: Term,
    /// set, single, counter, timeseries, bloom, bitmap, geo or text
    kind: String,
    /// For timeseries: retract samples that are older than this
    #[arg(long, value_name = "DAYS")]
    retention_days: Option<f64>,
    /// For bloom: how often an absent triple may get "maybe" [default: 0.01]
    #[arg(long, value_name = "RATE")]
    false_positive_rate: Option<f64>,
    /// Drop old values once no running read needs them
    #[arg(long)]
    no_history: bool,
    /// Keep no index by object or by predicate, so that such queries scan
    #[arg(long)]
    no_reverse: bool,
}

impl Command {
    pub async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Set(set) => {
                let Set { p, kind, retention_days, false_positive_rate, no_history, no_reverse } =
                    set;
                let reverse = !no_reverse;
                let declaration =
                    Declaration { kind, retention_days, false_positive_rate, no_history, reverse };
                define(client, &[(p, declaration.into())]).await
            }
            Self::Unset { p } => define(client, &[(p, Definition::default())]).await,
            Self::List(command) => command.run(client).await,
            Self::Apply { file, format } => {
                let (name, definitions) = ontology::read(&file, format)?;
                define(client, &definitions).await.context(name)
            }
        }
    }
}

async fn define(client: &Client, definitions: &[(Term, Definition)]) -> Result<()> {
    // The API reads an empty kind as a set, so a blank left by mistake would unregister a predicate.
    if let Some((predicate, _)) = definitions.iter().find(|(_, one)| one.kind.is_empty()) {
        bail!("the kind of {predicate} is empty: write `set` for a plain set");
    }
    let meter = Meter::new();
    let show = |Progress { done, total, .. }| {
        meter.show(&meter::describe("checking and indexing triples", done, Some(total.max(done))));
    };
    let outcome = meter.during(client.define_all(definitions, show)).await?;
    let tx = outcome.map_err(|error| match error.outcome() {
        Outcome::NotCommitted => error.into(),
        Outcome::Unknown => {
            anyhow!("{error}\nThe change may go on: `tercet predicate list` shows how it stands.")
        }
    })?;
    print(&format!("{tx}\n"))
}
