//! Waiting for work that the cluster does in the background.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use crate::console::{escape_controls, say};
use crate::signals::StopSignals;

/// How often progress gets a line where standard error is not a terminal.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// One line of progress on standard error.
pub struct Meter {
    bar: ProgressBar,
    logged: Cell<Instant>,
}

impl Meter {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}");
        let bar = ProgressBar::new_spinner().with_style(style.expect("the template is valid"));
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(200));
        }
        Self { bar, logged: Cell::new(Instant::now()) }
    }

    pub fn show(&self, progress: &str) {
        if !self.bar.is_hidden() {
            self.bar.set_message(escape_controls(progress).into_owned());
        } else if self.logged.get().elapsed() >= LOG_INTERVAL {
            self.logged.set(Instant::now());
            say(progress);
        }
    }

    /// Waits for `work` or for a signal, and clears the line.
    pub async fn during<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let mut signals = StopSignals::catch()?;
        let outcome = tokio::select! {
            outcome = work => Some(outcome),
            () = signals.next() => None,
        };
        self.bar.finish_and_clear();
        let Some(outcome) = outcome else {
            bail!("interrupted\nWhat the cluster has begun goes on: `tercet status` shows it.")
        };
        Ok(outcome)
    }
}

/// A piece of work with as much as is known of how far it has come.
pub fn describe(work: &str, done: u64, total: Option<u64>) -> String {
    match (done, total) {
        (0, None) => work.into(),
        (_, None) => format!("{work} ({})", HumanCount(done)),
        (_, Some(total)) => format!("{work} ({} of {})", HumanCount(done), HumanCount(total)),
    }
}
