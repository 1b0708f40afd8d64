//! SIGTERM ends every kind of process cleanly, whatever its clients are doing.

use rustix::process::Signal;
use tercet_proto::v1;
use tonic::Code;

use crate::harness::*;

#[tokio::test]
async fn serve_stops_on_sigterm_and_tells_its_watchers() {
    let mut store = Router::serve(&[]).await;
    let triples = numbered("p", 0..1_000);
    add(&store.client(), &triples).await;
    let watch = store.rpc().watch(v1::WatchRequest::default()).await;

    let ((), ending) = tokio::join!(store.service.terminate(), drain(watch));
    assert_fails(ending, &[Code::Unavailable], "");
    assert!(!store.service.log().contains("ERROR"), "{}", store.service.log());

    store.restart().await;
    assert_same(&export(&store.client()).await, &triples, "the store");
}

#[tokio::test]
async fn serve_stops_on_sigterm_though_a_reader_has_stalled() {
    let mut store = Router::serve(&[]).await;
    add(&store.client(), &bulky("p", 0..1_000, 4_096)).await;
    let stalled = store.rpc().export(v1::ExportRequest::default()).await;
    store.service.terminate().await;
    drain(stalled).await.map(drop).expect_err("a stream that was cut short must not end with OK");
}

#[tokio::test]
async fn a_node_and_a_router_stop_on_sigterm_with_or_without_their_peers() {
    let mut cluster = Cluster::up(&["--nodes", "3", "--shards", "2"]).await;
    let mut router = cluster.add_router().await;
    let triples = numbered("p", 0..100);
    add(&router.client(), &triples).await;

    // Only a process's parent learns how it exited, so the harness starts these itself.
    cluster.kill(&[1, 2, 3]).await;
    cluster.restart(&[1, 2, 3]).await;
    for node in cluster.nodes.values_mut() {
        node.terminate().await;
    }
    router.service.terminate().await;

    cluster.restart(&[1, 2, 3]).await;
    assert_same(&export(&cluster.client).await, &triples, "the store");
}

#[tokio::test]
async fn cluster_up_takes_its_members_with_it_on_sigterm_and_on_ctrl_c() {
    let sandbox = Sandbox::new().await;
    for (expected, signal) in [(1, Signal::TERM), (2, Signal::INT)] {
        let mut cluster = Cluster::up_in(&sandbox, "data", &[]).await;
        assert_eq!(add(&cluster.client, &numbered("p", 0..100)).await.0, expected);
        cluster.supervisor.signal(signal);
        assert!(cluster.supervisor.ended().await.unwrap().success());
        for member in cluster.nodes.values_mut().chain([&mut cluster.router.service]) {
            member.ended().await;
        }
    }
}
