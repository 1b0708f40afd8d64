//! `series`, for `timeseries` predicates.

use std::time::SystemTime;

use anyhow::Result;
use clap::{Args, Subcommand};
use tercet_client::{Client, Order, Term, TimeRange, Wanted};

use super::output::Target;
use super::values::{Bounds, order};
use crate::options::parse_term;
use crate::time::parse_time;
use crate::write::Append;

#[derive(Subcommand)]
pub enum Command {
    /// Append a sample, and print the transaction
    Append(Append),
    /// Print a subject's samples in time order
    Range {
        #[command(flatten)]
        series: Series,
        /// The latest first
        #[arg(long)]
        descending: bool,
    },
    /// Print a subject's latest samples, the latest first
    Latest {
        #[command(flatten)]
        series: Series,
        /// How many
        #[arg(default_value_t = 1, conflicts_with = "limit")]
        n: u64,
    },
    /// Print the subjects that have a matching sample
    Seen {
        #[command(flatten)]
        target: Target,
        /// Only samples with exactly this term as their value
        #[arg(long, value_name = "V", value_parser = parse_term, allow_hyphen_values = true)]
        #[arg(conflicts_with = "bounds")]
        value: Option<Term>,
        #[command(flatten)]
        bounds: Bounds,
        #[command(flatten)]
        times: Times,
    },
}

#[derive(Args)]
pub struct Series {
    /// The subject
    #[arg(value_parser = parse_term)]
    s: Term,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    times: Times,
}

#[derive(Args)]
pub struct Times {
    /// Only samples from this time on: 2026-01-31T09:30:00Z, 2026-01-31 (00:00 UTC) or '10m ago'
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    from: Option<SystemTime>,
    /// Only samples before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<SystemTime>,
}

impl Times {
    fn range(&self) -> TimeRange {
        let range = self.from.into_iter().fold(TimeRange::all(), TimeRange::since);
        self.until.into_iter().fold(range, TimeRange::until)
    }
}

impl Command {
    pub async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Append(command) => command.run(client).await,
            Self::Range { series: Series { s, target, times }, descending } => {
                target.print(client, |p| p.samples(&s, times.range(), order(descending))).await
            }
            Self::Latest { series: Series { s, target, times }, n } => {
                let times = times.range();
                target.print(client, |p| p.samples(&s, times, Order::Descending).limit(n)).await
            }
            Self::Seen { target, value, bounds, times } => {
                let wanted = value.map(Wanted::Value).or(bounds.range().map(Wanted::Range));
                target.print(client, |p| p.seen(wanted.unwrap_or(Wanted::Any), times.range())).await
            }
        }
    }
}
