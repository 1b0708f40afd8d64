//! What is counted is refused once it is full, and served again once it is not.

use std::time::Duration;

use axum::body::Body;
use futures::future::{join_all, try_join_all};
use futures::{StreamExt, stream};
use tercet_client::Batch;
use tercet_proto::trailers;
use tercet_proto::v1::pipeline_client::PipelineClient;
use tercet_proto::v1::{self, pipeline_request::Call, pipeline_response::Outcome};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic::{Code, Status};

use super::sizes::{TRANSACT, call_raw, prefix};
use super::{assert_healthy, assert_overloaded, metric};
use crate::harness::*;

const RESTORE_PIECE: &str = "/tercet.v1.Backup/RestorePiece";

/// A call that states a message's length and sends none of it.
async fn stall(router: &Router, path: &str, length: usize) -> Status {
    let start = stream::iter([Ok::<_, Status>(prefix(length))]);
    call_raw(router, path, Body::from_stream(start.chain(stream::pending()))).await
}

/// The same over HTTP. It returns the response.
async fn stall_http(router: &Router) -> String {
    let (mut socket, mut response) =
        (TcpStream::connect(&router.http).await.unwrap(), String::new());
    let head = "POST /sparql HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nASK";
    socket.write_all(head.as_bytes()).await.unwrap();
    soon("the connection is closed", socket.read_to_string(&mut response)).await.unwrap();
    response
}

#[tokio::test]
async fn stalled_senders_hold_places_and_memory_only_until_they_are_cut_off() {
    let few = Router::serve(&["--max-requests", "3", "--max-watchers", "2"]).await;
    let command = [tercet(), "serve", "--data", "other", "--request-memory-mb", "4"];
    let tight = Router::start(&few.sandbox, "tight", &command).await;
    tokio::join!(run_out_of_places(&few), run_out_of_memory(&tight));
}

#[tokio::test]
async fn a_connection_past_the_limit_is_told_so_and_the_client_connects_again() {
    let store = Router::serve(&["--max-connections", "2"]).await;
    let mut held = vec![store.rpc(), store.rpc()];
    for rpc in &mut held {
        rpc.status(v1::StatusRequest {}).await.unwrap();
    }
    assert_overloaded(
        store.rpc().status(v1::StatusRequest {}).await,
        "2 connections (--max-connections)",
    );
    assert_eq!(metric(&store, "tercet_overload_refusals_total door=grpc").await, 1);
    let client = store.client();
    let refusal = client.with_timeout(Duration::from_secs(1)).status().await.unwrap_err();
    assert!(refusal.retry_after().is_some(), "{refusal:?}");
    drop(held);
    add(&client, &[triple("a b c")]).await;
}

async fn run_out_of_places(store: &Router) {
    let watch = async || {
        store
            .rpc()
            .watch(v1::WatchRequest { pattern: query_request("a ? ?").pattern, start: None })
            .await
    };
    let mut watches = vec![watch().await.unwrap(), watch().await.unwrap()];
    assert_overloaded(watch().await, "2 watchers (--max-watchers)");
    watches.pop();
    let (client, all) = (store.client(), pattern("a ? ?"));
    let _watcher = client.watch(&all).start().await.unwrap();

    let mut pieces: stream::FuturesUnordered<_> =
        (0..17).map(|_| stall(store, RESTORE_PIECE, 100)).collect();
    assert_overloaded(Err::<(), _>(pieces.next().await.unwrap()), "16 backup and restore calls");

    // Of four, one is refused, which shows that the others have every place.
    let mut stalled: stream::FuturesUnordered<_> =
        (0..4).map(|_| stall(store, TRANSACT, 100)).collect();
    let limit = "3 concurrent requests (--max-requests)";
    assert_overloaded(Err::<(), _>(stalled.next().await.unwrap()), limit);
    let write = || write_request("", &[triple("a b c")]);
    assert_overloaded(store.rpc().transact(write()).await, limit);
    let reply = store.sparql("ASK {}", "*/*").await;
    assert_eq!(
        (reply.header("retry-after"), reply.header("tercet-outcome")),
        ("1", "not-committed")
    );
    assert!(reply.with_status(503).contains(limit));
    let call =
        v1::PipelineRequest { id: 7, timeout: None, call: Some(Call::Transact(write().into())) };
    let answers =
        drain(PipelineClient::new(store.channel()).open(stream::iter([call])).await).await;
    let Some(Outcome::Failure(failure)) = answers.unwrap().remove(0).outcome else {
        panic!("it was served")
    };
    let refusal = Status::from(failure);
    assert!(refusal.message().contains(limit) && trailers::retry_after(&refusal).is_some());
    assert_healthy(store).await;
    assert_eq!(store.get("/ready").await.unwrap().0, 200);
    assert_eq!(store.get("/metrics").await.unwrap().0, 200);

    // The client waits as it is told, and gets through once the senders are cut off.
    let patient = client.with_timeout(Duration::from_secs(60));
    let written = [triple("a b d")];
    let (cut_off, _) = tokio::join!(stalled.collect::<Vec<_>>(), add(&patient, &written));
    for status in cut_off {
        assert_fails(Err::<(), _>(status), &[Code::DeadlineExceeded], "stopped arriving");
    }
    assert_eq!(export(&client).await, written);
}

async fn run_out_of_memory(store: &Router) {
    let mut stalled: stream::FuturesUnordered<_> =
        (0..2).map(|_| stall(store, TRANSACT, 3 << 20)).collect();
    let limit = "4 MiB for requests (--request-memory-mb)";
    assert_overloaded(Err::<(), _>(stalled.next().await.unwrap()), limit);
    let (client, large) = (store.client(), bulky("large", 0..10, 100_000));
    assert_overloaded(store.rpc().transact(write_request("", &large)).await, limit);
    assert_overloaded(Err::<(), _>(stall(store, RESTORE_PIECE, 1 << 20).await), limit);
    // Small requests have a reserve.
    store.rpc().transact(write_request("", &[triple("a b c")])).await.unwrap();

    // A load is not refused: it waits. This client does not retry.
    let load = async |batch| drain(store.rpc().load(stream::iter([batch])).await).await;
    // There is room to read this one, but not to decode it.
    let small = (0..4000).map(|n| triple(&format!("s{n} p o")).as_ref().into());
    let triples = Some(v1::Triples { plain: small.collect(), packed: None });
    let heavy = load(v1::LoadRequest { triples, ..Default::default() });
    let (cut_off, http, loaded, heavy) =
        tokio::join!(stalled.next(), stall_http(store), load(load_request("", &large)), heavy);
    assert_eq!(heavy.unwrap()[0].triples, 4000);
    assert_eq!(cut_off.unwrap().code(), Code::DeadlineExceeded);
    assert!(http.starts_with("HTTP/1.1 408") && http.contains("stopped arriving"), "{http}");
    assert_eq!(loaded.unwrap()[0].triples, 10);

    // Loads that together want far more than there is take turns, and a request that is larger than
    // the whole budget runs alone.
    let batch: Batch = large.iter().map(|triple| triple.as_ref()).collect();
    let loads =
        (0..8).map(async |_| client.load(stream::repeat(batch.clone()).take(3)).finish().await);
    assert!(try_join_all(loads).await.unwrap().iter().all(|loaded| loaded.batches == 3));
    add(&client, &bulky("huge", 0..5, 1 << 20)).await;
    assert_eq!(export(&client).await.len(), 4016);
}

#[tokio::test]
async fn paused_readers_are_bounded_and_each_that_is_served_gets_its_whole_answer() {
    let store = Router::serve(&["--answer-memory-mb", "240"]).await;
    let triples = bulky("p", 0..800, 10_000);
    add(&store.client(), &triples).await;
    // More than may read ahead, so that some go step by step, and more than there is memory for.
    let request = v1::ExportRequest { read: None, packed: true };
    let mut paused = Vec::new();
    let refusal = loop {
        assert!(paused.len() < 500, "no reader was refused");
        let mut export = store.rpc().export(request).await.unwrap().into_inner();
        match export.message().await {
            Ok(first) => paused.push((first.unwrap(), export)),
            Err(status) => break status,
        }
    };
    assert!(paused.len() > 70, "only {} readers were served", paused.len());
    assert_overloaded(Err::<(), _>(refusal), "240 MiB for unread answers (--answer-memory-mb)");
    add(&store.client(), &[triple("a b c")]).await;
    assert_eq!(find(&store.client(), "a b ?").await.len(), 1);

    // These two opened after the read-ahead was taken, and the first before.
    let chosen = [69, 68, 0].map(|index| paused.swap_remove(index));
    drop(paused);
    eventually("there is room again", async || drain(store.rpc().export(request).await).await)
        .await;
    let finish = async |(first, rest): (v1::ExportResponse, _)| {
        let rest = drain(Ok(tonic::Response::new(rest))).await.unwrap();
        let all: Vec<_> =
            [first].into_iter().chain(rest).flat_map(|it| unpacked(it.triples)).collect();
        assert_same(&all, &triples, "a paused export");
    };
    join_all(chosen.map(finish)).await;
}
