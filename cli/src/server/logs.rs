//! The flags that say what a server logs, and how.

use std::time::Duration;

use clap::Args;
use tercet_proto::observe;

use crate::logging::{self, Format, Level};
use crate::time::parse_duration;

const LOGS: &str = "Logs";

#[derive(Args, Clone, Copy)]
pub struct Logs {
    /// The form of the log on standard error
    #[arg(long, value_name = "FORMAT", default_value = "text", help_heading = LOGS)]
    log_format: Format,
    /// The least that is logged; debug has a line for each request [default: RUST_LOG, or info]
    #[arg(long, value_name = "LEVEL", help_heading = LOGS)]
    log_level: Option<Level>,
    /// Log each request that takes this long, like 250ms, or `off`
    #[arg(long, value_name = "DURATION", default_value = "1s", help_heading = LOGS)]
    #[arg(value_parser = parse_threshold)]
    slow_query: Threshold,
}

#[derive(Clone, Copy)]
struct Threshold(Option<Duration>);

fn parse_threshold(text: &str) -> Result<Threshold, String> {
    let duration = (text != "off").then(|| parse_duration(text)).transpose();
    duration.map(Threshold).map_err(|error| format!("{error}, or `off`"))
}

impl Logs {
    /// Starts this process's log, under the name `member` if it is one of several.
    pub fn start(self, member: Option<String>) {
        logging::start(member, self.log_format, self.log_level);
        observe::set_slow_threshold(self.slow_query.0);
    }
}
