//! Every kind, on a replicated cluster, against a naive model.

use std::collections::BTreeMap;
use std::fs;

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use tercet_client::{Snapshot, TxId};

use super::api::{Api, as_of, kind, kind_with};
use super::naive::State;
use super::questions::questions;
use crate::catch_up::write_until_logs_are_purged;
use crate::harness::*;

const KINDS: [&str; 8] =
    ["set", "single", "counter", "timeseries", "bloom", "bitmap", "geo", "text"];
/// These write as a set does, so they can be given their kinds once they have data and history.
const LATE: [&str; 3] = ["bitmap", "geo", "text"];

struct Trial {
    api: Api,
    rng: StdRng,
    state: State,
    past: BTreeMap<TxId, State>,
    /// For each sort of question, how many had matches.
    matched: BTreeMap<usize, usize>,
}

impl Trial {
    async fn write(&mut self, transactions: usize) -> TxId {
        for _ in 0..transactions {
            let (request, counters) = self.state.write(&KINDS, &mut self.rng);
            let response = self.api.write(request).await.unwrap();
            assert_eq!(response.counters, counters, "the counters after {}", response.tx);
            self.past.insert(TxId(response.tx), self.state.clone());
        }
        *self.past.keys().last().unwrap()
    }

    /// Asks about the state after a transaction, or with none, makes strict reads.
    async fn check(&mut self, tx: Option<TxId>) {
        let state = tx.map_or(&self.state, |tx| &self.past[&tx]);
        for (sort, question) in questions(state, &mut self.rng).into_iter().enumerate() {
            *self.matched.entry(sort).or_default() += usize::from(question.has_matches());
            question.ask(&self.api, tx.and_then(as_of), &mut self.rng).await;
        }
        let at = tx.map_or(Snapshot::Strict, Snapshot::AsOf);
        for kind in ["set", "single", "counter", "bitmap", "geo", "text"] {
            let all = self.api.client.query(&pattern(&format!("? {kind} ?"))).at(at).all().await;
            assert_same(&all.unwrap().triples, state.under(kind), &format!("{kind} at {at:?}"));
        }
        let samples = self.api.client.query(&pattern("? timeseries ?")).at(at).count().await;
        assert_eq!(samples.unwrap().count, state.samples.len() as u64);
    }

    async fn check_past(&mut self) {
        let tx = self.past.keys().copied().choose(&mut self.rng);
        self.check(tx).await;
    }

    async fn write_and_check(&mut self, rounds: usize) {
        for _ in 0..rounds {
            self.write(3).await;
            self.check(None).await;
            self.check_past().await;
        }
    }
}

#[tokio::test]
async fn every_kind_matches_a_naive_model_across_a_restart_and_a_snapshot_install() {
    let mut cluster =
        Cluster::up(&[TINY_MEMORY, &["--nodes", "3", "--shards", "3"]].concat()).await;
    let (api, rng) = (Api::of(&cluster.router), seeded_rng());
    let mut early = ["single", "counter", "timeseries"].map(|name| (name, kind(name))).to_vec();
    early.push(("bloom", kind_with("bloom", "false_positive_rate", "0.000001")));
    api.define(&early).await.unwrap();
    let (state, past, matched) = Default::default();
    let mut trial = Trial { api, rng, state, past, matched };

    let before_conversion = trial.write(4).await;
    trial.write(2).await;
    trial.api.register(&LATE.map(|name| (name, name))).await;
    trial.check(Some(before_conversion)).await;
    trial.write_and_check(5).await;

    println!("every node restarts, from a checkpoint and the log after it");
    write_until_logs_are_purged(&cluster, &[1, 2, 3], &mut Vec::new()).await;
    trial.write(3).await;
    cluster.kill(&[1, 2, 3]).await;
    cluster.restart(&[1, 2, 3]).await;
    trial.check(None).await;
    trial.write_and_check(3).await;

    println!("node 3 loses its disk, and no log has what it held");
    cluster.kill(&[3]).await;
    fs::remove_dir_all(cluster.folder(3)).unwrap();
    write_until_logs_are_purged(&cluster, &[1, 2], &mut Vec::new()).await;
    cluster.restart(&[3]).await;

    println!("node 3 is needed for a quorum, and then answers alone");
    cluster.kill(&[1]).await;
    cluster.router.ready().await;
    let last = trial.write(3).await;
    cluster.caught_up_to(3, last).await;
    cluster.kill(&[2]).await;
    for _ in 0..3 {
        trial.check(Some(last)).await;
        trial.check_past().await;
    }
    assert!(trial.matched.values().all(|&matched| matched > 0), "{:?}", trial.matched);
}
