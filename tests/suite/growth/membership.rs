//! Nodes join, leave and are replaced, and the number of replicas changes.

use tercet_proto::topology::Group;
use tercet_proto::v1::StatusResponse;
use tercet_proto::v1::reshape_request::Change;
use tonic::Code;

use super::model::{Model, Write};
use super::traffic::Traffic;
use crate::harness::*;

const THREE: Shape = Shape { nodes: 3, shards: 2, replicas: 3 };
const REFUSED: &[Code] = &[Code::FailedPrecondition];

#[tokio::test]
async fn a_node_that_is_gone_for_good_is_replaced() {
    let mut fleet = Fleet::found(THREE, &[]).await;
    let model = Model::with_history(&fleet.router).await;
    fleet.node(1).kill().await;
    let new = fleet.join(2).await;
    let is_up = |status: &StatusResponse| status.nodes.last().unwrap().up;
    fleet.router.status_where("the new node is up", is_up).await;
    fleet.router.reshape(Change::RemoveNode(1)).await.unwrap();
    let status = model.check(&fleet.router).await;
    assert_eq!(placements(&status), [[2, 3, new]; 3]);
    assert_eq!(status.nodes.len(), 3);

    // The old node's folder must not bring it back.
    fleet.node(1).restart();
    fleet.has_left(1).await;

    // There is no quorum now without the new node.
    fleet.node(2).kill().await;
    model.write(&fleet.router, Write::scattered(300..400)).await;
    model.check_answers(&fleet.router).await;
}

#[tokio::test]
async fn the_number_of_replicas_goes_up_and_down_under_traffic() {
    let fleet = Fleet::found(Shape { nodes: 3, shards: 3, replicas: 1 }, &[]).await;
    let model = Model::with_history(&fleet.router).await;
    let changes = async {
        for replicas in [3, 1, 2] {
            fleet.router.reshape(Change::Replicas(replicas)).await.unwrap();
            let status = fleet.router.settled().await;
            assert_eq!(status.settings.unwrap().replicas, replicas);
            let counts: Vec<_> = placements(&status).iter().map(Vec::len).collect();
            assert_eq!(counts, [replicas as usize; 4]);
        }
    };
    Traffic::new(&model, &fleet.router).during(changes).await;
    model.check(&fleet.router).await;
}

#[tokio::test]
async fn a_router_follows_the_catalog_to_a_node_that_it_was_never_told_of() {
    let mut fleet = Fleet::found(Shape { nodes: 1, shards: 2, replicas: 1 }, &[]).await;
    let router = fleet.add_router("clients", 1).await;
    let model = Model::with_history(&router).await;
    let changes = async {
        let new = fleet.join(1).await;
        fleet.router.settled().await;
        fleet.remove(1).await;
        assert_eq!(fleet.leader(Group::Catalog).await, new);
    };
    Traffic::new(&model, &router).during(changes).await;
    assert_eq!(placements(&model.check(&router).await), [[2]; 3]);
}

#[tokio::test]
async fn a_change_that_cannot_be_met_is_refused_and_leaves_no_trace() {
    let mut fleet = Fleet::found(THREE, &[]).await;
    let before = fleet.topology().await;
    for (change, reason) in [
        (Change::RemoveNode(2), "3 replicas need 3 nodes"),
        (Change::RemoveNode(9), "there is no node 9"),
        (Change::Replicas(4), "4 replicas need 4 nodes"),
        (Change::Shards(1), "can only grow"),
        (Change::Shards(1_025), "up to 1024"),
    ] {
        assert_fails(fleet.router.reshape(change).await, REFUSED, reason);
    }
    for change in [Change::Replicas(0), Change::SpreadThreshold(0)] {
        assert_fails(fleet.router.reshape(change).await, &[Code::InvalidArgument], "at least 1");
    }
    assert_eq!(fleet.topology().await, before);

    // With one of three down, the loss of a second would leave no quorum.
    fleet.node(3).kill().await;
    assert_fails(fleet.router.reshape(Change::RemoveNode(2)).await, REFUSED, "1 would be up");
    assert_eq!(fleet.topology().await, before);
}

#[tokio::test]
async fn a_node_that_has_a_shards_only_copy_cannot_be_given_up_while_it_is_down() {
    let mut fleet = Fleet::found(Shape { nodes: 3, shards: 2, replicas: 1 }, &[]).await;
    let model = Model::with_history(&fleet.router).await;
    fleet.node(2).kill().await;
    let removal = fleet.router.reshape(Change::RemoveNode(2)).await;
    assert_fails(removal, REFUSED, "shard 0 has no quorum");

    fleet.node(2).restart();
    fleet.router.settled().await;
    fleet.remove(2).await;
    model.check(&fleet.router).await;
}

#[tokio::test]
async fn a_served_store_grows_into_a_cluster_that_outlives_it() {
    let mut store = Router::serve(&[]).await;
    let (sandbox, model) = (store.sandbox.clone(), Model::with_history(&store).await);
    let addresses = [(); 3].map(|()| sandbox.address());
    store.service.terminate().await;
    store.service.command.extend(["--listen".into(), addresses[0].clone()]);
    store.restart().await;

    let join = |id: usize| {
        let (name, listen) = (format!("node-{id}"), &addresses[id - 1]);
        let command = [tercet(), "node", "--data", &name, "--listen", listen];
        Service::start(&sandbox, &name, &[&command[..], &["--join", &addresses[0]]].concat())
    };
    let _nodes = [join(2), join(3)];
    let growth = async {
        let replicate = async || store.reshape(Change::Replicas(3)).await;
        eventually("three nodes are up", replicate).await;
        assert_eq!(placements(&store.settled().await), [[1, 2, 3]; 5]);
    };
    Traffic::new(&model, &store).during(growth).await;

    store.service.kill().await;
    let command = [tercet(), "router", "--nodes", &addresses[1]];
    let router = Router::start(&sandbox, "router", &command).await;
    model.write(&router, Write::scattered(300..400)).await;
    model.check_answers(&router).await;
}

#[tokio::test]
async fn a_node_that_comes_back_at_another_address_is_found_there() {
    let mut fleet = Fleet::found(Shape { nodes: 1, shards: 2, replicas: 1 }, &[]).await;
    let model = Model::with_history(&fleet.router).await;
    let (id, address) = (fleet.join(1).await, fleet.sandbox.address());
    assert!(placements(&fleet.router.settled().await).contains(&vec![id]));

    let node = fleet.node(id);
    node.kill().await;
    let old = node.option("--listen").unwrap().to_owned();
    node.command.iter_mut().find(|word| **word == old).unwrap().clone_from(&address);
    node.restart();
    assert_eq!(model.check(&fleet.router).await.nodes[1].address, address);
}
