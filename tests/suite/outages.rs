//! With nodes down, a call gives its whole answer or says what is missing.

use std::cell::Cell;

use rustix::process::Signal;
use tercet_client::{ReplicaState, Snapshot, Transaction, Triple, TxId};
use tercet_proto::v1;

use crate::harness::*;

#[tokio::test]
async fn a_stream_goes_on_from_another_replica_when_its_own_dies() {
    let mut cluster = Cluster::up(&["--nodes", "3", "--shards", "2"]).await;
    // Far more than the buffers between a shard and a reader that has paused.
    let triples = bulky("large", 0..8_000, 4_096);
    for chunk in triples.chunks(1_000) {
        add(&cluster.client, chunk).await;
    }
    cluster.settled().await;

    let mut rpc = cluster.router.rpc();
    let request = v1::QueryRequest { packed: true, ..query_request("? large ?") };
    let mut call = rpc.query(request).await.unwrap();
    let mut found = Vec::new();
    while found.is_empty() {
        found = unpacked(call.get_mut().message().await.unwrap().unwrap().triples);
    }
    let sweep = Transaction::new().retract_all(&triples[7_900..]).assert(&triple("too large late"));
    cluster.client.transact(sweep).await.unwrap();

    // Whichever nodes the stream is reading from, they die.
    cluster.kill(&[1, 2]).await;
    cluster.restart(&[1, 2]).await;
    cluster.kill(&[3]).await;
    found.extend(drain(Ok(call)).await.unwrap().into_iter().flat_map(|r| unpacked(r.triples)));
    assert_same(&found, &triples, "the stream");
}

#[tokio::test]
async fn a_router_works_around_a_frozen_leader_and_never_reads_its_old_state() {
    let mut cluster = Cluster::up(&[]).await;
    let second = cluster.add_router().await;
    let mut all = numbered("before", 0..100);
    add(&second.client(), &all).await;

    let leader = cluster.catalog_leader().await;
    cluster.node(leader).signal(Signal::STOP);
    let during = numbered("during", 0..100);
    cluster.router.rpc().transact(with_deadline(write_request("", &during), 30)).await.unwrap();
    all.extend(during);
    assert_same(&export(&cluster.client).await, &all, "the store");

    // The second router and the thawed node both still take that node for the leader.
    cluster.node(leader).signal(Signal::CONT);
    assert_same(&export(&second.client()).await, &all, "the store after the thaw");
}

#[tokio::test]
async fn a_write_to_a_shard_without_a_quorum_fails_by_its_deadline_and_names_the_shard() {
    let mut cluster = Cluster::up(&[]).await;
    let (working, broken) = cluster.kill_two([3, 4]).await;
    cluster.catalog_leader().await;
    let triples = numbered("p", 0..200);
    let (refused, accepted) = (
        held_by(&cluster.ring, &[broken[0], working[0]], &triples),
        held_by(&cluster.ring, &working[1..], &triples),
    );

    // Only the router's own answer names the shard, so it came before the client's timer fired.
    let call = cluster.router.rpc().transact(with_deadline(write_request("", &refused), 3)).await;
    let status = assert_fails(call, NO_ANSWER, &format!("shard {}", broken[0]));
    assert_eq!(outcome(&status), Some("not-committed"));
    assert_eq!(cluster.router.get("/ready").await.unwrap().0, 503);
    assert_eq!(cluster.router.get("/health").await.unwrap().0, 200);

    add(&cluster.client, &accepted).await;
    cluster.restart(&[3, 4]).await;
    assert_same(&export(&cluster.client).await, &accepted, "the store");
}

#[tokio::test]
async fn without_the_catalogs_quorum_strict_calls_fail_and_say_what_may_have_happened() {
    let mut cluster = Cluster::up(&[]).await;
    add(&cluster.client, &numbered("p", 0..100)).await;
    // The leader survives, and must not act alone.
    let leader = cluster.catalog_leader().await;
    let followers = [leader % 3 + 1, (leader + 1) % 3 + 1];
    let (working, _) = cluster.kill_two(followers).await;
    let doubtful = held_by(&cluster.ring, &working, &numbered("doubtful", 0..100));

    let (mut writer, mut reader) = (cluster.router.rpc(), cluster.router.rpc());
    let request = write_request("doubtful", &doubtful);
    let (write, read) = tokio::join!(
        writer.transact(with_deadline(request.clone(), 5)),
        reader.query(with_deadline(query_request("? p ?"), 3)),
    );
    assert_fails(drain(read).await, NO_ANSWER, "catalog");
    let status = assert_fails(write, NO_ANSWER, "catalog");

    let report = cluster.status().await;
    assert_eq!((report.tx, report.catalog.leader), (TxId(1), None));
    for node in &report.nodes {
        assert_eq!(node.up, !followers.contains(&node.id), "{node:?}");
    }
    for replica in report.shards.iter().flat_map(|shard| &shard.replicas) {
        assert_eq!(replica.state == ReplicaState::Down, followers.contains(&replica.node));
    }

    cluster.restart(&followers).await;
    let found = find(&cluster.client, "? doubtful ?").await;
    match outcome(&status) {
        Some("not-committed") => assert_eq!(found, []),
        Some("unknown") => assert!([0, doubtful.len()].contains(&found.len())),
        other => panic!("the outcome is {other:?}"),
    }
    assert_eq!(writer.transact(request).await.unwrap().get_ref().tx, 2);
    assert_same(&find(&cluster.client, "? doubtful ?").await, &doubtful, "the retried write");
}

#[tokio::test]
async fn a_partial_answer_needs_an_opt_in_and_names_the_missing_shards() {
    let mut cluster = Cluster::up(&["--nodes", "3", "--shards", "6", "--replicas", "1"]).await;
    let triples = numbered("p", 0..300);
    add(&cluster.client, &triples).await;
    let lost = cluster.shards_on(&[3]).await;
    let left: Vec<_> = (0..6).filter(|shard| !lost.contains(shard)).collect();
    let reachable = held_by(&cluster.ring, &left, &triples);
    cluster.kill(&[3]).await;

    let (mut querier, mut exporter) = (cluster.router.rpc(), cluster.router.rpc());
    let query = cluster.client.query(&pattern("? p ?")).allow_partial();
    let (whole, export, partial, count) = tokio::join!(
        async { drain(querier.query(with_deadline(query_request("? p ?"), 3)).await).await },
        async {
            drain(exporter.export(with_deadline(v1::ExportRequest::default(), 3)).await).await
        },
        query.clone().all(),
        query.clone().count(),
    );
    for status in [assert_fails(whole, NO_ANSWER, ""), assert_fails(export, NO_ANSWER, "")] {
        let names = |shard| status.message().contains(&format!("shard {shard}"));
        assert!(lost.iter().any(names), "{status:?}");
    }
    let (partial, count) = (partial.unwrap(), count.unwrap());
    assert_same(&partial.triples, &reachable, "the partial answer");
    assert_same(&partial.missing_shards, &lost, "its missing shards");
    assert_eq!(count.count, reachable.len() as u64);
    assert_same(&count.missing_shards, &lost, "the count's missing shards");

    // A key lives in one shard, and needs no other.
    let key = masked(&reachable[0], [true, true, false]);
    assert_eq!(cluster.client.query(&key).all().await.unwrap().triples, reachable[..1]);
}

/// What every subject's one value is after a transaction. The subjects cover all shards.
fn generation(tx: u64) -> Vec<Triple> {
    (0..64).map(|n| triple(&format!("subject{n} generation {tx}"))).collect()
}

#[tokio::test]
async fn stale_reads_need_no_quorum_and_see_one_transaction() {
    let mut cluster = Cluster::up(&[]).await;
    let client = cluster.client.clone();
    let acknowledged = Cell::new(add(&client, &generation(1)).await);
    cluster.settled().await;
    let read = async |at| {
        let answer = client.export().at(at).all().await.unwrap();
        assert_same(&answer.triples, &generation(answer.tx.0), &format!("{at:?}"));
        answer.tx
    };

    let write = async {
        for tx in 2..10_000 {
            let next = Transaction::new().retract_all(&generation(tx - 1));
            let commit = client.transact(next.assert_all(&generation(tx))).await.unwrap();
            acknowledged.set(commit.tx);
        }
    };
    let read_then_kill = async {
        while acknowledged.get() < TxId(20) {
            let known = acknowledged.get();
            assert!(read(Snapshot::AtLeast(known)).await >= known);
            assert!(read(Snapshot::Stale).await >= TxId(1));
        }
        cluster.kill(&[1, 2]).await;
    };
    tokio::select! {
        () = write => panic!("the reader never finished"),
        () = read_then_kill => {}
    }

    let stale = read(Snapshot::Stale).await;
    assert!(stale >= TxId(1));
    assert_eq!(read(Snapshot::AsOf(TxId(1))).await, TxId(1));
    assert!(read(Snapshot::AtLeast(stale)).await >= stale);
}
