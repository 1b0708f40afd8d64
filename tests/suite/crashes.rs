//! `kill -9` loses no acknowledged write and repeats none.

use std::cell::RefCell;

use futures::future::join_all;
use rustix::process::Signal;
use tercet_client::{Batch, Change, NodeId, Triple, TxId};

use crate::harness::*;

#[tokio::test]
async fn a_load_survives_the_death_of_the_catalogs_leader() {
    let cluster = Cluster::up(&[]).await;
    let leader = cluster.catalog_leader().await;
    kill_during_a_load(cluster, leader).await;
}

#[tokio::test]
async fn a_load_survives_the_death_of_a_catalog_follower() {
    let cluster = Cluster::up(&[]).await;
    let follower = cluster.catalog_leader().await % 3 + 1;
    kill_during_a_load(cluster, follower).await;
}

#[tokio::test]
async fn a_load_survives_the_death_of_a_node_with_only_shards() {
    kill_during_a_load(Cluster::up(&[]).await, 4).await;
}

async fn kill_during_a_load(mut cluster: Cluster, victim: NodeId) {
    const BATCH: usize = 500;
    let triples = numbered("loaded", 0..30 * BATCH);
    let batches = triples.chunks(BATCH).map(|chunk| chunk.iter().map(Triple::as_ref).collect());
    let mut load = cluster.client.load(futures::stream::iter(batches.collect::<Vec<Batch>>()));

    // The load keeps several batches under way, so the kill finds them at different stages.
    let mut expected = Vec::new();
    for (index, batch) in triples.chunks(BATCH).enumerate() {
        if index == 10 {
            cluster.kill(&[victim]).await;
        }
        let loaded = soon("a batch is acknowledged", load.next()).await.unwrap().unwrap();
        expected.extend(asserted(loaded.tx.unwrap(), batch));
    }

    assert_same(&export(&cluster.client).await, &triples, "the store");
    // A batch that committed twice would change nothing, but would use up a transaction.
    assert_eq!(cluster.status().await.tx, TxId(30));
    assert_same(&flatten(&cluster.client.log().all().await.unwrap()), &expected, "the log");

    cluster.restart(&[victim]).await;
    cluster.assert_caught_up(victim, &triples).await;
}

#[tokio::test]
async fn every_acknowledged_write_survives_the_death_of_every_process() {
    let mut cluster = Cluster::up(TINY_MEMORY).await;
    let mut kept = Vec::new();
    for round in 0..2 {
        let crash = || {
            let members = cluster.nodes.values().chain([&cluster.router.service]);
            members.chain([&cluster.supervisor]).for_each(|member| member.signal(Signal::KILL));
        };
        let writes = write_until(&cluster.router, round, crash).await;
        cluster.supervisor.ended().await;
        cluster.router.service.ended().await;
        cluster.kill(&[1, 2, 3, 4]).await;

        // Either way of coming back must work: the whole command, or each member's own.
        if round == 0 {
            cluster = Cluster::up_in(&cluster.sandbox, "data", TINY_MEMORY).await;
        } else {
            cluster.router.service.restart();
            cluster.restart(&[1, 2, 3, 4]).await;
        }
        check_recovery(&cluster.router, writes, &mut kept).await;
    }
}

#[tokio::test]
async fn every_acknowledged_write_survives_repeated_kills_of_serve() {
    let mut store = Router::serve(TINY_MEMORY).await;
    let mut kept = Vec::new();
    for round in 0..4 {
        let writes = write_until(&store, round, || store.service.signal(Signal::KILL)).await;
        store.service.ended().await;
        store.restart().await;
        check_recovery(&store, writes, &mut kept).await;
    }
}

struct Write {
    id: String,
    triples: Vec<Triple>,
    acknowledged: Option<TxId>,
}

/// Writes from several clients at once, and calls `crash` while the others are in mid-write.
async fn write_until(store: &Router, round: usize, crash: impl Fn()) -> Vec<Write> {
    const WRITES_BEFORE_CRASH: usize = 60;
    let writes = RefCell::new(Vec::new());
    let writer = async |writer: usize| {
        let mut rpc = store.rpc();
        for number in 0..10 * WRITES_BEFORE_CRASH {
            let id = format!("write-{round}-{writer}-{number}");
            let triples = numbered(&id, 0..100);
            let answer = rpc.transact(with_deadline(write_request(&id, &triples), 30)).await;
            let mut writes = writes.borrow_mut();
            assert!(answer.is_ok() || writes.len() >= WRITES_BEFORE_CRASH, "{answer:?}");
            let acknowledged = answer.ok().map(|answer| TxId(answer.get_ref().tx));
            writes.push(Write { id, triples, acknowledged });
            if writes.len() == WRITES_BEFORE_CRASH {
                crash();
            }
            if acknowledged.is_none() {
                break;
            }
        }
    };
    join_all((0..4).map(writer)).await;
    writes.into_inner()
}

/// `kept` holds the changes of earlier rounds, and gains those of this one.
async fn check_recovery(store: &Router, writes: Vec<Write>, kept: &mut Vec<(TxId, Change)>) {
    let client = store.client();
    for Write { id, triples, acknowledged } in writes {
        let tx = match acknowledged {
            Some(tx) => tx,
            None => {
                let found = find(&client, &format!("? {id} ?")).await.len();
                assert!(
                    found == 0 || found == triples.len(),
                    "{found} triples of {id} are visible"
                );
                let retry = store.rpc().transact(write_request(&id, &triples)).await;
                TxId(retry.unwrap().get_ref().tx)
            }
        };
        kept.extend(asserted(tx, &triples));
    }
    assert_same(&export(&client).await, kept.iter().map(|(_, change)| &change.triple), "the store");
    assert_same(&flatten(&client.log().all().await.unwrap()), &*kept, "the log");
}
