//! `query`.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use tercet_client::{Client, Cursor, Explanation, ShardId, Term, Triples};

use crate::console::{is_terminal, print, say};
use crate::format::{TripleFormat, TripleFormatter, table};
use crate::options::{PatternFlags, ReadFlags, TERM_HELP, parse_term};

#[derive(Args)]
#[command(after_help = TERM_HELP)]
pub struct Query {
    #[command(flatten)]
    pattern: PatternFlags,
    /// Keep only the triples with this predicate. Repeat it for more
    #[arg(long, value_name = "P", value_parser = parse_term)]
    keep: Vec<Term>,
    #[command(flatten)]
    read: ReadFlags,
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
    /// Give each shard's index, work and time on standard error
    #[arg(long)]
    explain: bool,
    /// [default: nt, or tsv on a terminal]
    #[arg(long)]
    format: Option<TripleFormat>,
}

impl Query {
    pub async fn run(self, client: &Client) -> Result<()> {
        let pattern = self.pattern.pattern();
        ensure!(
            !pattern.is_any() || !self.keep.is_empty(),
            "a query needs at least one of -s, -p, -o and --keep; `tercet export` prints every triple"
        );
        let mut query = client.query(&pattern).predicates(&self.keep).at(self.read.snapshot());
        if let Some(limit) = self.limit {
            query = query.limit(limit);
        }
        if let Some(cursor) = self.cursor {
            query = query.after(cursor);
        }
        if self.allow_partial {
            query = query.allow_partial();
        }
        if self.explain {
            query = query.explain();
        }

        if self.count {
            let answer = query.count().await?;
            self.read.show(answer.tx);
            warn_of_missing(&answer.missing_shards);
            explain(answer.explanation.as_ref());
            return print(&format!("{}\n", answer.count));
        }
        let mut triples = query.stream().await?;
        self.read.show(triples.tx());
        let default = if is_terminal() { TripleFormat::Tsv } else { TripleFormat::Nt };
        print_triples(&mut triples, self.format.unwrap_or(default)).await?;
        warn_of_missing(triples.missing_shards());
        explain(triples.explanation());
        if let Some(cursor) = triples.cursor() {
            say(&format!("for the next page, add --cursor {cursor}"));
        }
        Ok(())
    }
}

async fn print_triples(triples: &mut Triples, format: TripleFormat) -> Result<()> {
    let mut formatter = TripleFormatter::new(format);
    while let Some(batch) = triples.next().await? {
        print(&formatter.batch(&batch))?;
    }
    print(formatter.end())
}

fn explain(explanation: Option<&Explanation>) {
    let Some(Explanation { shards, elapsed, .. }) = explanation else { return };
    let milliseconds = |time: &Duration| format!("{:.3} ms", time.as_secs_f64() * 1e3);
    let mut rows = vec![["SHARD", "NODE", "INDEX", "ENTRIES", "MATCHES", "TIME"].map(String::from)];
    for work in shards {
        let index = match &work.index {
            Some(index) if work.scan => format!("{index} (scan)"),
            Some(index) => index.clone(),
            None => "skipped".into(),
        };
        let [shard, node, entries, matches] =
            [work.shard.into(), work.node, work.entries, work.matches].map(|n| n.to_string());
        rows.push([shard, node, index, entries, matches, milliseconds(&work.elapsed)]);
    }
    say(&format!("{}{} in all", table(&rows), milliseconds(elapsed)));
}

fn warn_of_missing(shards: &[ShardId]) {
    if !shards.is_empty() {
        let shards: Vec<_> = shards.iter().map(|shard| format!("shard {shard}")).collect();
        say(&format!("warning: the answer is partial: it is missing {}", shards.join(", ")));
    }
}
