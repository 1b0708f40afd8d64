//! Constant writes while a cluster of 3 nodes and 4 shards changes its shape.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use serde::Serialize;
use tercet_client::{Client, Pattern, Reshape, Status, Transaction, Triple};
use tokio::time::{sleep, timeout};

use crate::measure::{check_same, load, term, with_predicate};

const WRITERS: usize = 4;
/// Enough that nearly every write touches a shard that is moving.
const SUBJECTS_PER_WRITE: usize = 8;
const WRITES_AT_REST: usize = 200;
const PATIENCE: Duration = Duration::from_secs(900);
const POLL: Duration = Duration::from_millis(200);

/// One change of shape, with the writes that were under way at any time during it.
#[derive(Serialize)]
pub struct Phase {
    name: &'static str,
    seconds: f64,
    write_seconds: Vec<f64>,
}

struct Workload<'a> {
    client: &'a Client,
    writes: RefCell<Vec<Range<Instant>>>,
    is_over: Cell<bool>,
}

fn fact(subject: &str, predicate: &str, object: &str) -> Triple {
    Triple::new(subject, predicate, object).map(term)
}

impl Workload<'_> {
    /// Writes until the end, and returns the triples that should remain. Every second write
    /// retracts the one before it.
    async fn write(&self, writer: usize) -> Result<Vec<Triple>> {
        let mut kept = Vec::new();
        for step in (0_u64..).take_while(|_| !self.is_over.get()) {
            let name = format!("w{writer}x{step}");
            let subjects = (0..SUBJECTS_PER_WRITE).map(|n| format!("{name}x{n}"));
            let mut new: Vec<_> = subjects.map(|subject| fact(&subject, "step", &name)).collect();
            new.push(fact("hub", "member", &name));
            let old = kept.split_off(kept.len() - if step % 2 == 1 { new.len() } else { 0 });

            let (write, began) = (Transaction::new().retract_all(&old), Instant::now());
            self.client.transact(write.assert_all(&new)).await?;
            self.writes.borrow_mut().push(began..Instant::now());

            let written = Pattern::new(None, None, Some(term(&name)));
            check_same(self.client.query(&written).all().await?.triples, new.clone(), &name)?;
            kept.extend(new);
        }
        Ok(kept)
    }

    /// Asks for changes, and waits until the cluster has settled in the wanted shape.
    async fn change(
        &self,
        changes: &[Reshape],
        is_reached: impl Fn(&Status) -> bool,
    ) -> Result<Range<Instant>> {
        let began = Instant::now();
        for &change in changes {
            self.client.reshape(change).await?;
        }
        let settle = async {
            while !is_reached(&self.client.wait_until_settled(|_| {}).await?) {
                sleep(POLL).await;
            }
            Ok(began..Instant::now())
        };
        timeout(PATIENCE, settle).await.with_context(|| format!("settling after {changes:?}"))?
    }

    async fn reshape(&self, hub_values: u64) -> Result<Vec<(&'static str, Range<Instant>)>> {
        let has_written = |_: &Status| self.writes.borrow().len() >= WRITES_AT_REST;
        let mut phases = vec![("No change", self.change(&[], has_written).await?)];

        // The caller starts two more nodes when it reads this.
        println!("join");
        let holds_replicas = |status: &Status, id| {
            status.shards.iter().flat_map(|shard| &shard.replicas).any(|one| one.node == id)
        };
        let joined = |status: &Status| holds_replicas(status, 4) && holds_replicas(status, 5);
        phases.push(("3 to 5 nodes", self.change(&[], joined).await?));

        let six = self.change(&[Reshape::Shards(6)], |status| status.shards.len() == 6);
        phases.push(("4 to 6 shards", six.await?));

        let threshold = [Reshape::SpreadThreshold(hub_values)];
        let spread = self.change(&threshold, |status| !status.spread_keys.is_empty());
        phases.push(("A key spreads", spread.await?));

        let founders = [1, 2].map(Reshape::RemoveNode);
        let three = self.change(&founders, |status| status.nodes.len() == 3);
        phases.push(("5 to 3 nodes", three.await?));
        self.is_over.set(true);
        Ok(phases)
    }
}

/// Loads this many triples and a tenth as many under one key, and then changes the cluster.
pub async fn run(client: &Client, triples: u64) -> Result<Vec<Phase>> {
    let hub_values = triples.div_ceil(10);
    let resident = |n| fact(&format!("s{n}"), "resident", &format!("\"value {n}\""));
    let member = |n| fact("hub", "member", &format!("m{n}"));
    load(client, triples, resident).await?;
    load(client, hub_values, member).await?;
    ensure!(client.status().await?.spread_keys.is_empty(), "the key has spread too early");

    let workload = Workload { client, writes: RefCell::default(), is_over: false.into() };
    let writers = try_join_all((0..WRITERS).map(|writer| workload.write(writer)));
    let (kept, phases) = tokio::try_join!(writers, workload.reshape(hub_values))?;

    let mut expected = kept.concat();
    expected.extend((0..triples).map(resident).chain((0..hub_values).map(member)));
    let mut found = Vec::new();
    for predicate in ["resident", "member", "step"] {
        found.extend(client.query(&with_predicate(predicate)).all().await?.triples);
    }
    check_same(found, expected, "the store")?;

    let seconds = |span: &Range<Instant>| (span.end - span.start).as_secs_f64();
    let writes = workload.writes.into_inner();
    let phase = |(name, span): (_, Range<Instant>)| {
        let during = writes.iter().filter(|write| write.start < span.end && span.start < write.end);
        Phase { name, seconds: seconds(&span), write_seconds: during.map(seconds).collect() }
    };
    Ok(phases.into_iter().map(phase).collect())
}
