//! Measures `tercet-btree` beside LMDB and redb, with the standard library's maps as the floor.
//!
//! Every system gets the same sorted batches of 16-byte keys and values, skips pairs that it has,
//! and makes each batch durable. The output is Markdown, and then one line of JSON for the summary.
//! It fails if any two systems give different answers.

mod busy;
mod data;
mod systems;
mod trial;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use serde_json::{Value, json};

use crate::data::Data;
use crate::data::Question::{Range, Values};
use crate::systems::Kind;
use crate::trial::{Figures, Spread, Trial, in_scratch};

/// The allocator that the `tercet` binary uses.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The size of every trial but the first.
const SMALLER_PAIRS: usize = 1_000_000;
const LOOKUPS: usize = 200_000;
const SCANS: usize = 2000;
const THRESHOLDS: [usize; 6] = [10, 30, 100, 300, 1000, usize::MAX];

#[derive(Parser)]
#[command(about)]
struct Arguments {
    /// The folder to make the stores in
    #[arg(long)]
    work: PathBuf,
    /// How many times to measure each system
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// The pairs in the main trial
    #[arg(long, default_value_t = 5_000_000, value_parser = clap::value_parser!(u32).range(200_000..))]
    pairs: u32,
}

fn cell(spread: Option<Spread>, unit: f64) -> String {
    let figure = |micros: f64| {
        let figure = micros / unit;
        format!("{figure:.*}", if figure < 10.0 { 2 } else { usize::from(figure < 100.0) })
    };
    spread
        .map_or("-".into(), |spread| format!("{} ({})", figure(spread.median), figure(spread.p99)))
}

/// Prints a table. Each of `reads` is a heading, and what to divide its microseconds by.
fn print(title: &str, reads: &[(&str, f64)], all: &[Figures]) {
    let headings: String = reads.iter().map(|(heading, _)| format!(" {heading} |")).collect();
    println!("\n{title}\n\n| | Inserts/s | Batch, ms |{headings} Disk, bytes a pair |");
    println!("|{}", "---|".repeat(4 + reads.len()));
    for Figures { kind, inserts_per_second, batches, bytes_per_pair, reads: spreads } in all {
        let cells = spreads.iter().zip(reads).map(|(&spread, &(_, unit))| cell(spread, unit));
        println!(
            "| {} | {:.0}k | {} | {} | {bytes_per_pair:.1} |",
            kind.name(),
            inserts_per_second / 1e3,
            cell(Some(*batches), 1e3),
            cells.collect::<Vec<_>>().join(" | "),
        );
    }
}

/// One figure of Tercet and of each peer. LMDB's is the better of its two settings.
fn by_system(
    all: &[Figures],
    better: fn(f64, f64) -> f64,
    of: impl Fn(&Figures) -> Option<f64>,
) -> Value {
    let best = |kinds: &[Kind]| {
        all.iter().filter(|one| kinds.contains(&one.kind)).filter_map(&of).reduce(better)
    };
    json!({
        "tercet": best(&[Kind::Tercet]),
        "lmdb": best(&[Kind::Lmdb, Kind::LmdbFixed]),
        "redb": best(&[Kind::Redb]),
    })
}

fn main() -> Result<()> {
    let Arguments { work, runs, pairs } = Arguments::parse();
    let (runs, pairs) = (runs as usize, pairs as usize);
    let smaller = pairs.min(SMALLER_PAIRS);
    let mut kinds = vec![Kind::Tercet, Kind::Untidied, Kind::Lmdb, Kind::LmdbFixed, Kind::Redb];
    kinds.extend([Kind::BTreeMap, Kind::HashMap]);
    let compare = |data, questions: &[_], kinds: &[_]| {
        Trial { data: &data, questions }.compare(kinds, runs, &work)
    };
    println!(
        "Medians of {runs} alternating runs. Each time is a median, with its p99 in brackets."
    );

    // A load of LMDB takes long, so at full size only its faster setting is run.
    let mut main_kinds = kinds.clone();
    main_kinds.retain(|&kind| kind != Kind::Lmdb || pairs <= SMALLER_PAIRS);
    let questions = [(Values(usize::MAX), LOOKUPS), (Range(1000), SCANS)];
    let duplicates = compare(Data::random(pairs, 4), &questions, &main_kinds)?;
    let title = format!("**Duplicate keys**: {pairs} random pairs, 4 values a key");
    print(&title, &[("Lookup of all 4, µs", 1.0), ("Scan of 1,000, µs", 1.0)], &duplicates);
    println!("| Published design | 2000k | - | 50 | 100 | - |");

    let questions = [(Values(1), LOOKUPS / 4), (Values(1000), SCANS)];
    let without_peers = [Kind::Tercet, Kind::Untidied, Kind::BTreeMap, Kind::HashMap];
    let lists = compare(Data::random(smaller, 1000), &questions, &without_peers)?;
    let title = format!("**Value lists**: {smaller} random pairs, 1,000 values a key");
    print(&title, &[("Lookup of the first, µs", 1.0), ("Scan of 1,000, µs", 1.0)], &lists);
    println!("| Published design | 1000k | - | 10 | 20 | - |");

    let (whole, unit) = ([(Values(usize::MAX), 7)], smaller as f64 / 1e3);
    let long = compare(Data::random(smaller, smaller), &whole, &kinds)?;
    let title = format!("**One long list**: {smaller} random values");
    print(&title, &[("Scan, ns a value", unit)], &long);

    let questions = [(Values(4), LOOKUPS / 10), (Range(1000), SCANS)];
    let sweep = compare(Data::mixed_ids(smaller), &questions, &THRESHOLDS.map(Kind::Promoting))?;
    let title = format!("**Promotion threshold**: {smaller} pairs of ids, 1 to 4,096 values a key");
    print(&title, &[("Lookup of up to 4, µs", 1.0), ("Scan of 1,000, µs", 1.0)], &sweep);

    let data = Data::random(smaller, 4);
    let busy = (0..runs).map(|_| in_scratch(&work, |dir| busy::measure(&data, dir)));
    let busy = busy.collect::<Result<Vec<_>>>()?;
    println!("\n**Beside background work**: {smaller} random pairs, 4 values a key\n");
    println!("| | Lookup of all values, µs |\n|---|---|");
    for (index, situation) in busy::SITUATIONS.iter().enumerate() {
        let spread = Spread::over(busy.iter().map(|run| run[index]));
        println!("| {situation} | {} |", cell(Some(spread), 1.0));
    }

    let summary = json!({
        "pairs": pairs,
        "runs": runs,
        "inserts_per_s": by_system(&duplicates, f64::max, |one| Some(one.inserts_per_second)),
        "lookup_us": by_system(&duplicates, f64::min, |one| Some(one.reads[0]?.median)),
        "scan_ns_per_value": by_system(&long, f64::min, |one| Some(one.reads[0]?.median / unit)),
    });
    println!("\nsummary: {summary}");
    Ok(())
}
