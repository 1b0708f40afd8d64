//! `history`, `log` and `watch`.

use anyhow::{Result, anyhow};
use clap::Args;
use tercet_client::{ChangeSets, Client, Cursor, Snapshot, TxId};

use crate::console::{is_terminal, print, say};
use crate::format::{ChangeFormat, ChangeFormatter};
use crate::options::{PatternFlags, SnapshotFlags};
use crate::signals::StopSignals;
use crate::time::{Moment, parse_tx};

#[derive(Args)]
struct FormatFlag {
    /// [default: tsv, or text on a terminal]
    #[arg(long)]
    format: Option<ChangeFormat>,
}

impl FormatFlag {
    fn formatter(&self) -> ChangeFormatter {
        let default = if is_terminal() { ChangeFormat::Text } else { ChangeFormat::Tsv };
        ChangeFormatter::new(self.format.unwrap_or(default))
    }

    async fn print(&self, mut sets: ChangeSets) -> Result<()> {
        let mut formatter = self.formatter();
        while let Some(set) = sets.next().await? {
            print(&formatter.change_set(&set))?;
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct History {
    #[command(flatten)]
    pattern: PatternFlags,
    #[command(flatten)]
    snapshot: SnapshotFlags,
    #[command(flatten)]
    format: FormatFlag,
}

impl History {
    pub async fn run(self, client: &Client) -> Result<()> {
        let history = client.history(&self.pattern.pattern()).at(self.snapshot.snapshot());
        self.format.print(history.stream().await?).await
    }
}

#[derive(Args)]
pub struct Log {
    /// Just this transaction
    #[arg(value_parser = parse_tx, conflicts_with_all = ["from", "to", "snapshot"])]
    tx: Option<TxId>,
    /// The first transaction [default: the first that is kept]
    #[arg(long, value_name = "TX", value_parser = parse_tx)]
    from: Option<TxId>,
    /// The last transaction, as with --as-of [default: the latest]
    #[arg(long, value_name = "TX|TIME", conflicts_with = "snapshot")]
    to: Option<Moment>,
    #[command(flatten)]
    pattern: PatternFlags,
    #[command(flatten)]
    snapshot: SnapshotFlags,
    #[command(flatten)]
    format: FormatFlag,
}

impl Log {
    pub async fn run(self, client: &Client) -> Result<()> {
        let last = self.tx.map(Snapshot::AsOf).or(self.to.map(Snapshot::from));
        let mut log = client.log().matching(&self.pattern.pattern());
        log = log.at(last.unwrap_or(self.snapshot.snapshot()));
        if let Some(first) = self.tx.or(self.from) {
            log = log.from(first);
        }
        self.format.print(log.stream().await?).await
    }
}

#[derive(Args)]
pub struct Watch {
    #[command(flatten)]
    pattern: PatternFlags,
    /// The first transaction [default: the next]
    #[arg(long, value_name = "TX", value_parser = parse_tx)]
    from: Option<TxId>,
    /// Go on where an earlier watch of the same pattern stopped
    #[arg(long, conflicts_with = "from")]
    cursor: Option<Cursor>,
    /// Exit after this transaction
    #[arg(long, value_name = "TX", value_parser = parse_tx)]
    to: Option<TxId>,
    #[command(flatten)]
    format: FormatFlag,
}

impl Watch {
    pub async fn run(self, client: &Client) -> Result<()> {
        let mut watch = client.watch(&self.pattern.pattern());
        if let Some(first) = self.from {
            watch = watch.from(first);
        }
        if let Some(cursor) = self.cursor {
            watch = watch.after(cursor);
        }
        let mut watcher = watch.start().await?;
        let mut printed = watcher.next().await?;
        let mut signals = StopSignals::catch()?;
        say(&format!("watching for changes after transaction {}", printed.complete_tx));

        let last = self.to.unwrap_or(TxId(u64::MAX));
        let mut formatter = self.format.formatter();
        while printed.complete_tx < last {
            let resume = || format!("to go on from here, watch with --cursor {}", printed.cursor);
            let print_next = async {
                let update =
                    watcher.next().await.map_err(|error| anyhow!("{error}\n{}", resume()))?;
                let sets = update.change_sets.iter().take_while(|set| set.tx <= last);
                let text: String = sets.map(|set| formatter.change_set(set)).collect();
                // On another thread, so that a signal is heard while the pipe is full.
                let printing = tokio::task::spawn_blocking(move || print(&text));
                printing.await?.map(|()| update)
            };
            printed = tokio::select! {
                biased;
                update = print_next => update?,
                () = signals.next() => {
                    say(&resume());
                    break;
                }
            };
        }
        Ok(())
    }
}
