//! `backup` and `restore`.

use std::cell::Cell;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::Args;
use indicatif::HumanBytes;
use tercet_client::{Client, RestoreOptions, RestoreProgress, Snapshot};

use crate::console::{print, say};
use crate::meter::Meter;
use crate::time::Moment;

#[derive(Args)]
pub struct Backup {
    /// A folder on this machine. If it has a backup of this cluster, only what is new is copied
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

impl Backup {
    pub async fn run(self, client: &Client) -> Result<()> {
        let meter = Meter::new();
        let show = |bytes| meter.show(&format!("backing up: {} written", HumanBytes(bytes)));
        let outcome = meter.during(client.backup(&self.folder, show)).await;
        let backup = outcome
            .map_err(|_| anyhow!("interrupted\nThe folder's earlier backups are unharmed."))??;
        let (tx, size) = (backup.tx, HumanBytes(backup.bytes));
        say(&match backup.since {
            _ if backup.bytes == 0 => format!("the folder already has transaction {tx}"),
            Some(since) => format!("backed up transaction {tx}: {size} of changes since {since}"),
            None => format!("backed up transaction {tx} in full: {size}"),
        });
        print(&format!("{tx}\n"))
    }
}

#[derive(Args)]
pub struct Restore {
    /// A folder that `tercet backup` wrote
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Stop at this transaction or time, and not at the backup's last
    #[arg(long, value_name = "TX|TIME")]
    as_of: Option<Moment>,
    /// Leave out `retention keep` and every `retention_days`, which would expire old data at once
    #[arg(long)]
    keep_all: bool,
    /// Find the segments by reading them all, if backup.manifest is damaged or lost
    #[arg(long)]
    without_manifest: bool,
}

impl Restore {
    pub async fn run(self, client: &Client) -> Result<()> {
        let (meter, is_checking) = (Meter::new(), Cell::new(true));
        let show = |progress| match progress {
            RestoreProgress::Storing { done, total } => {
                is_checking.set(false);
                meter.show(&format!("restoring: {} of {}", HumanBytes(done), HumanBytes(total)))
            }
            _ => meter.show("checking the backup"),
        };
        let state: Snapshot = self.as_of.map(Into::into).unwrap_or_default();
        let options = RestoreOptions::from(state)
            .keep_all(self.keep_all)
            .without_manifest(self.without_manifest);
        let outcome = meter.during(client.restore(&self.folder, options, show)).await;
        let tx = outcome.map_err(|_| match is_checking.get() {
            true => anyhow!("interrupted\nRun the same restore again."),
            false => anyhow!(
                "interrupted\nThe cluster refuses reads and writes until the restore is run again."
            ),
        })??;
        say(&format!("restored transaction {tx}"));
        print(&format!("{tx}\n"))
    }
}
