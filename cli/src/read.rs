//! `query` and `export`.

use anyhow::{Result, ensure};
use clap::Args;
use tercet_client::{Client, Cursor, ShardId, Triples, TxId};

use crate::console::{is_terminal, print, say};
use crate::format::{TripleFormat, TripleFormatter};
use crate::options::{PatternFlags, SnapshotFlags, TERM_HELP};

#[derive(Args)]
#[command(after_help = TERM_HELP)]
pub struct Query {
    #[command(flatten)]
    pattern: PatternFlags,
    #[command(flatten)]
    snapshot: SnapshotFlags,
    /// Print only the number of matches
    #[arg(long)]
    count: bool,
    /// Stop after this many, and give a cursor for the rest on standard error
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Go on from an earlier page of the same pattern, in the state that it read
    #[arg(long)]
    cursor: Option<Cursor>,
    /// Leave out the shards that cannot answer, and name them on standard error
    #[arg(long)]
    allow_partial: bool,
    /// Give the transaction that was read on standard error
    #[arg(long)]
    show_tx: bool,
    /// [default: nt, or tsv on a terminal]
    #[arg(long)]
    format: Option<TripleFormat>,
}

impl Query {
    pub async fn run(self, client: &Client) -> Result<()> {
        let pattern = self.pattern.pattern();
        ensure!(
            !pattern.is_any(),
            "a query needs at least one of -s, -p and -o; `tercet export` prints every triple"
        );
        let mut query = client.query(&pattern).at(self.snapshot.snapshot());
        if let Some(limit) = self.limit {
            query = query.limit(limit);
        }
        if let Some(cursor) = self.cursor {
            query = query.after(cursor);
        }
        if self.allow_partial {
            query = query.allow_partial();
        }

        if self.count {
            let answer = query.count().await?;
            show_tx(self.show_tx, answer.tx);
            warn_of_missing(&answer.missing_shards);
            return print(&format!("{}\n", answer.count));
        }
        let mut triples = query.stream().await?;
        show_tx(self.show_tx, triples.tx());
        let default = if is_terminal() { TripleFormat::Tsv } else { TripleFormat::Nt };
        print_triples(&mut triples, self.format.unwrap_or(default)).await?;
        warn_of_missing(triples.missing_shards());
        if let Some(cursor) = triples.cursor() {
            say(&format!("for the next page, add --cursor {cursor}"));
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    snapshot: SnapshotFlags,
    /// Give the transaction that was read on standard error
    #[arg(long)]
    show_tx: bool,
}

impl Export {
    pub async fn run(self, client: &Client) -> Result<()> {
        let mut triples = client.export().at(self.snapshot.snapshot()).stream().await?;
        show_tx(self.show_tx, triples.tx());
        print_triples(&mut triples, TripleFormat::Nt).await
    }
}

async fn print_triples(triples: &mut Triples, format: TripleFormat) -> Result<()> {
    let mut formatter = TripleFormatter::new(format);
    while let Some(batch) = triples.next().await? {
        print(&formatter.batch(&batch))?;
    }
    print(formatter.end())
}

fn show_tx(wanted: bool, tx: TxId) {
    if wanted {
        say(&format!("tx {tx}"));
    }
}

fn warn_of_missing(shards: &[ShardId]) {
    if !shards.is_empty() {
        let shards: Vec<_> = shards.iter().map(|shard| format!("shard {shard}")).collect();
        say(&format!("warning: the answer is partial: it is missing {}", shards.join(", ")));
    }
}
