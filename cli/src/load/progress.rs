//! How far a load has got: a bar while it runs, and an exact account when it ends.

use std::collections::VecDeque;
use std::io::Read;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use tercet_client::{Outcome, TxId};

use super::source::Source;

/// Where a batch came from.
#[derive(Debug, Clone, Copy)]
pub struct Mark {
    /// The file's index on the command line.
    pub file: usize,
    pub triples: u64,
    /// The line on which it ended, if known.
    pub line: Option<u64>,
}

pub struct Progress {
    /// Drawn only if standard error is a terminal.
    bar: ProgressBar,
    account: Mutex<Account>,
}

#[derive(Default)]
struct Account {
    names: Vec<String>,
    parsed_files: usize,
    unacknowledged: VecDeque<Mark>,
    /// The last acknowledged batch, with the triples of all its file's batches.
    committed: Option<Mark>,
    triples: u64,
}

impl Progress {
    pub fn new(sources: &[Source]) -> Self {
        let (bar, template) = match sources.iter().map(|source| source.bytes).sum() {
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
        Self { bar, account: Mutex::new(Account { names, ..Account::default() }) }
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
    pub fn acknowledge(&self) {
        let mut account = self.account();
        account.acknowledge();
        self.bar.set_message(format!("{} committed, ", triples(account.triples)));
    }

    pub fn hide(&self) {
        self.bar.finish_and_clear();
    }

    pub fn after_success(&self, tx: Option<TxId>) -> String {
        let (loaded, seconds) = (triples(self.account().triples), self.bar.elapsed().as_secs_f64());
        match tx {
            Some(tx) => format!("loaded {loaded} in {seconds:.1} s, up to transaction {tx}"),
            None => "loaded 0 triples: the input has none".into(),
        }
    }

    pub fn after_failure(&self, tx: Option<TxId>, outcome: Outcome) -> String {
        self.account().after_failure(tx, outcome)
    }
}

impl Account {
    fn acknowledge(&mut self) {
        let Some(mut mark) = self.unacknowledged.pop_front() else { return };
        self.triples += mark.triples;
        mark.triples +=
            self.committed.filter(|last| last.file == mark.file).map_or(0, |m| m.triples);
        self.committed = Some(mark);
    }

    fn after_failure(&self, tx: Option<TxId>, outcome: Outcome) -> String {
        let (Some(last), Some(tx)) = (self.committed, tx) else {
            return match outcome {
                Outcome::NotCommitted => "Nothing was committed.".into(),
                Outcome::Unknown => {
                    "Nothing was acknowledged, but some triples may have been committed.".into()
                }
            };
        };
        let name = &self.names[last.file];
        let rest_waits = self.unacknowledged.front().is_some_and(|next| next.file == last.file);
        let mut part = if last.file < self.parsed_files && !rest_waits {
            format!("all of {name}")
        } else if let Some(line) = last.line {
            format!("{name} to the end of line {line}")
        } else {
            format!("the first {} of {name}", triples(last.triples))
        };
        if last.file > 0 {
            part += ", and every file before it";
        }
        let verb = if self.triples == 1 { "was" } else { "were" };
        let doubt = match outcome {
            Outcome::NotCommitted => "",
            Outcome::Unknown => " Some that follow may have been too.",
        };
        format!(
            "{} {verb} committed, up to transaction {tx}: {part}.{doubt}\n\
             Loading them again changes nothing, except that their blank nodes are added anew.",
            triples(self.triples)
        )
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
        let marks = [(0, Some(1002)), (0, Some(2005)), (1, None), (1, None)];
        let mut account = Account {
            names: vec!["a.nt".into(), "b.ttl".into()],
            parsed_files: 1,
            unacknowledged: marks.map(|(file, line)| Mark { file, triples: 1000, line }).into(),
            ..Account::default()
        };
        assert_eq!(account.after_failure(None, Outcome::NotCommitted), "Nothing was committed.");
        assert!(account.after_failure(None, Outcome::Unknown).contains("may have"));

        for (count, part) in [
            ("1,000", "a.nt to the end of line 1002"),
            ("2,000", "all of a.nt"),
            ("3,000", "the first 1,000 triples of b.ttl, and every file before it"),
            ("4,000", "the first 2,000 triples of b.ttl, and every file before it"),
        ] {
            account.acknowledge();
            let report = account.after_failure(Some(TxId(9)), Outcome::NotCommitted);
            let expected = format!("{count} triples were committed, up to transaction 9: {part}.");
            assert_eq!(report.lines().next().unwrap(), expected);
        }
        assert!(account.after_failure(Some(TxId(9)), Outcome::Unknown).contains("may have"));
    }
}
