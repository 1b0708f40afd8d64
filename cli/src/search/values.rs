//! `range`, `exact` and `top`, for `single` and `counter` predicates.

use anyhow::{Context, Result, anyhow};
use clap::{Args, Subcommand};
use tercet_client::{Client, Order, Term, TermKind, ValueRange};

use super::output::Target;
use crate::time::{parse_time, show_time};

const XSD_DATE_TIME: &str = "http://www.w3.org/2001/XMLSchema#dateTime";

#[derive(Subcommand)]
pub enum Command {
    /// Print the subjects and values of a single or counter predicate, in order of value
    Range {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        bounds: Bounds,
        /// The greatest first
        #[arg(long)]
        descending: bool,
    },
    /// Print the subjects that have this value of a single or counter predicate
    Exact {
        #[command(flatten)]
        target: Target,
        /// A number or a time
        #[arg(value_parser = parse_bound, allow_hyphen_values = true)]
        value: Term,
    },
    /// Print the subjects with the greatest values of a single or counter predicate
    Top {
        #[command(flatten)]
        target: Target,
        /// How many
        #[arg(default_value_t = 10, conflicts_with = "limit")]
        n: u64,
    },
}

impl Command {
    pub async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Range { target, bounds, descending } => {
                let values = bounds.range().unwrap_or_default();
                target.print(client, |p| p.range(values, order(descending))).await
            }
            Self::Exact { target, value } => {
                let values = ValueRange::exactly(&value);
                target.print(client, |p| p.range(values, Order::Ascending)).await
            }
            Self::Top { target, n } => {
                target
                    .print(client, |p| p.range(ValueRange::all(), Order::Descending).limit(n))
                    .await
            }
        }
    }
}

pub fn order(descending: bool) -> Order {
    if descending { Order::Descending } else { Order::Ascending }
}

#[derive(Args)]
#[group(id = "bounds")]
pub struct Bounds {
    /// Only values from this number or time on
    #[arg(long, value_name = "V", value_parser = parse_bound, allow_hyphen_values = true)]
    min: Option<Term>,
    /// Only values greater than this
    #[arg(long, value_name = "V", value_parser = parse_bound, allow_hyphen_values = true)]
    #[arg(conflicts_with = "min")]
    above: Option<Term>,
    /// Only values up to and including this number or time
    #[arg(long, value_name = "V", value_parser = parse_bound, allow_hyphen_values = true)]
    max: Option<Term>,
    /// Only values less than this
    #[arg(long, value_name = "V", value_parser = parse_bound, allow_hyphen_values = true)]
    #[arg(conflicts_with = "max")]
    below: Option<Term>,
}

impl Bounds {
    /// The range, unless no bound was given.
    pub fn range(&self) -> Option<ValueRange> {
        let mut range = ValueRange::all();
        range = self.min.iter().fold(range, ValueRange::at_least);
        range = self.above.iter().fold(range, ValueRange::above);
        range = self.max.iter().fold(range, ValueRange::at_most);
        range = self.below.iter().fold(range, ValueRange::below);
        (range != ValueRange::all()).then_some(range)
    }
}

/// Reads a literal, or a time, which stands for its `xsd:dateTime`.
fn parse_bound(text: &str) -> Result<Term> {
    match text.parse::<Term>() {
        Ok(term) if term.as_ref().kind() == TermKind::Literal => Ok(term),
        Err(error) if text.starts_with('"') => Err(error.into()),
        _ => {
            let time = parse_time(text).map_err(|cause| anyhow!("it is not a number; {cause}"))?;
            let literal = format!("\"{}\"^^<{XSD_DATE_TIME}>", show_time(time));
            literal.parse().context("the time is out of range")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_is_a_number_or_a_time() {
        assert_eq!(parse_bound("-20260131").unwrap(), Term::from(-20_260_131));
        let midnight = format!("\"2026-01-31T00:00:00.000000Z\"^^<{XSD_DATE_TIME}>");
        assert_eq!(parse_bound("2026-01-31").unwrap().as_str(), midnight);
        for text in ["alice", "--count", "2026-01-31T09:30", "1,5"] {
            assert!(parse_bound(text).is_err(), "{text}");
        }
    }
}
