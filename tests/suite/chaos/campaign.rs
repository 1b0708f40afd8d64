//! `make chaos`: runs fresh seeds for a time, each in a process of its own, and adds them up.

use std::cell::{Cell, RefCell};
use std::env;
use std::fmt::Debug;
use std::str::FromStr;
use std::time::{Duration, Instant};

use futures::future::join_all;
use tokio::process::Command;

use super::run::{Tally, run};
use super::schedule::{Change, Fault, Schedule};
use crate::harness::tercet;

const TALLY: &str = "tally: ";
/// Set for the process that runs one seed.
const ONE_SEED: &str = "TERCET_CHAOS_CHILD";

fn setting<T: FromStr<Err: Debug>>(name: &str) -> Option<T> {
    let value = env::var(name).ok().filter(|value| !value.is_empty())?;
    Some(value.parse().unwrap_or_else(|error| panic!("{name}={value}: {error:?}")))
}

fn repeat(seed: u64) -> String {
    format!("make chaos SEED={seed} RUNS=1")
}

#[tokio::test]
#[ignore = "`make chaos` runs it"]
async fn fresh_seeds() {
    if let Some(seed) = setting(ONE_SEED) {
        let tally = run(Schedule::random(seed), 1, &repeat(seed)).await;
        return println!("{TALLY}{}", serde_json::to_string(&tally).unwrap());
    }
    let first: u64 = setting("TERCET_CHAOS_SEED").unwrap_or_else(|| rand::random::<u32>().into());
    let runs: Option<u64> = setting("TERCET_CHAOS_RUNS");
    let minutes = setting("TERCET_CHAOS_MINUTES").or(runs.is_none().then_some(10.0));
    let limit =
        minutes.map_or(Duration::MAX, |minutes: f64| Duration::from_secs_f64(minutes * 60.0));
    let (binary, began) = (tercet(), Instant::now());

    let (started, total, failed) =
        (Cell::new(0), RefCell::new(Tally::default()), RefCell::new(vec![]));
    let job = async || {
        while began.elapsed() < limit && runs.is_none_or(|runs| started.get() < runs) {
            let seed = first + started.replace(started.get() + 1);
            match run_apart(binary, seed, runs == Some(1)).await {
                Some(tally) => total.borrow_mut().add(tally),
                None => failed.borrow_mut().push(seed),
            }
        }
    };
    join_all((0..setting("TERCET_CHAOS_JOBS").unwrap_or(2_usize)).map(|_| job())).await;

    let (total, failed, runs) = (total.take(), failed.take(), started.get());
    println!("\n{runs} runs from seed {first}, in {} s", began.elapsed().as_secs());
    println!("{:<22}{:>9}", "operations checked", total.operations);
    let faults = Fault::ALL.iter().map(|fault| (format!("{fault:?}"), total.of(fault)));
    let changes = Change::ALL.iter().map(|change| (format!("during {change:?}"), total.of(change)));
    faults.chain(changes).for_each(|(what, count)| println!("{what:<22}{count:>9}"));
    println!("{:<22}{:>9}", "failed runs", failed.len());
    failed.iter().for_each(|&seed| println!("  {}", repeat(seed)));
    assert!(failed.is_empty(), "{} of {runs} runs failed", failed.len());
}

/// Runs this test again for one seed, and shows all that it said if it fails or is the only one.
async fn run_apart(binary: &str, seed: u64, is_alone: bool) -> Option<Tally> {
    // Unlike its path, this still names the running program after a rebuild.
    let mut command = Command::new("/proc/self/exe");
    command.args(["--exact", "chaos::campaign::fresh_seeds", "--ignored", "--nocapture"]);
    command.env(ONE_SEED, seed.to_string()).env("TERCET_TEST_BINARY", binary);
    let began = Instant::now();
    let output = command.output().await.unwrap();
    let (said, seconds) = (String::from_utf8_lossy(&output.stdout), began.elapsed().as_secs());
    let tally = said.lines().find_map(|line| line.strip_prefix(TALLY));
    let Some(tally) = tally.filter(|_| output.status.success()) else {
        println!(
            "seed {seed} FAILED in {seconds} s\n{said}{}",
            String::from_utf8_lossy(&output.stderr)
        );
        return None;
    };
    println!("{}seed {seed} passed in {seconds} s", if is_alone { &said } else { "" });
    Some(serde_json::from_str(tally).unwrap())
}
