//! The queries of predicate kinds. Each command builds a search, and `output` prints its hits.

mod geo;
mod output;
mod series;
mod values;

use anyhow::Result;
use clap::{Args, Subcommand};
use tercet_client::{Client, Term, TextMode};

use self::output::Target;
use crate::console::print;
use crate::options::{ReadFlags, TripleArguments, parse_term};

#[derive(Subcommand)]
pub enum Command {
    #[command(flatten)]
    Values(values::Command),
    /// Append to and read time series
    #[command(subcommand)]
    Series(series::Command),
    /// Ask a bloom predicate about a triple, and print "no" or "maybe"
    Maybe(Maybe),
    /// Count and combine the values of a bitmap predicate
    #[command(subcommand)]
    Bitmap(Bitmap),
    /// Find the points of a geo predicate
    #[command(subcommand)]
    Geo(geo::Command),
    /// Search the literals of a text predicate
    #[command(subcommand)]
    Text(Text),
}

impl Command {
    pub async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Values(command) => command.run(client).await,
            Self::Series(command) => command.run(client).await,
            Self::Maybe(command) => command.run(client).await,
            Self::Bitmap(command) => command.run(client).await,
            Self::Geo(command) => command.run(client).await,
            Self::Text(command) => command.run(client).await,
        }
    }
}

#[derive(Args)]
pub struct Maybe {
    #[command(flatten)]
    triple: TripleArguments,
    #[command(flatten)]
    read: ReadFlags,
    /// Print 0 for "no" and 1 for "maybe"
    #[arg(long)]
    count: bool,
}

impl Maybe {
    async fn run(self, client: &Client) -> Result<()> {
        let TripleArguments { s, p, o } = &self.triple;
        let search = client.search(p).membership(s, o);
        let answer = search.at(self.read.snapshot()).count().await?;
        self.read.show(answer.tx);
        if self.count {
            return print(&format!("{}\n", answer.count));
        }
        print(if answer.count == 0 { "no\n" } else { "maybe\n" })
    }
}

#[derive(Subcommand)]
pub enum Bitmap {
    /// Print each value, with how many subjects have it
    Counts(Target),
    /// Print the subjects that have any of these values
    Any(Values),
    /// Print the subjects that have all of these values
    All(Values),
}

#[derive(Args)]
pub struct Values {
    #[command(flatten)]
    target: Target,
    /// Up to 10,000 values
    #[arg(required = true, value_parser = parse_term, allow_negative_numbers = true)]
    value: Vec<Term>,
}

impl Bitmap {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Counts(target) => target.print(client, |p| p.counts()).await,
            Self::Any(Values { target, value }) => target.print(client, |p| p.any_of(&value)).await,
            Self::All(Values { target, value }) => target.print(client, |p| p.all_of(&value)).await,
        }
    }
}

#[derive(Subcommand)]
pub enum Text {
    /// Print the literals that have all of these words, best first
    Search {
        #[command(flatten)]
        target: Target,
        /// The words, as plain text
        #[arg(required = true)]
        words: Vec<String>,
        /// The words must occur together and in order
        #[arg(long)]
        phrase: bool,
        /// The last word need only start a word
        #[arg(long, conflicts_with = "phrase")]
        prefix: bool,
    },
}

impl Text {
    async fn run(self, client: &Client) -> Result<()> {
        let Self::Search { target, words, phrase, prefix } = self;
        let mode = match (phrase, prefix) {
            (true, _) => TextMode::Phrase,
            (_, true) => TextMode::Prefix,
            _ => TextMode::AllWords,
        };
        target.print(client, |p| p.text(words.join(" "), mode)).await
    }
}
