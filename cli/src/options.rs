//! Flags that several client commands share.

use std::ffi::OsString;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use tercet_client::{Client, DEFAULT_ENDPOINT, Pattern, Snapshot, Term, TermKind, TxId};
use tercet_proto::tls::Certificates;

use crate::certs::read_pem;
use crate::console::say;
use crate::time::{Moment, parse_timeout, parse_tx};

pub const TERM_HELP: &str = "\
A term is N-Triples syntax ('<http://a/b>', '\"text\"@en', _:b1), a bare IRI, a name (alice), \
a number, or cid:HEX.";

#[derive(Args)]
#[command(next_help_heading = "Client options", next_display_order = 900)]
pub struct Connection {
    /// The router, or several separated by commas
    #[arg(long, global = true, env = "TERCET_ENDPOINT", value_name = "URL")]
    #[arg(default_value = DEFAULT_ENDPOINT, value_delimiter = ',', hide_env_values = true)]
    endpoint: Vec<String>,
    /// A bearer token
    #[arg(long, global = true, env = "TERCET_TOKEN", hide_env_values = true)]
    #[arg(allow_hyphen_values = true)]
    token: Option<String>,
    /// The authorities to trust for https endpoints, as PEM [default: the system's]
    #[arg(long, global = true, env = "TERCET_CA", value_name = "FILE")]
    ca: Option<OsString>,
    /// Give up after this long, like 500ms or 2m. For load and watch, limits reconnecting
    #[arg(long, global = true, value_name = "DURATION", value_parser = parse_timeout)]
    timeout: Option<Duration>,
}

impl Connection {
    pub fn client(self) -> Result<Client> {
        let mut builder = Client::builder().endpoints(self.endpoint.iter().map(|url| url.trim()));
        if let Some(token) = self.token.filter(|token| !token.is_empty()) {
            builder = builder.token(token);
        }
        if let Some(path) = self.ca.filter(|path| !path.is_empty()) {
            let checked = |pem: &[u8]| Certificates::from_pem(pem).map(|_| pem.to_vec());
            builder = builder.ca(read_pem("--ca", path.as_ref(), checked)?);
        }
        if let Some(timeout) = self.timeout {
            builder = builder.timeout(timeout);
        }
        Ok(builder.build()?)
    }
}

#[derive(Args)]
pub struct TripleArguments {
    /// The subject
    #[arg(value_parser = parse_term)]
    pub s: Term,
    /// The predicate
    #[arg(value_parser = parse_term)]
    pub p: Term,
    /// The object
    #[arg(value_parser = parse_term, allow_hyphen_values = true)]
    pub o: Term,
}

#[derive(Args)]
#[group(id = "pattern")]
pub struct PatternFlags {
    /// Match this subject
    #[arg(short, long, value_name = "S", value_parser = parse_term)]
    subject: Option<Term>,
    /// Match this predicate
    #[arg(short, long, value_name = "P", value_parser = parse_term)]
    predicate: Option<Term>,
    /// Match this object
    #[arg(short, long, value_name = "O", value_parser = parse_term, allow_hyphen_values = true)]
    object: Option<Term>,
}

impl PatternFlags {
    pub fn pattern(self) -> Pattern {
        Pattern::new(self.subject, self.predicate, self.object)
    }
}

#[derive(Args)]
#[group(id = "snapshot", multiple = false)]
pub struct SnapshotFlags {
    /// Read the past: a transaction, 2026-01-31T09:30:00Z, 2026-01-31 (00:00 UTC) or '10m ago'
    #[arg(long, value_name = "TX|TIME")]
    as_of: Option<Moment>,
    /// Read any state that includes this transaction
    #[arg(long, value_name = "TX", value_parser = parse_tx)]
    at_least: Option<TxId>,
    /// Read the newest state that reachable replicas have, even without a quorum
    #[arg(long)]
    stale: bool,
}

impl SnapshotFlags {
    pub fn snapshot(&self) -> Snapshot {
        match *self {
            Self { as_of: Some(moment), .. } => moment.into(),
            Self { at_least: Some(tx), .. } => Snapshot::AtLeast(tx),
            Self { stale: true, .. } => Snapshot::Stale,
            _ => Snapshot::Strict,
        }
    }
}

/// The state to read, and whether to name it.
#[derive(Args)]
pub struct ReadFlags {
    #[command(flatten)]
    state: SnapshotFlags,
    /// Give the transaction that was read on standard error
    #[arg(long)]
    show_tx: bool,
}

impl ReadFlags {
    pub fn snapshot(&self) -> Snapshot {
        self.state.snapshot()
    }

    pub fn show(&self, tx: TxId) {
        if self.show_tx {
            say(&format!("tx {tx}"));
        }
    }
}

/// Reads a term. Objects may start with a hyphen, for the sake of negative numbers, so this is
/// what stops a mistyped flag from being stored as a name.
pub fn parse_term(text: &str) -> Result<Term> {
    let term: Term = text.parse()?;
    ensure!(
        !(text.starts_with('-') && term.as_ref().kind() == TermKind::Name),
        "expected a term, not a flag; write a name that starts with - as <urn:tercet:name:-...>"
    );
    Ok(term)
}

/// Reads one position of a pattern, where `?` matches anything.
pub fn parse_term_or_any(text: &str) -> Result<Option<Term>> {
    (text != "?").then(|| parse_term(text)).transpose()
}
