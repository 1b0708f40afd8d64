//! A cluster changes shape under constant traffic, and no client can tell.

use tercet_proto::v1::StatusResponse;
use tercet_proto::v1::reshape_request::Change;

use super::model::{Model, Write, heap_spreads};
use super::traffic::{HEAP, Traffic};
use crate::harness::*;

#[tokio::test]
async fn clients_see_nothing_as_nodes_come_and_go_shards_are_added_and_a_key_spreads() {
    let shape = Shape { nodes: 3, shards: 4, replicas: 3 };
    let mut fleet = Fleet::found(shape, &["--spread-threshold", "500"]).await;
    // It hears of each change only from the nodes.
    let router = fleet.add_router("clients", 1).await;
    let model = Model::with_history(&router).await;
    let traffic = Traffic::new(&model, &router);

    let changes = async {
        assert_eq!([fleet.join(1).await, fleet.join(2).await], [4, 5]);
        assert_eq!(shards_held(&fleet.router.settled().await), [2, 2, 2, 3, 3]);
        traffic.flows().await;

        fleet.router.reshape(Change::Shards(6)).await.unwrap();
        assert_eq!(shards_held(&fleet.router.settled().await), [3, 3, 4, 4, 4]);
        traffic.flows().await;

        model.write(&router, Write::heaped(HEAP, 0..1_000)).await;
        heap_spreads(&fleet.router, HEAP).await;
        traffic.flows().await;

        fleet.router.reshape(Change::RemoveNode(1)).await.unwrap();
        fleet.remove(2).await;
        fleet.has_left(1).await;
    };
    traffic.during(changes).await;

    let status = model.check(&router).await;
    assert_eq!(placements(&status), vec![[3, 4, 5]; 7]);
    let leads_two = |status: &StatusResponse| {
        let led = |node| status.shards.iter().filter(|shard| shard.leader == Some(node)).count();
        [3, 4, 5].map(led) == [2; 3]
    };
    router.status_where("each node leads two shards", leads_two).await;
}

/// How many shards each node holds, from the least to the most.
fn shards_held(status: &StatusResponse) -> Vec<usize> {
    let shards = &placements(status)[1..];
    let held = |node| shards.iter().filter(|nodes| nodes.contains(&node)).count();
    let mut counts: Vec<_> = status.nodes.iter().map(|node| held(node.id)).collect();
    counts.sort();
    counts
}
