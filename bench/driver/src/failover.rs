//! Constant writes while one leader after another is killed.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::future::join_all;
use serde::Serialize;
use tercet_client::{Client, NodeStatus, ReplicaState, Status, Transaction, Triple};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::measure::{term, with_predicate};

const WRITERS: usize = 4;
/// Enough that each write needs every shard's leader.
const SUBJECTS: usize = 16;
const PAUSE: Duration = Duration::from_millis(20);
const WRITES_BETWEEN_KILLS: usize = 100;
const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(2);
const STATUS_POLL: Duration = Duration::from_millis(200);

/// The seconds from each kill until writes resumed, by whose leader was killed.
#[derive(Default, Serialize)]
pub struct Outages {
    catalog: Vec<f64>,
    shard: Vec<f64>,
    writes: usize,
    errors: Vec<String>,
}

struct Workload<'a> {
    client: &'a Client,
    /// In the order of their ends.
    writes: RefCell<Vec<Range<Instant>>>,
    errors: RefCell<Vec<String>>,
    is_over: Cell<bool>,
}

fn transaction(value: &str) -> Transaction {
    let triple = |n| Triple::new(&*format!("s{n}"), "step", value).map(term);
    Transaction::new().assert_all(&(0..SUBJECTS).map(triple).collect::<Vec<_>>())
}

/// In a whole cluster: the catalog's leader, or else a node that leads a shard but not the catalog.
fn victim(status: &Status, of_catalog: bool) -> Option<&NodeStatus> {
    let replicas = status.shards.iter().flat_map(|shard| &shard.replicas);
    let mut replicas = replicas.chain(&status.catalog.replicas);
    if !status.is_settled() || replicas.any(|replica| replica.state != ReplicaState::Current) {
        return None;
    }
    let catalog = status.catalog.leader?;
    let mut leaders = status.shards.iter().filter_map(|shard| shard.leader);
    let id = if of_catalog { catalog } else { leaders.find(|&leader| leader != catalog)? };
    status.nodes.iter().find(|node| node.id == id)
}

impl Workload<'_> {
    async fn write(&self, writer: usize) {
        for step in (0_u64..).take_while(|_| !self.is_over.get()) {
            let (write, began) = (transaction(&format!("w{writer}x{step}")), Instant::now());
            match self.client.transact(write).await {
                Ok(_) => self.writes.borrow_mut().push(began..Instant::now()),
                Err(error) => self.errors.borrow_mut().push(error.to_string()),
            }
            sleep(PAUSE).await;
        }
    }

    /// Waits for this many acknowledged writes that begin from now on, and gives the last's end.
    async fn await_writes(&self, count: usize) -> Instant {
        let (since, earlier) = (Instant::now(), self.writes.borrow().len());
        loop {
            let is_new = |write: &&Range<Instant>| write.start > since;
            if let Some(write) =
                self.writes.borrow()[earlier..].iter().filter(is_new).nth(count - 1)
            {
                return write.end;
            }
            sleep(POLL).await;
        }
    }

    /// The caller kills and restarts nodes when it reads the lines that this prints.
    async fn kill_a_leader(&self, of_catalog: bool) -> Result<f64> {
        self.await_writes(WRITES_BETWEEN_KILLS).await;
        let node = loop {
            match victim(&self.client.status().await?, of_catalog) {
                Some(node) => break node.clone(),
                None => sleep(STATUS_POLL).await,
            }
        };
        let killed = Instant::now();
        println!("kill {}", node.id);
        // A write that began while the node lived proves nothing.
        while TcpStream::connect(&node.address).await.is_ok() {
            sleep(POLL).await;
        }
        let resumed = self.await_writes(1).await;
        println!("restart {}", node.id);
        Ok((resumed - killed).as_secs_f64())
    }
}

/// Kills the catalog's leader and a shard's by turns.
pub async fn run(client: &Client, kills: usize) -> Result<Outages> {
    client.transact(transaction("first")).await?;
    // A strict read of every shard waits for each of them to apply the write.
    client.query(&with_predicate("step")).count().await?;
    let shards = client.status().await?.shards;
    ensure!(shards.iter().all(|shard| shard.triples > 0), "a write does not touch every shard");

    let (writes, errors, is_over) = Default::default();
    let (workload, mut outages) =
        (Workload { client, writes, errors, is_over }, Outages::default());
    let writers = async { Ok(join_all((0..WRITERS).map(|writer| workload.write(writer))).await) };
    let killer = async {
        for kill in 1..=kills {
            let of_catalog = kill % 2 == 1;
            let outage = timeout(PATIENCE, workload.kill_a_leader(of_catalog)).await;
            let seconds =
                outage.with_context(|| format!("the cluster is stuck at kill {kill}"))??;
            if of_catalog { &mut outages.catalog } else { &mut outages.shard }.push(seconds);
        }
        workload.is_over.set(true);
        anyhow::Ok(())
    };
    tokio::try_join!(writers, killer)?;

    let (writes, errors) = (workload.writes.into_inner().len(), workload.errors.into_inner());
    let found = client.query(&with_predicate("step")).count().await?.count as usize;
    let (least, most) = (SUBJECTS * (1 + writes), SUBJECTS * (1 + writes + errors.len()));
    ensure!((least..=most).contains(&found), "the store has {found} triples, not {least}");
    Ok(Outages { writes, errors, ..outages })
}
