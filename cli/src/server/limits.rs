//! The flags that say how much a router takes on at once, and the limit on open files.

use clap::Args;
use clap::builder::RangedU64ValueParser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tercet_proto::door::MAX_CONNECTIONS;
use tercet_router::Limits;

const HEADING: &str = "Limits, for each router";
/// Open files that are left for a small node's segments and log, and for links between members.
const SPARE_FILES: u64 = 512;

fn count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=1_000_000)
}

#[derive(Args, Clone, Copy)]
pub struct LimitFlags {
    /// The most gRPC and HTTP requests under way at once
    #[arg(long, value_name = "N", value_parser = count(), help_heading = HEADING)]
    #[arg(default_value_t = Limits::DEFAULT.requests)]
    max_requests: usize,
    /// The most open watches
    #[arg(long, value_name = "N", value_parser = count(), help_heading = HEADING)]
    #[arg(default_value_t = Limits::DEFAULT.watchers)]
    max_watchers: usize,
    /// The most connections to the gRPC port, and the most to the HTTP port
    #[arg(long, value_name = "N", value_parser = count(), help_heading = HEADING)]
    #[arg(default_value_t = MAX_CONNECTIONS)]
    pub max_connections: usize,
    /// Memory for requests that are arriving, waiting or running, in MiB
    #[arg(long, value_name = "MB", value_parser = count(), help_heading = HEADING)]
    #[arg(default_value_t = Limits::DEFAULT.request_bytes >> 20)]
    request_memory_mb: usize,
    /// Memory for answers that wait for their readers, in MiB
    #[arg(long, value_name = "MB", value_parser = count(), help_heading = HEADING)]
    #[arg(default_value_t = Limits::DEFAULT.answer_bytes >> 20)]
    answer_memory_mb: usize,
}

impl LimitFlags {
    pub fn limits(self) -> Limits {
        let mut limits = Limits::DEFAULT;
        (limits.requests, limits.watchers) = (self.max_requests, self.max_watchers);
        limits.request_bytes = self.request_memory_mb.saturating_mul(1 << 20);
        limits.answer_bytes = self.answer_memory_mb.saturating_mul(1 << 20);
        limits
    }

    /// At the usual limit of 1,024 files, connections would take those that a node in the same
    /// process needs.
    pub fn allow_connections(self) {
        let needed = 2 * self.max_connections as u64 + SPARE_FILES;
        if let Some(allowed) = allow_open_files().filter(|&it| it < needed) {
            tracing::warn!(
                "this process may open {allowed} files and could need {needed}: raise `ulimit -n`, or lower --max-connections"
            );
        }
    }
}

/// Lets the process open as many files as the system allows, and gives that limit if there is one.
pub fn allow_open_files() -> Option<u64> {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    raised.map_or(current, |()| maximum)
}
