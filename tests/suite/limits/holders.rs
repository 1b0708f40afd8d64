//! What is idle or paused does not keep what it no longer needs, and nothing waits for itself.

use tercet_proto::v1::{self, watch_request::Start};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::cap::resident_mib;
use super::metric;
use crate::harness::*;

#[tokio::test]
async fn an_idle_watcher_keeps_nothing_of_a_large_change() {
    let store = Router::serve(&[]).await;
    let tx = add(&store.client(), &bulky("p", 0..1, 2 << 20)).await;
    let mut rpc = store.rpc();
    let mut watch = async || {
        let (pattern, start) = (query_request("? p ?").pattern, Some(Start::FirstTx(tx.0)));
        let mut watch = rpc.watch(v1::WatchRequest { pattern, start }).await.unwrap().into_inner();
        while watch.message().await.unwrap().unwrap().transactions.is_empty() {}
        watch
    };
    // The first few fill the allocator's pools.
    let (mut idle, mut before) = (Vec::new(), 0);
    for count in 1..=80 {
        idle.push(soon("the change arrives", watch()).await);
        if count == 20 {
            before = resident_mib(&store.service);
        }
    }
    let after = resident_mib(&store.service);
    println!("60 more idle watchers: from {before} to {after} MiB");
    assert!(after < before + 60, "a change of 2 MiB is kept for each: {before} to {after} MiB");
}

#[tokio::test]
async fn many_patterns_that_need_more_than_the_whole_budget_run_alone() {
    let store = Router::serve(&["--request-memory-mb", "4"]).await;
    add(&store.client(), &[triple("a p7 c")]).await;
    let patterns = (0..10_000).map(|n| (&pattern(&format!("? p{n} ?"))).into()).collect();
    let request = v1::QueryManyRequest { patterns, count: true, ..Default::default() };
    let responses = drain(store.rpc().query_many(request).await).await.unwrap();
    let matches = responses.iter().flat_map(|response| &response.matches);
    assert_eq!(matches.map(|it| (it.pattern, it.count)).collect::<Vec<_>>(), [(7, 1)]);
}

async fn assert_answers(socket: &mut TcpStream) {
    socket.write_all(b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n").await.unwrap();
    let mut response = Vec::new();
    while !response.ends_with(b"\r\n\r\nok") {
        response.push(soon("health answers", socket.read_u8()).await.unwrap());
    }
}

#[tokio::test]
async fn http_closes_a_paused_reader_and_a_slow_head_but_keeps_an_idle_connection() {
    let store = Router::serve(&["--max-requests", "2", "--query-timeout", "10s"]).await;
    let written = write_request("", &bulky("p", 0..100, 10_000));
    store.rpc().transact(written).await.unwrap();
    let sparql = [("content-type", "application/sparql-query")];

    let endless =
        "SELECT (COUNT(*) AS ?n) { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i . ?j ?k ?l . ?m ?o ?p }";
    store.request("POST /sparql?timeout=0.1", &sparql, endless).await.with_status(504);
    let failures = metric(&store, "tercet_request_failures_total door=http").await;
    assert_eq!(failures, 0, "a caller's own short deadline is not the store's failure");

    let mut idle = TcpStream::connect(&store.http).await.unwrap();
    assert_answers(&mut idle).await;
    let mut slow = TcpStream::connect(&store.http).await.unwrap();
    slow.write_all(b"GET /health HTTP/1.1\r\n").await.unwrap();

    let huge = "SELECT * { ?a ?b ?c . ?d ?e ?f }";
    let pause = async || store.begin_request("POST /sparql", &sparql, huge).await.unwrap();
    let paused = [pause().await, pause().await];
    assert!(paused.iter().all(|response| response.status() == 200));
    assert!(store.sparql("ASK {}", "*/*").await.with_status(503).contains("--max-requests"));
    eventually("a paused reader's place is given back", async || {
        let status = store.sparql("ASK {}", "*/*").await.status;
        if status == 200 { Ok(()) } else { Err(status) }
    })
    .await;
    drop(paused);

    soon("the slow head is cut off", slow.read_u8()).await.unwrap_err();
    // This one has been silent for longer.
    assert_answers(&mut idle).await;
}
