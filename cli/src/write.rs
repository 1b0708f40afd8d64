//! `add`, `remove`, `transact`, `incr` and `series append`.

use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{ArgGroup, Args};
use tercet_client::{Client, Commit, ErrorKind, Outcome, Pattern, Term, Transaction, Triple, TxId};

use crate::console::print;
use crate::options::{PatternFlags, TERM_HELP, TripleArguments, parse_term, parse_term_or_any};
use crate::time::{parse_time, parse_tx};

const SPO: [&str; 3] = ["S", "P", "O"];

#[derive(Args)]
#[command(after_help = TERM_HELP)]
pub struct Add {
    #[command(flatten)]
    triple: TripleArguments,
    #[command(flatten)]
    flags: WriteFlags,
}

impl Add {
    pub async fn run(self, client: &Client) -> Result<()> {
        let TripleArguments { s, p, o } = self.triple;
        let asserts = vec![Triple::new(s, p, o)];
        Edits { asserts, ..Edits::default() }.commit(client, self.flags).await
    }
}

#[derive(Args)]
#[command(after_help = TERM_HELP)]
#[command(override_usage = "tercet remove S P O\n       tercet remove [-s S] [-p P] [-o O]")]
pub struct Remove {
    /// The subject
    #[arg(value_parser = parse_term, requires_all = ["p", "o"])]
    #[arg(required_unless_present = "pattern", conflicts_with = "pattern")]
    s: Option<Term>,
    /// The predicate
    #[arg(value_parser = parse_term)]
    p: Option<Term>,
    /// The object
    #[arg(value_parser = parse_term, allow_hyphen_values = true)]
    o: Option<Term>,
    #[command(flatten)]
    pattern: PatternFlags,
    #[command(flatten)]
    flags: WriteFlags,
}

impl Remove {
    pub async fn run(self, client: &Client) -> Result<()> {
        let mut edits = Edits::default();
        match (self.s, self.p, self.o) {
            (Some(s), Some(p), Some(o)) => edits.retracts.push(Triple::new(s, p, o)),
            _ => edits.retract_patterns.push(self.pattern.pattern()),
        }
        edits.commit(client, self.flags).await
    }
}

#[derive(Args)]
#[command(after_help = TERM_HELP, group = ArgGroup::new("edits").required(true).multiple(true))]
pub struct Transact {
    /// Add this triple. Every removal takes effect first
    #[arg(long, group = "edits", value_names = SPO, num_args = 3, allow_hyphen_values = true)]
    #[arg(value_parser = parse_term)]
    assert: Vec<Term>,
    /// Remove this triple
    #[arg(long, group = "edits", value_names = SPO, num_args = 3, allow_hyphen_values = true)]
    #[arg(value_parser = parse_term)]
    retract: Vec<Term>,
    /// Remove every triple that matches, where '?' matches any term
    #[arg(long, group = "edits", value_names = SPO, num_args = 3, allow_hyphen_values = true)]
    #[arg(value_parser = parse_term_or_any)]
    retract_matching: Vec<Option<Term>>,
    #[command(flatten)]
    flags: WriteFlags,
}

impl Transact {
    pub async fn run(self, client: &Client) -> Result<()> {
        let edits = Edits {
            asserts: in_threes(&self.assert),
            retracts: in_threes(&self.retract),
            retract_patterns: in_threes(&self.retract_matching),
        };
        edits.commit(client, self.flags).await
    }
}

#[derive(Args)]
#[command(after_help = TERM_HELP)]
pub struct Incr {
    /// The subject
    #[arg(value_parser = parse_term)]
    s: Term,
    /// A predicate of the kind counter
    #[arg(value_parser = parse_term)]
    p: Term,
    /// What to add. It may be negative
    #[arg(default_value_t = 1, allow_negative_numbers = true)]
    delta: i64,
    #[command(flatten)]
    flags: WriteFlags,
}

impl Incr {
    pub async fn run(self, client: &Client) -> Result<()> {
        let transaction = Transaction::new().increment(&self.s, &self.p, self.delta);
        let touched = vec![Pattern::new(Some(self.s), Some(self.p), None)];
        let Commit { tx, counters, .. } = self.flags.commit(client, transaction, touched).await?;
        let value = counters.first().with_context(|| {
            format!(
                "the increment was committed as transaction {tx}, whose value is no longer kept"
            )
        })?;
        print(&format!("{value}\n"))
    }
}

#[derive(Args)]
#[command(after_help = TERM_HELP)]
pub struct Append {
    /// The subject
    #[arg(value_parser = parse_term)]
    s: Term,
    /// A predicate of the kind timeseries
    #[arg(value_parser = parse_term)]
    p: Term,
    /// Any term
    #[arg(value_parser = parse_term, allow_hyphen_values = true)]
    value: Term,
    /// When it was seen: 2026-01-31T09:30:00Z, 2026-01-31 (00:00 UTC) or '10m ago' [default: now]
    #[arg(long, value_parser = parse_time)]
    time: Option<SystemTime>,
    #[command(flatten)]
    flags: WriteFlags,
}

impl Append {
    pub async fn run(self, client: &Client) -> Result<()> {
        let transaction = match self.time {
            Some(time) => Transaction::new().append_at(&self.s, &self.p, time, &self.value),
            None => Transaction::new().append(&self.s, &self.p, &self.value),
        };
        let touched = vec![Pattern::new(Some(self.s), Some(self.p), None)];
        print_tx(&self.flags.commit(client, transaction, touched).await?)
    }
}

pub fn print_tx(commit: &Commit) -> Result<()> {
    print(&format!("{}\n", commit.tx))
}

fn in_threes<T: Clone>(terms: &[T]) -> Vec<Triple<T>> {
    terms.as_chunks::<3>().0.iter().map(|terms| terms.clone().into()).collect()
}

#[derive(Default)]
struct Edits {
    asserts: Vec<Triple>,
    retracts: Vec<Triple>,
    retract_patterns: Vec<Pattern>,
}

impl Edits {
    async fn commit(self, client: &Client, flags: WriteFlags) -> Result<()> {
        let transaction = (self.retract_patterns.iter())
            .fold(Transaction::new(), Transaction::retract_matching)
            .retract_all(&self.retracts)
            .assert_all(&self.asserts);
        print_tx(&flags.commit(client, transaction, self.touched()).await?)
    }

    /// The guard when none is named: every value of each subject and predicate that is written.
    fn touched(&self) -> Vec<Pattern> {
        let key = |triple: &Triple| Pattern { object: None, ..triple.clone().map(Some) };
        let keys = self.asserts.iter().chain(&self.retracts).map(key);
        keys.chain(self.retract_patterns.iter().cloned()).collect()
    }
}

/// The flags of a write to triples.
#[derive(Args)]
struct WriteFlags {
    #[command(flatten)]
    common: CommitFlags,
    /// A pattern to guard, where '?' matches any term [default: each S P ? that is written]
    #[arg(long, value_names = SPO, num_args = 3, allow_hyphen_values = true)]
    #[arg(value_parser = parse_term_or_any, requires = "if_unchanged_since")]
    guard: Vec<Option<Term>>,
}

impl WriteFlags {
    async fn commit(
        self,
        client: &Client,
        mut transaction: Transaction,
        touched: Vec<Pattern>,
    ) -> Result<Commit> {
        if let Some(tx) = self.common.if_unchanged_since {
            let guard = if self.guard.is_empty() { touched } else { in_threes(&self.guard) };
            transaction = transaction.guard(tx, &guard);
        }
        self.common.commit(client, transaction).await
    }
}

/// The flags of any write.
#[derive(Args)]
pub struct CommitFlags {
    /// Text to show with the transaction in the history
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    note: Option<String>,
    /// Commit only if what is written, or guarded, has not changed since this transaction
    #[arg(long, value_name = "TX", value_parser = parse_tx)]
    pub if_unchanged_since: Option<TxId>,
    /// Name the write, so that repeating it within 15 minutes takes effect once
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
}

impl CommitFlags {
    pub fn is_empty(&self) -> bool {
        self.note.is_none() && self.if_unchanged_since.is_none() && self.request_id.is_none()
    }

    /// Commits a transaction that has its guard already.
    pub async fn commit(self, client: &Client, transaction: Transaction) -> Result<Commit> {
        let is_named = self.request_id.is_some();
        let id = self.request_id.unwrap_or_else(|| format!("{:032x}", rand::random::<u128>()));
        ensure!(!id.is_empty(), "--request-id is empty");
        let transaction = transaction.note(self.note.unwrap_or_default()).request_id(id.as_str());
        client.transact(transaction).await.map_err(|error| match (error.outcome(), error.kind()) {
            (Outcome::NotCommitted, ErrorKind::RequestIdReused) => error.into(),
            (Outcome::NotCommitted, _) if is_named => anyhow!(
                "{error}\nThis try wrote nothing. An earlier one with the same --request-id may \
                 have been committed, or may yet be."
            ),
            (Outcome::NotCommitted, _) => anyhow!("{error}\nNothing was written."),
            (Outcome::Unknown, _) => anyhow!(
                "{error}\nThe write may have been committed. To have it take effect once, \
                     repeat it within 15 minutes with --request-id {id}"
            ),
        })
    }
}
