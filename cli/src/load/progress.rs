//! How far a load has got: a bar while it runs, and an exact account when it ends.

use std::collections::VecDeque;
use std::io::Read;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use tercet_client::{Outcome, TxId};

use super::journal::Commit;
use super::rejects::Rejects;
use super::source::Source;
use crate::console::say;

/// Where a batch came from.
#[derive(Debug, Clone)]
pub struct Mark {
    /// What to record once it has its transaction.
    pub commit: Commit,
    pub triples: u64,
    /// The line on which it ended, if known.
    pub line: Option<u64>,
}

pub struct Progress {
    /// Drawn only if standard error is a terminal.
    bar: ProgressBar,
    account: Mutex<Account>,
    rejects: Mutex<Rejects>,
}

#[derive(Default)]
struct Account {
    names: Vec<String>,
    parsed_files: usize,
    unacknowledged: VecDeque<Mark>,
    /// The last acknowledged batch.
    committed: Option<Mark>,
    /// How many were committed in this try, and in earlier ones.
    triples: u64,
    earlier: u64,
}

impl Progress {
    pub fn new(sources: &[Source], earlier: u64, rejects: Rejects) -> Self {
        let sizes = sources.iter().map(|source| source.file.as_ref().map(|&(_, bytes)| bytes));
        let (bar, template) = match sizes.sum() {
            Some(bytes) => {
                (ProgressBar::new(bytes), "{wide_bar} {bytes}/{total_bytes}, {msg}{eta}")
            }
            None => (ProgressBar::new_spinner(), "{spinner} {bytes}, {msg}{elapsed}"),
        };
        bar.set_style(ProgressStyle::with_template(template).expect("the templates are valid"));
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(200));
        }
        let names = sources.iter().map(|source| source.name.clone()).collect();
        let account = Mutex::new(Account { names, earlier, ..Account::default() });
        Self { bar, account, rejects: Mutex::new(rejects) }
    }

    pub fn rejects(&self) -> MutexGuard<'_, Rejects> {
        self.rejects.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn warn(&self, message: &str) {
        self.bar.suspend(|| say(message));
    }

    fn account(&self) -> MutexGuard<'_, Account> {
        self.account.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Moves the bar as `input` is read.
    pub fn track<R: Read>(&self, input: R) -> impl Read + use<R> {
        self.bar.wrap_read(input)
    }

    /// Notes a batch that is about to be sent.
    pub fn expect(&self, mark: Mark) {
        self.account().unacknowledged.push_back(mark);
    }

    /// Notes that the current file has no more batches.
    pub fn end_of_file(&self) {
        self.account().parsed_files += 1;
    }

    /// Notes that the oldest unacknowledged batch is committed.
    pub fn acknowledge(&self, tx: TxId) -> Option<Commit> {
        let mut account = self.account();
        let commit = account.acknowledge(tx);
        self.bar.set_message(format!("{} committed, ", triples(account.earlier + account.triples)));
        commit
    }

    pub fn hide(&self) {
        self.bar.finish_and_clear();
    }

    pub fn after_success(&self, tx: Option<TxId>) -> String {
        let (account, seconds) = (self.account(), self.bar.elapsed().as_secs_f64());
        let loaded = triples(account.triples);
        let earlier = match account.earlier {
            0 => String::new(),
            earlier => format!(", after {} before", HumanCount(earlier)),
        };
        match tx {
            Some(tx) => {
                format!("loaded {loaded} in {seconds:.1} s{earlier}, up to transaction {tx}")
            }
            None => "loaded 0 triples: the input has none".into(),
        }
    }

    pub fn after_failure(&self, outcome: Outcome) -> String {
        self.account().after_failure(outcome)
    }
}

impl Account {
    fn acknowledge(&mut self, tx: TxId) -> Option<Commit> {
        let mut mark = self.unacknowledged.pop_front()?;
        self.triples += mark.triples;
        mark.commit.tx = tx.0;
        Some(self.committed.insert(mark).commit.clone())
    }

    fn after_failure(&self, outcome: Outcome) -> String {
        let Some(Mark { commit: Commit { file, prefix, tx, .. }, line, .. }) = &self.committed
        else {
            let nothing = if self.earlier > 0 { "Nothing more" } else { "Nothing" };
            return match outcome {
                Outcome::NotCommitted => format!("{nothing} was committed."),
                Outcome::Unknown => {
                    format!("{nothing} was acknowledged, but some triples may have been committed.")
                }
            };
        };
        let name = &self.names[*file];
        let rest_waits = self.unacknowledged.front().is_some_and(|next| next.commit.file == *file);
        let mut part = if *file < self.parsed_files && !rest_waits {
            format!("all of {name}")
        } else if let Some(line) = line {
            format!("{name} to the end of line {line}")
        } else {
            format!("the first {} of {name}", triples(prefix.triples))
        };
        if *file > 0 {
            part += ", and every file before it";
        }
        let count = self.earlier + self.triples;
        let verb = if count == 1 { "was" } else { "were" };
        let doubt = match outcome {
            Outcome::NotCommitted => "",
            Outcome::Unknown => " Some that follow may have been too.",
        };
        format!("{} {verb} committed, up to transaction {tx}: {part}.{doubt}", triples(count))
    }
}

fn triples(count: u64) -> String {
    format!("{} triple{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_account_of_a_failure_follows_the_acknowledgements() {
        let marks =
            [(0, 1000, Some(1002)), (0, 2000, Some(2005)), (1, 1000, None), (1, 2000, None)];
        let mark = |(file, so_far, line)| {
            let mut commit = Commit { file, ..Commit::default() };
            commit.prefix.triples = so_far;
            Mark { commit, triples: 1000, line }
        };
        let mut account = Account {
            names: vec!["a.nt".into(), "b.ttl".into()],
            parsed_files: 1,
            unacknowledged: marks.map(mark).into(),
            ..Account::default()
        };
        assert_eq!(account.after_failure(Outcome::NotCommitted), "Nothing was committed.");
        assert!(account.after_failure(Outcome::Unknown).contains("may have"));

        for (count, part) in [
            ("1,000", "a.nt to the end of line 1002"),
            ("2,000", "all of a.nt"),
            ("3,000", "the first 1,000 triples of b.ttl, and every file before it"),
            ("4,000", "the first 2,000 triples of b.ttl, and every file before it"),
        ] {
            account.acknowledge(TxId(9));
            let report = account.after_failure(Outcome::NotCommitted);
            let expected = format!("{count} triples were committed, up to transaction 9: {part}.");
            assert_eq!(report.lines().next().unwrap(), expected);
        }
        assert!(account.after_failure(Outcome::Unknown).contains("may have"));
    }
}
