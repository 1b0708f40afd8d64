//! One run: a cluster, the workloads, a schedule of faults, and then every check.

use std::collections::BTreeMap;
use std::thread;

use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::{Deserialize, Serialize};
use tercet_proto::v1::StatusResponse;
use tokio::time::sleep;

use super::nemesis::{Nemesis, lay_landmarks};
use super::rig::Rig;
use super::schedule::{Change, Episode, Schedule};
use super::workloads::Workloads;
use crate::harness::*;

/// What runs have checked, and how often each fault and change really took effect.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    pub operations: u64,
    effects: BTreeMap<String, u64>,
}

impl Tally {
    pub fn of(&self, what: impl std::fmt::Debug) -> u64 {
        self.effects.get(&format!("{what:?}")).copied().unwrap_or(0)
    }

    fn count(&mut self, what: impl std::fmt::Debug) {
        *self.effects.entry(format!("{what:?}")).or_default() += 1;
    }

    pub fn add(&mut self, other: Self) {
        self.operations += other.operations;
        other.effects.into_iter().for_each(|(what, n)| *self.effects.entry(what).or_default() += n);
    }
}

/// Tells how to repeat a run, if it fails.
struct Repeat<'a>(&'a str);

impl Drop for Repeat<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- repeat this with: {}", self.0);
        }
    }
}

/// Panics at any violation. A fault or change that misses is given up to `tries` tries in all.
pub async fn run(schedule: Schedule, tries: u64, repeat: &str) -> Tally {
    let _repeat = Repeat(repeat);
    let mut rig = Rig::found(schedule.shape).await;
    rig.note(format!("{schedule}\n  {repeat}"));
    lay_landmarks(&rig.fleet.router.client()).await;
    let (endpoints, history) =
        (rig.routers().map(Router::endpoint), rig.fleet.sandbox.path("history"));
    let workloads =
        soon("the workloads start", Workloads::start(&endpoints, schedule.seed, history)).await;
    if !schedule.has(Change::Spread) {
        // The workloads need one in every run. An early one is tidied while the run goes on.
        workloads.spread().await;
        rig.fleet
            .topology_where("a key is spread", |now| !now.rules().layout().spread.is_empty())
            .await;
    }
    workloads.progress().await;

    let mut tally = Tally::default();
    for mut episode in schedule.episodes {
        for _ in 0..tries {
            play(&mut rig, &workloads, &mut episode, &mut tally).await;
            if episode.faults.is_empty() {
                break;
            }
            episode.seed = episode.seed.wrapping_add(1);
        }
    }

    let outcome = workloads.finish().await;
    rig.note(format!("{} operations checked", outcome.operations));
    assert!(outcome.violations.is_empty(), "violations:\n{}", outcome.violations.join("\n"));
    rig.recover(|status| status.activities.is_empty()).await;
    rig.verify(false).await;
    rig.assert_clean_logs();
    rig.note("passed");
    Tally { operations: outcome.operations, ..tally }
}

/// Strikes, heals and waits for recovery. It leaves in `episode` what is worth another try.
async fn play(rig: &mut Rig, workloads: &Workloads, episode: &mut Episode, tally: &mut Tally) {
    let Episode { faults, change, duration, seed } = episode.clone();
    let status = rig.recover(|_| true).await;
    rig.note(format!("== {episode}; {}", describe(&status)));
    let strike = async {
        let mut is_changing = false;
        if let Some((change, steps)) = change {
            is_changing = change.begin(rig, steps, &mut StdRng::seed_from_u64(!seed)).await;
        }
        let (mut nemesis, mut evidence) =
            (Nemesis::new(rig, &status, seed, change.is_none()), vec![]);
        let began = tokio::time::Instant::now();
        for &fault in &faults {
            evidence.push((fault, nemesis.strike(fault).await));
        }
        // Time spent waiting for a fault's moment counts, but the last fault gets some of its own.
        sleep(duration.saturating_sub(began.elapsed()).max(duration / 4)).await;
        rig.heal().await;
        (is_changing, evidence)
    };
    let drive = async {
        if let Some((change, _)) = change {
            soon("the change is asked for", change.drive(workloads)).await;
        }
    };
    let ((is_changing, evidence), ()) = tokio::join!(strike, drive);

    if let Some((change, _)) = change {
        change.complete(rig).await;
        rig.note(format!(
            "{change:?} is done; the faults struck in the middle of it: {is_changing}"
        ));
    }
    rig.recover(|_| true).await;
    if faults.iter().any(|fault| fault.destroys()) {
        // No other node may lose data until this one is whole again.
        rig.verify(true).await;
    }
    workloads.progress().await;
    assert_keepsakes(rig).await;
    let (struck, missed): (Vec<_>, _) = evidence.iter().partition(|(_, sign)| sign.holds(rig));
    let is_changing = is_changing && !struck.is_empty();
    change.iter().filter(|_| is_changing).for_each(|(change, _)| tally.count(change));
    struck.into_iter().for_each(|(fault, _)| tally.count(fault));
    let missed: Vec<_> = missed.into_iter().map(|(fault, _)| *fault).collect();
    rig.note(format!("recovered; missed: {missed:?}"));
    // A cluster has no second node to spare.
    episode.change.take_if(|(change, _)| is_changing || *change == Change::Drain);
    if episode.change.is_none() {
        episode.faults = missed;
    }
}

/// Each is looked up by its own key, in the one shard that should have it.
async fn assert_keepsakes(rig: &mut Rig) {
    let (client, triples) = (rig.fleet.router.client(), std::mem::take(&mut rig.keepsakes));
    let patterns: Vec<_> = triples.iter().map(|triple| triple.clone().map(Some)).collect();
    if !patterns.is_empty() {
        let read = async || client.query_many(&patterns).all().await;
        let found = eventually("the keepsakes are read", read).await.each.concat();
        assert_same(&found, &triples, "acknowledged writes");
    }
}

fn describe(status: &StatusResponse) -> String {
    let leaders: Vec<_> = groups(status).filter_map(|(leader, _)| leader).collect();
    format!(
        "at {}, the catalog and shards are on {:?}, led by {leaders:?}",
        status.tx,
        placements(status)
    )
}
