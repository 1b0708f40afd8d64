//! A watch has no gap and no repeat, whatever dies and however slowly it is read.

use tercet_client::{Change, Client, Pattern, TxId};
use tercet_proto::v1::{self, watch_request::Start};
use tonic::Streaming;

use crate::harness::*;

/// Commits transactions that each touch many shards, and returns their changes under `watched`.
async fn write_some(client: &Client, numbers: std::ops::Range<usize>) -> Vec<(TxId, Change)> {
    let mut changes = Vec::new();
    for n in numbers {
        let watched = numbered("watched", n * 20..(n + 1) * 20);
        let tx = add(client, &[watched.clone(), numbered("ignored", n..n + 1)].concat()).await;
        changes.extend(asserted(tx, &watched));
    }
    changes
}

async fn open(router: &Router, start: Option<Start>) -> Streaming<v1::WatchResponse> {
    let request = v1::WatchRequest { pattern: Some((&pattern("? watched ?")).into()), start };
    router.rpc().watch(request).await.unwrap().into_inner()
}

/// Adds one response's changes to `seen`, and returns the response without them.
async fn step(
    stream: &mut Streaming<v1::WatchResponse>,
    seen: &mut Vec<(TxId, Change)>,
) -> v1::WatchResponse {
    let mut response = soon("the watch goes on", stream.message()).await.unwrap().unwrap();
    for set in response.transactions.drain(..) {
        assert!(seen.last().is_none_or(|(previous, _)| previous.0 <= set.tx), "out of order");
        seen.extend(set.changes.into_iter().map(|c| (TxId(set.tx), c.try_into().unwrap())));
    }
    response
}

/// Reads one unbroken stream through the last of `expected`, and requires exactly those changes.
async fn finish(
    stream: &mut Streaming<v1::WatchResponse>,
    mut seen: Vec<(TxId, Change)>,
    expected: &[(TxId, Change)],
) {
    let (TxId(last), _) = expected.last().unwrap();
    let read = async { while step(stream, &mut seen).await.complete_tx < *last {} };
    soon("the watch has caught up", read).await;
    assert_same(&seen, expected, "the watch");
}

#[tokio::test]
async fn one_stream_outlives_the_death_of_leader_after_leader() {
    let mut cluster = Cluster::up(&[]).await;
    write_some(&cluster.client, 0..1).await;
    let (mut stream, mut seen) = (open(&cluster.router, None).await, Vec::new());
    assert_eq!(step(&mut stream, &mut seen).await.complete_tx, 1);

    let (client, mut expected) = (cluster.client.clone(), Vec::new());
    for round in 1..=3 {
        let status = cluster.settled().await;
        let leader = if round == 2 { status.shards[3].leader } else { status.catalog.leader };
        let victim = [leader.unwrap()];
        expected.extend(write_some(&client, round * 10..round * 10 + 5).await);
        let more = write_some(&client, round * 10 + 5..round * 10 + 10);
        expected.extend(tokio::join!(more, cluster.kill(&victim)).0);
        cluster.restart(&victim).await;
    }
    finish(&mut stream, seen, &expected).await;
}

#[tokio::test]
async fn a_cursor_resumes_on_another_router_even_inside_a_transaction() {
    let mut cluster = Cluster::up(&[]).await;
    let second = cluster.add_router().await;
    let large = numbered("watched", 1_000..21_000);
    let mut expected = write_some(&cluster.client, 0..3).await;
    expected.extend(asserted(add(&cluster.client, &large).await, &large));
    expected.extend(write_some(&cluster.client, 3..6).await);

    let (mut start, mut seen, mut resumed_inside) = (Start::FirstTx(1), Vec::new(), false);
    for router in [&cluster.router, &second].into_iter().cycle() {
        let mut stream = open(router, Some(start)).await;
        let before = seen.len();
        let mut response = step(&mut stream, &mut seen).await;
        assert_eq!(seen.len(), before, "a watch's first response has no changes");
        while seen.len() == before {
            response = step(&mut stream, &mut seen).await;
        }
        if seen.len() >= expected.len() {
            break;
        }
        resumed_inside |= seen.last().unwrap().0 == expected[seen.len()].0;
        start = Start::Cursor(response.cursor);
    }
    assert_same(&seen, &expected, "the watches together");
    assert!(resumed_inside, "the large transaction came in one piece");
}

#[tokio::test]
async fn the_client_carries_a_watch_over_its_routers_death() {
    let mut cluster = Cluster::up(&[]).await;
    let second = cluster.add_router().await;
    let endpoints = [cluster.router.endpoint(), second.endpoint()];
    let client = Client::builder().endpoints(endpoints).build().unwrap();
    let watched: Pattern = pattern("? watched ?");
    let mut watcher = client.watch(&watched).start().await.unwrap();

    let mut expected = write_some(&client, 0..5).await;
    let mut sets = watch_through(&mut watcher, TxId(2)).await;
    cluster.router.service.kill().await;
    expected.extend(write_some(&client, 5..10).await);
    sets.extend(watch_through(&mut watcher, TxId(10)).await);
    assert_same(&flatten(&sets), &expected, "the watch");
}

#[tokio::test]
async fn a_watcher_that_stops_reading_holds_up_nobody_and_misses_nothing() {
    let store = Router::serve(&[]).await;
    let client = store.client();
    let mut slow = open(&store, Some(Start::FirstTx(1))).await;
    let mut fast = open(&store, Some(Start::FirstTx(1))).await;

    // Far more than the buffers between the router and the slow watcher.
    let mut expected = Vec::new();
    for chunk in bulky("watched", 0..4_000, 4_096).chunks(100) {
        let tx = soon("a write commits", add(&client, chunk)).await;
        let changes = asserted(tx, chunk);
        finish(&mut fast, Vec::new(), &changes).await;
        expected.extend(changes);
    }
    finish(&mut slow, Vec::new(), &expected).await;
}
