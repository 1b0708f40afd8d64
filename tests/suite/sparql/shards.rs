//! What a query asks of the shards, and what happens when one stops answering.

use std::process::Stdio;

use futures::future::join_all;
use tercet_proto::internal::{ScanRequest, ScanTask};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::formats::objects;
use super::*;
use crate::harness::{Call, Fleet, Output, Shape, add, eventually, form, soon, triple};

const PEOPLE: usize = 20_000;

/// Node 2 has shard 0, and node 1 the catalog and shard 1. Person `n` has the name `n`.
async fn found_with_names() -> Fleet {
    let fleet = Fleet::found_behind_proxies(Shape { nodes: 2, shards: 2, replicas: 1 }, &[]).await;
    state(&fleet, (0..PEOPLE).map(|n| format!("<urn:x:p{n}> <urn:x:name> \"{n}\""))).await;
    fleet
}

async fn state(fleet: &Fleet, facts: impl Iterator<Item = String>) {
    add(&fleet.router.client(), &facts.map(|fact| triple(&fact)).collect::<Vec<_>>()).await;
}

/// The patterns whose triples a call asks for.
fn reads(call: &Call) -> Vec<ScanTask> {
    let request = matches!(&*call.method, "Scan" | "Glance").then(|| call.message::<ScanRequest>());
    request.filter(|request| !request.count).map_or(Vec::new(), |request| request.tasks)
}

fn is_stream_of_shard_0(call: &Call) -> bool {
    call.method == "Scan" && reads(call).iter().any(|task| task.vantage.unwrap().shard == 0)
}

#[tokio::test]
async fn a_selective_join_makes_few_calls_and_scans_no_predicate() {
    let fleet = found_with_names().await;
    let knows = |n| format!("<urn:x:p{n}> <urn:x:knows> <urn:x:p{}>", n ^ 1);
    state(&fleet, (0..PEOPLE).map(knows)).await;
    state(&fleet, (0..150).map(|n| format!("<urn:x:p{}> <urn:x:in> <urn:x:club>", 2 * n))).await;
    let names: String = (0..150).map(|n| format!("'{n}' ")).collect();

    let mut calls = fleet.proxies.tap(|call| matches!(&*call.method, "Scan" | "Glance"));
    // Where order is free, the selective pattern is written last.
    for (pattern, matches) in [
        ("?p :name ?name; :knows ?q; :in :club", 150),
        ("?r :name ?name . ?q :knows ?r . ?p :knows ?q . ?p :in :club", 150),
        ("?q :knows ?p . ?p :in :club", 150),
        ("?p ?any ?o . ?p :in :club", 450),
        ("?p :in :club OPTIONAL { ?p :knows ?q . ?q :name ?name }", 150),
        ("?p :in :club FILTER EXISTS { ?p :knows ?q }", 150),
        ("?p :in :club FILTER NOT EXISTS { ?p :knows ?q }", 0),
        ("?p :in :club MINUS { ?p :knows ?q }", 0),
        ("?p :in :club { ?p :name ?o } UNION { ?p :knows ?o }", 300),
        ("?p :knows+ ?q . ?p :in :club", 300),
        (":club ^:in/:knows/:name ?name", 150),
        (&format!("?p :knows ?q; :name ?name VALUES ?name {{ {names} }}"), 150),
    ] {
        let rows = select(&fleet.router, &format!("SELECT * {{ {pattern} }}")).await;
        assert_eq!(rows.len(), matches, "{pattern}");
        let calls = calls.seen();
        assert!((1..=24).contains(&calls.len()), "{pattern}: {} calls", calls.len());
        let is_scan = |task: &ScanTask| {
            let keys = task.pattern.as_ref().unwrap();
            keys.subject.is_empty() && keys.object.is_empty()
        };
        assert!(!calls.iter().flat_map(reads).any(|task| is_scan(&task)), "{pattern}: a scan");
    }

    let mut streams = fleet.proxies.trap(is_stream_of_shard_0);
    let held = tokio::select! {
        reply = try_query(&fleet.router, "SELECT (MAX(?o) AS ?m) { ?s :name ?o }") => panic!("{reply:?}"),
        held = streams.next() => held,
    };
    let is_cancelled = async || held.is_abandoned().then_some(()).ok_or("it still waits");
    eventually("the router gives up the read of a client that left", is_cancelled).await;
}

#[tokio::test]
async fn an_answer_that_loses_a_shard_never_looks_complete() {
    let mut fleet = found_with_names().await;
    let streams = fleet.proxies.trap(is_stream_of_shard_0);
    let select = prefixed("SELECT ?o ?s { ?s :name ?o }");
    let construct = prefixed("CONSTRUCT { ?s <http://example.org/name> ?o } WHERE { ?s :name ?o }");
    let formats = TABLE_FORMATS.map(|f| (&select, f.1)).into_iter();
    let formats: Vec<_> = formats.chain(GRAPH_FORMATS.map(|f| (&construct, f.1))).collect();

    // Each answer begins with the other shard's rows. The limit ends the wait for a replica.
    let store = &fleet.router;
    let mut responses = Vec::new();
    for (query, accept) in &formats {
        let headers = [QUERY, ("accept", accept)];
        let response =
            store.begin_request("POST /sparql?timeout=4", &headers, query).await.unwrap();
        assert_eq!(response.status(), 200, "{accept}");
        responses.push(response);
    }
    let mut shell = store.command(&["sparql", "--timeout", "4s", "--format", "csv", &select]);
    let mut shell = shell.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    soon("the command prints", shell.stdout.as_mut().unwrap().read_u8()).await.unwrap();
    // HTTP/1.0 has no chunks, so a connection that merely closes ends a body well.
    let mut old = TcpStream::connect(&store.http).await.unwrap();
    let fields = form(&[("query", &select), ("timeout", "4")]);
    let request = format!("GET /sparql?{fields} HTTP/1.0\r\nAccept: {TSV}\r\n\r\n");
    old.write_all(request.as_bytes()).await.unwrap();
    soon("the response begins", old.peek(&mut [0])).await.unwrap();

    fleet.node(2).kill().await;
    drop(streams);
    let mut text = String::new();
    let (replies, shell, old) = tokio::join!(
        join_all(responses.into_iter().map(HttpReply::read)),
        soon("the command ends", shell.wait_with_output()),
        soon("the connection ends", old.read_to_string(&mut text)),
    );
    for ((_, accept), reply) in formats.iter().zip(replies) {
        assert!(reply.is_err(), "the response in {accept} ended well");
    }
    let shell = Output::from(shell.unwrap());
    assert!(!shell.status.success() && shell.stderr.contains("error"), "{}", shell.stderr);
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    assert!(head.contains(" 200 "), "{head}");
    assert!(old.is_err() || objects(TSV, body).is_err(), "HTTP/1.0 ended well");

    let count = prefixed("SELECT (COUNT(*) AS ?n) { ?s :name ?o }");
    let reply = fleet.router.request("POST /sparql?timeout=0.5", &[QUERY], count).await;
    assert!([503, 504].contains(&reply.status), "{reply:?}");
}
