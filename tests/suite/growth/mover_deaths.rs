//! The mover, which is the catalog's leader, is killed at each step of a move. Another goes on.

use tercet_model::NodeId;
use tercet_proto::internal::{FollowRequest, ReconfigureRequest, Topology};
use tercet_proto::topology::Group;
use tercet_proto::v1::reshape_request::Change;

use super::model::{Model, Write};
use super::moves::{Move, REPLICATED, flipped};
use crate::harness::*;

/// A new shard starts on node 1, and node 2 leads shard 0. This node is neither.
const MOVER: NodeId = 3;

struct Scene {
    fleet: Fleet,
    model: Model,
}

impl Scene {
    async fn new(shape: Shape) -> Self {
        let fleet = Fleet::found_behind_proxies(shape, &[]).await;
        let model = Model::with_history(&fleet.router).await;
        fleet.make_leader(Group::Catalog, MOVER).await;
        Self { fleet, model }
    }

    /// Kills the mover while `held` keeps it at its step, and returns the topology that it left.
    async fn kill_mover<T>(&mut self, held: T) -> (NodeId, Topology) {
        let (mover, left) = (self.fleet.leader(Group::Catalog).await, self.fleet.topology().await);
        self.fleet.node(mover).kill().await;
        drop(held);
        // It touches data that is moving, so a fence that stayed up would stop it.
        let write = Write::scattered(300..400).and(Write::scattered(100..200).undone());
        self.model.write(&self.fleet.router, write).await;
        (mover, left)
    }

    /// The survivors must finish the move of data by themselves.
    async fn finish_growing(mut self, mover: NodeId) {
        flipped(&self.fleet, 4).await;
        self.model.check_answers(&self.fleet.router).await;
        self.fleet.node(mover).restart();
        assert_eq!(self.model.check(&self.fleet.router).await.shards.len(), 4);
    }
}

async fn kill_mover_of_data_at(method: &str, fenced: bool) {
    let mut scene = Scene::new(REPLICATED).await;
    let mut growth = Move::begin(&scene.fleet).await;
    let held = growth.reach(&scene.fleet, &scene.model, method, fenced).await;
    let (mover, left) = scene.kill_mover((held, growth)).await;
    assert!(left.rules().next_layout.is_some() && left.rules().fenced == fenced);
    scene.finish_growing(mover).await;
}

#[tokio::test]
async fn data_moves_though_the_mover_dies_before_it_begins() {
    let mut scene = Scene::new(REPLICATED).await;
    // A mover that hears from no other node has nowhere to put a new shard.
    let reports = scene.fleet.proxies.trap(|call| call.method == "Report");
    scene.fleet.router.reshape(Change::Shards(4)).await.unwrap();
    let (mover, left) = scene.kill_mover(reports).await;
    assert_eq!((left.wanted_shards, left.shards.len()), (4, 3));
    // Three replicas need all three nodes.
    scene.fleet.node(mover).restart();
    assert_eq!(scene.model.check(&scene.fleet.router).await.shards.len(), 4);
}

#[tokio::test]
async fn data_moves_though_the_mover_dies_while_packing() {
    kill_mover_of_data_at("Pack", false).await;
}

#[tokio::test]
async fn data_moves_though_the_mover_dies_while_delivering() {
    kill_mover_of_data_at("Deliver", false).await;
}

#[tokio::test]
async fn data_moves_though_the_mover_dies_just_after_raising_the_fence() {
    kill_mover_of_data_at("Pack", true).await;
}

#[tokio::test]
async fn data_moves_though_the_mover_dies_at_its_last_delivery() {
    kill_mover_of_data_at("Deliver", true).await;
}

#[tokio::test]
async fn data_moves_though_the_mover_dies_before_a_shard_hears_of_the_flip() {
    let mut scene = Scene::new(REPLICATED).await;
    let fleet = &scene.fleet;
    let mut growth = Move::begin(fleet).await;
    let held = growth.reach(fleet, &scene.model, "Deliver", true).await;
    let (fence, new_shard) = (fleet.topology().await.rules().tx, growth.new_shard);
    let mut follows = fleet.proxies.trap(move |call| {
        let position = || call.message::<FollowRequest>().applied.unwrap();
        call.method == "Follow" && position().shard == new_shard && position().through >= fence
    });
    let follow = follows.next().await;
    drop((held, growth));

    let flip = flipped(fleet, 4).await.rules().layout().tx;
    assert!(fleet.survey().await.foremost(Group::Shard(new_shard)).unwrap().through < flip);
    let (mover, _) = scene.kill_mover((follow, follows)).await;
    scene.finish_growing(mover).await;
}

/// The catalog is on nodes 1, 2 and 3, and the shard on 2, 3 and 4. Without node 2, the catalog
/// goes to node 4 and the shard to node 1.
const SPARE: Shape = Shape { nodes: 4, shards: 1, replicas: 3 };
const LEAVING: NodeId = 2;
const SHARD: Group = Group::Shard(0);

/// Starts to drain a node, and holds the calls of this method that concern a group.
async fn drain_until(method: &'static str, group: Group) -> (Scene, Held, Trap) {
    let scene = Scene::new(SPARE).await;
    scene.fleet.make_leader(SHARD, LEAVING).await;
    let mut trap = scene.fleet.proxies.trap(move |c| c.method == method && c.group() == group);
    scene.fleet.router.reshape(Change::RemoveNode(LEAVING)).await.unwrap();
    (scene, trap.next().await, trap)
}

/// The survivors must finish the drain by themselves.
async fn kill_mover_of_replica(mut scene: Scene, group: Group, held: (Held, Trap)) {
    let (mover, left) = scene.kill_mover(held).await;
    assert_eq!(mover, MOVER);
    let replicas = left.placement(group).unwrap();
    assert!(replicas.nodes.len() == 4 && replicas.target.len() == 3, "{replicas:?}");

    scene.fleet.has_left(LEAVING).await;
    scene.model.check_answers(&scene.fleet.router).await;
    scene.fleet.node(mover).restart();
    assert_eq!(placements(&scene.model.check(&scene.fleet.router).await), [[1, 3, 4]; 2]);
}

/// The last change of membership that the shard's first leader logged.
fn last_membership(scene: &Scene) -> String {
    let log = scene.fleet.nodes[&LEAVING].log();
    let line = log.lines().rfind(|line| line.contains("changed the membership"));
    line.and_then(|line| line.split_once("voters=")).map_or("none", |(_, rest)| rest).to_owned()
}

#[tokio::test]
async fn a_replica_moves_though_the_mover_dies_having_only_named_the_target() {
    let (scene, held, trap) = drain_until("Reconfigure", SHARD).await;
    assert_eq!(last_membership(&scene), "none");
    kill_mover_of_replica(scene, SHARD, (held, trap)).await;
}

#[tokio::test]
async fn a_replica_moves_though_the_mover_dies_while_it_is_a_learner() {
    let (scene, held, trap) = drain_until("Probe", SHARD).await;
    assert_eq!(last_membership(&scene), "[{2, 3, 4}] learners=[1]");
    kill_mover_of_replica(scene, SHARD, (held, trap)).await;
}

#[tokio::test]
async fn a_replica_moves_though_the_mover_dies_while_old_and_new_voters_share_power() {
    let (scene, held, trap) = drain_until("TransferLeader", SHARD).await;
    assert_eq!(last_membership(&scene), "[{2, 3, 4}, {1, 3, 4}] learners=[]");
    kill_mover_of_replica(scene, SHARD, (held, trap)).await;
}

#[tokio::test]
async fn a_replica_moves_though_the_mover_dies_before_it_records_the_new_voters() {
    let (scene, held, trap) = drain_until("Reconfigure", SHARD).await;
    // The shard does as the held call asks, and the mover never hears.
    eventually("the shard has its new voters", async || {
        let mut leader = scene.fleet.internal(scene.fleet.leader(SHARD).await);
        match leader.reconfigure(held.call.message::<ReconfigureRequest>()).await {
            Ok(reply) if reply.get_ref().done => Ok(()),
            other => Err(other),
        }
    })
    .await;
    kill_mover_of_replica(scene, SHARD, (held, trap)).await;
}

#[tokio::test]
async fn the_catalog_moves_though_the_mover_dies_while_moving_it() {
    let (scene, held, trap) = drain_until("Probe", Group::Catalog).await;
    kill_mover_of_replica(scene, Group::Catalog, (held, trap)).await;
}
