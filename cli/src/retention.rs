//! `retention`.

use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use tercet_client::{Client, RetentionRule};

use crate::console::print;
use crate::time::{Moment, parse_duration, show_duration};

#[derive(Args)]
pub struct Retention {
    #[command(subcommand)]
    action: Option<Action>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Show the horizon and the rule. This is the default
    Show,
    /// Keep this much history from now on, and drop what is older for good
    Keep {
        /// Like 12h or 30d, or `all` to stop dropping history
        #[arg(value_name = "DURATION|all", value_parser = parse_keep)]
        rule: RetentionRule,
    },
    /// Drop the history before a moment, for good
    Horizon {
        /// The oldest state to keep: a transaction, a time as for --as-of, or `now`
        #[arg(value_name = "TX|TIME")]
        moment: Moment,
    },
}

fn parse_keep(text: &str) -> Result<RetentionRule, String> {
    match text {
        "all" => Ok(RetentionRule::KeepAll),
        _ => parse_duration(text).map(RetentionRule::Keep),
    }
}

impl Retention {
    pub async fn run(self, client: &Client) -> Result<()> {
        let retention = match self.action.unwrap_or(Action::Show) {
            Action::Show => client.retention().await?,
            Action::Keep { rule } => client.set_retention(rule).await?,
            Action::Horizon { moment } => {
                let rule = match moment {
                    Moment::Tx(tx) => RetentionRule::Horizon(tx),
                    Moment::Time(time) => RetentionRule::HorizonTime(time),
                    Moment::Now => RetentionRule::Horizon(client.status().await?.tx),
                };
                client.set_retention(rule).await?
            }
        };
        let text = if self.json { to_json(retention).to_string() } else { describe(retention) };
        print(&(text + "\n"))
    }
}

pub fn to_json(retention: tercet_client::Retention) -> Value {
    let keep_seconds = retention.keep.as_ref().map(Duration::as_secs_f64);
    json!({"oldest_tx": retention.oldest_tx.0, "keep_seconds": keep_seconds})
}

pub fn describe(retention: tercet_client::Retention) -> String {
    let rule = match retention.keep {
        Some(keep) => format!("history is kept for {}", show_duration(keep)),
        None => "all later history is kept".into(),
    };
    format!("the oldest readable transaction is {}, and {rule}", retention.oldest_tx)
}
