//! Metrics follow what really happens, and the alerts, the dashboard and the manual name real ones.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use futures::stream;
use http::uri::PathAndQuery;
use tercet_model::{NodeId, Triple};
use tercet_proto::internal::CondemnRequest;
use tercet_proto::v1::pipeline_client::PipelineClient;
use tercet_proto::v1::pipeline_request::Call;
use tercet_proto::{link, v1};
use tower::ServiceExt;

use super::page::{Page, get};
use crate::harness::*;

fn names_in(path: &str) -> BTreeSet<String> {
    let text = fs::read_to_string(repository().join(path)).unwrap();
    // What follows RUST_LOG= is a module.
    let text = text.replace("RUST_LOG=tercet_", "");
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let names = words.filter(|word| word.starts_with("tercet_") || word.starts_with("process_"));
    names.map(String::from).collect()
}

/// The nodes' HTTP addresses, as `cluster.json` lists them.
fn listed(cluster: &Cluster) -> BTreeMap<NodeId, String> {
    let json = fs::read(cluster.sandbox.path("data/cluster.json")).unwrap();
    let members: Vec<serde_json::Value> = serde_json::from_slice(&json).unwrap();
    let nodes = members.iter().filter(|member| member["role"] == "node");
    nodes
        .map(|node| (node["id"].as_u64().unwrap(), node["http"].as_str().unwrap().into()))
        .collect()
}

async fn assert_names_are_real(addresses: impl Iterator<Item = &String>) {
    let mut text = String::new();
    for address in addresses {
        text += &Page::of(address).await.0;
    }
    let page = Page(text);
    let series: BTreeSet<_> = page.samples().map(|(name, ..)| name).collect();
    for file in ["ops/monitoring/alerts.yml", "ops/monitoring/dashboard.json"] {
        let names = names_in(file);
        assert!(names.len() > 10, "{file} names only {names:?}");
        let missing: Vec<_> = names.iter().filter(|name| !series.contains(name.as_str())).collect();
        assert!(missing.is_empty(), "{file} names metrics that do not exist: {missing:?}");
    }
    let documented = names_in("docs/monitoring.md");
    assert_eq!(page.families(), documented.iter().map(String::as_str).collect());
}

#[tokio::test]
async fn a_clusters_metrics_exist_and_follow_a_death_an_election_and_a_rebuild() {
    let options = ["--nodes=3", "--shards=2", "--buffer-mb=1"];
    let mut cluster = Cluster::up(&options).await;
    let (nodes, router) = (listed(&cluster), cluster.router.http.clone());
    add(&cluster.client, &numbered("p", 0..500)).await;
    assert_names_are_real(nodes.values().chain([&router])).await;
    for address in nodes.values() {
        Page::until(address, "tercet_replica_triples", |triples| triples == 500.0).await;
        assert!(get(address, "/health").await.ends_with("\r\n\r\nok"));
        assert!(get(address, "/ready").await.ends_with("\r\n\r\nready"));
        assert!(get(address, "/metrics/prometheus").await.contains("tercet_raft_term"));
        let page = Page::of(address).await;
        let figure = |name| page.sum(name).unwrap();
        assert!(figure("tercet_wal_written_bytes_total") > 500.0);
        assert!(figure("tercet_wal_fsync_duration_seconds_count") > 0.0);
        assert!(figure("tercet_data_bytes") > figure("tercet_wal_bytes"));
        assert!(figure("process_resident_memory_bytes") > 1e6);
    }

    let dead = cluster.catalog_leader().await;
    let mut won = BTreeMap::new();
    for id in cluster.others(dead) {
        won.insert(id, Page::of(&nodes[&id]).await.sum("tercet_raft_elections_won_total").unwrap());
    }
    cluster.kill(&[dead]).await;
    add(&cluster.client, &numbered("q", 0..500)).await;
    let leader = cluster.catalog_leader().await;
    let lag = format!("tercet_raft_follower_lag_entries group=catalog follower={dead}");
    Page::until(&router, "tercet_cluster_nodes_up", |up| up == 2.0).await;
    Page::until(&nodes[&leader], "tercet_raft_leader group=catalog", |leads| leads == 1.0).await;
    Page::until(&nodes[&leader], "tercet_raft_elections_won_total", |now| now > won[&leader]).await;
    Page::until(&nodes[&leader], &lag, |entries| entries > 0.0).await;

    // It comes back on the same port.
    cluster.restart(&[dead]).await;
    Page::until(&nodes[&dead], "tercet_replica_triples", |triples| triples == 1000.0).await;
    eventually("the follower has caught up", async || {
        let lag = lag.replace(&format!(" follower={dead}"), "");
        let entries = Page::of(&nodes[&cluster.catalog_leader().await]).await.sum(&lag);
        entries.filter(|&entries| entries == 0.0).ok_or(entries)
    })
    .await;

    let node = link::remote(cluster.node(dead).option("--listen").unwrap()).unwrap();
    let identity = link::hello(node.clone()).await.unwrap().identity.unwrap();
    let mut node = link::client(link::addressed(node, identity.genesis.unwrap().cluster_id, dead));
    node.condemn(CondemnRequest { group: 0, reason: "a test's verdict".into() }).await.unwrap();
    Page::until(&nodes[&dead], "tercet_replica_rebuilds_total", |rebuilds| rebuilds == 1.0).await;
    Page::until(&nodes[&dead], "tercet_replica_triples", |triples| triples == 1000.0).await;
    Page::until(&nodes[&dead], "tercet_quarantine_bytes", |bytes| bytes == 0.0).await;
    let log = cluster.node(dead).log();
    assert_eq!(log.matches("a test's verdict").count(), 1, "a failure is logged once:\n{log}");

    cluster.kill(&cluster.others(dead)).await;
    Page::until(&router, "tercet_cluster_leaderless_groups", |groups| groups == 3.0).await;
    Page::until(&router, "tercet_router_ready", |is_ready| is_ready == 0.0).await;
    cluster.router.rpc().query(with_deadline(query_request("? p ?"), 1)).await.unwrap_err();
    Page::until(&router, "tercet_request_failures_total door=grpc", |failed| failed > 0.0).await;
}

/// One lookup, one insert and one bad message, with pyzmq.
const ZEROMQ_CLIENT: &str = "
import sys, zmq, cidstore
client = cidstore.Client(zmq.REQ, sys.argv[1])
assert client.ask(op_code='INSERT', **cidstore.entry(1, 2)) == cidstore.OK
assert client.values(1) == [cidstore.cid(2)]
assert client.ask(op_code='UNHEARD_OF')['error_code'] == 400
";

#[tokio::test]
async fn every_door_counts_its_requests_and_no_client_adds_a_label() {
    let mut store = Router::serve(&["--zmq=127.0.0.1:0", "--max-watchers=1"]).await;
    let (http, mut rpc) = (store.http.clone(), store.rpc());
    rpc.transact(write_request("", &numbered("p", 0..3000))).await.unwrap();
    drain(rpc.query(query_request("? p ?")).await).await.unwrap();
    drain(rpc.query(query_request("? ? ?")).await).await.unwrap_err();
    let calls =
        [Call::Query(query_request("a b ?").into()), Call::Query(query_request("? ? ?").into())];
    let calls = calls.into_iter().zip(1..).map(|(call, id)| v1::PipelineRequest {
        id,
        timeout: None,
        call: Some(call),
    });
    drain(PipelineClient::new(store.channel()).open(stream::iter(calls)).await).await.unwrap();
    // This fails in the stream's trailers, after its headers have said nothing.
    let bad = v1::Triples { plain: vec![v1::Triple::default()], ..Default::default() };
    let bad = v1::LoadRequest { triples: Some(bad), ..Default::default() };
    drain(rpc.load(stream::iter([bad])).await).await.unwrap_err();
    let batch = numbered("p", 0..10).iter().map(Triple::as_ref).collect();
    store.client().load(stream::iter([batch])).finish().await.unwrap();

    let watch = rpc.watch(v1::WatchRequest::default()).await.unwrap();
    rpc.watch(v1::WatchRequest::default()).await.unwrap_err();
    Page::until(&http, "tercet_requests_running method=Tercet/Watch", |open| open == 1.0).await;
    drop(watch);
    Page::until(&http, "tercet_requests_running method=Tercet/Watch", |open| open == 0.0).await;

    // The answer is long enough to be streamed.
    let long = "SELECT * { ?s ?p ?o . VALUES ?n { 1 2 3 4 5 6 7 8 9 } }";
    assert!(store.sparql(long, "text/csv").await.with_status(200).len() > 500_000);
    store.sparql("SELECT nonsense", "text/csv").await.with_status(400);
    for number in 0..20 {
        store
            .request(&format!("INVENTED{number} /invented{number}"), &[], "")
            .await
            .with_status(404);
        let path = PathAndQuery::try_from(format!("/tercet.v1.Tercet/Invented{number}")).unwrap();
        let request = http::Request::post(path).header("content-type", "application/grpc");
        store.channel().oneshot(request.body(tonic::body::Body::empty()).unwrap()).await.unwrap();
    }
    let log = store.service.log();
    let zeromq = log.split_once("request/reply is on ").unwrap().1.split_whitespace().next();
    let mut client = store.sandbox.command(python());
    client.env("PYTHONPATH", repository().join("tests/python"));
    run(client.args(["-B", "-c", ZEROMQ_CLIENT, zeromq.unwrap()])).await.succeeded();

    let page = Page::of(&http).await;
    for (labels, count) in [
        ("door=grpc method=Tercet/Transact code=OK", 1),
        ("door=grpc method=Tercet/Query code=OK", 1),
        ("door=grpc method=Tercet/Query code=INVALID_ARGUMENT", 1),
        ("door=grpc method=Tercet/Load code=OK", 1),
        ("door=grpc method=Tercet/Load code=INVALID_ARGUMENT", 1),
        ("door=grpc method=Tercet/Watch code=CANCELLED", 1),
        ("door=grpc method=Tercet/Watch code=RESOURCE_EXHAUSTED", 1),
        ("door=grpc method=other code=UNIMPLEMENTED", 20),
        ("door=pipeline method=Tercet/Query code=OK", 1),
        ("door=pipeline method=Tercet/Query code=INVALID_ARGUMENT", 1),
        ("door=http method=/sparql code=200", 1),
        ("door=http method=/sparql code=400", 1),
        ("door=http method=other code=404", 20),
        ("door=zeromq method=read code=OK", 1),
        ("door=zeromq method=write code=OK", 1),
        ("door=zeromq method=other code=INVALID_ARGUMENT", 1),
    ] {
        let counted = page.sum(&format!("tercet_requests_total {labels}"));
        assert_eq!(counted, Some(count.into()), "{labels}\n{}", page.0);
    }
    assert!(!page.0.to_lowercase().contains("invented"), "{}", page.0);
    for (selection, sum) in [
        ("tercet_overload_refusals_total door=grpc", Some(1.0)),
        ("tercet_request_failures_total door=grpc", Some(0.0)),
        ("tercet_request_failures_total door=http", Some(0.0)),
        ("tercet_request_duration_seconds_count method=Tercet/Query", Some(4.0)),
        ("tercet_request_duration_seconds_count method=Tercet/Watch", None),
        ("tercet_long_request_duration_seconds_count method=Tercet/Watch", Some(2.0)),
        ("tercet_replica_triples", Some(3000.0)),
    ] {
        assert_eq!(page.sum(selection), sum, "{selection}");
    }

    // After a restart the triples are on disk, where the first read misses and the second hits.
    store.service.terminate().await;
    store.restart().await;
    let mut lookups = Vec::new();
    for _ in 0..2 {
        assert_eq!(find(&store.client(), "? p ?").await.len(), 3000);
        let page = Page::of(&http).await;
        lookups
            .push(["hits", "misses"].map(|kind| page.sum(&format!("tercet_cache_{kind}_total"))));
    }
    assert!(lookups[0][1] > Some(0.0) && lookups[1][0] > lookups[0][0], "{lookups:?}");
}
