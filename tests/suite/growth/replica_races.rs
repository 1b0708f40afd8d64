//! Replicas that leave a node and come back, and moves whose destination dies.

use tercet_proto::internal::{HeadRequest, Topology};
use tercet_proto::topology::Group;
use tercet_proto::v1::reshape_request::Change;

use super::model::{Model, Write};
use crate::harness::*;

fn while_away() -> Write {
    Write::scattered(300..400).and(Write::scattered(100..200).undone())
}

#[tokio::test]
async fn a_replica_moved_away_and_back_has_what_happened_meanwhile() {
    let mut fleet = Fleet::found(Shape { nodes: 1, shards: 2, replicas: 1 }, &[]).await;
    let model = Model::with_history(&fleet.router).await;
    let away = fleet.join(1).await;
    let shards = placements(&fleet.router.settled().await).split_off(1);
    let moved = Group::Shard(shards.iter().position(|nodes| *nodes == [away]).unwrap() as u32);
    let is_deleted = async || files_in(&fleet.folder(1, moved)).pop().map_or(Ok(()), Err);
    eventually("the first node has deleted its replica", is_deleted).await;

    model.write(&fleet.router, while_away()).await;
    fleet.remove(away).await;
    assert_eq!(placements(&model.check(&fleet.router).await), [[1]; 3]);

    // The node's log has had two lives of this group, and recovery must take only the second.
    model.write(&fleet.router, Write::scattered(400..450)).await;
    fleet.node(1).kill().await;
    fleet.node(1).restart();
    model.check(&fleet.router).await;
}

#[tokio::test]
async fn a_node_that_never_heard_its_replica_leave_takes_it_back() {
    let shape = Shape { nodes: 3, shards: 1, replicas: 3 };
    let mut fleet = Fleet::found_behind_proxies(shape, &[]).await;
    let model = Model::with_history(&fleet.router).await;
    let (home, shard) = (3, Group::Shard(0));
    let known = fleet.topology_at(home).await;
    fleet.node(home).terminate().await;

    // Fewer replicas drop the node that is down, and more then take the one that has joined.
    fleet.router.reshape(Change::Replicas(2)).await.unwrap();
    let is_on = |nodes: &'static [u64]| {
        move |topology: &Topology| {
            topology.groups().all(|group| {
                let held = topology.replicas(group);
                held.len() == nodes.len() && nodes.iter().all(|node| held.contains(node))
            })
        }
    };
    fleet.topology_where("the node has lost its replicas", is_on(&[1, 2])).await;
    let away = fleet.join(1).await;
    let can_grow = async || fleet.router.reshape(Change::Replicas(3)).await;
    eventually("the new node is up", can_grow).await;
    fleet.topology_where("the new node has them", is_on(&[1, 2, 4])).await;
    model.write(&fleet.router, while_away()).await;

    // Only this node still asks from so old an epoch.
    let mut news = fleet.proxies.trap(move |call| {
        call.method == "ReadHead" && call.message::<HeadRequest>().known_epoch == known.epoch
    });
    fleet.node(home).restart();
    let unanswered = news.next().await;
    let can_drain = async || fleet.router.reshape(Change::RemoveNode(away)).await;
    eventually("the node is back", can_drain).await;
    let is_wanted = |now: &Topology| now.groups().all(|group| now.replicas(group).contains(&home));
    fleet.topology_where("the replicas are to go back", is_wanted).await;
    assert_eq!(fleet.topology_at(home).await.epoch, known.epoch);
    assert_ne!(segments(&fleet.folder(home, shard)).len(), 0, "it has dropped its old replica");
    drop((unanswered, news));

    fleet.has_left(away).await;
    assert_eq!(placements(&model.check(&fleet.router).await), [[1, 2, 3]; 2]);
    fleet.node(1).kill().await;
    fleet.make_leader(shard, home).await;
    model.write(&fleet.router, Write::scattered(400..450)).await;
    model.check_answers(&fleet.router).await;
}

#[tokio::test]
async fn a_snapshot_fills_a_new_replica_though_its_node_dies_at_the_first_try() {
    let shape = Shape { nodes: 1, shards: 1, replicas: 1 };
    let mut fleet = Fleet::found_behind_proxies(shape, TINY_MEMORY).await;
    let model = Model::with_history(&fleet.router).await;
    let first_log = wal_files(&fleet.sandbox.path("node-1")).remove(0);
    eventually("only a snapshot has the first writes", async || {
        let asserts = bulky("filler", model.len() * 200..(model.len() + 1) * 200, 1_024);
        model.write(&fleet.router, Write { asserts, ..Default::default() }).await;
        if first_log.exists() { Err(model.len()) } else { Ok(()) }
    })
    .await;

    let mut snapshots = fleet.proxies.trap(|call| call.method == "InstallSnapshot");
    let new = fleet.join(1).await;
    eventually("the node is up", async || fleet.router.reshape(Change::Replicas(2)).await).await;
    let held = snapshots.next().await;
    fleet.node(new).kill().await;
    drop((held, snapshots));
    fleet.node(new).restart();
    fleet.router.settled().await;

    fleet.router.reshape(Change::Replicas(1)).await.unwrap();
    fleet.remove(1).await;
    assert_eq!(placements(&model.check(&fleet.router).await), [[new]; 2]);
}

#[tokio::test]
async fn a_node_that_dies_before_it_can_vote_stops_no_write_and_can_be_given_up() {
    let shape = Shape { nodes: 1, shards: 2, replicas: 1 };
    let mut fleet = Fleet::found_behind_proxies(shape, &[]).await;
    let model = Model::with_history(&fleet.router).await;
    let mut probes = fleet.proxies.trap(|call| call.method == "Probe");
    let new = fleet.join(1).await;
    let held = probes.next().await;
    assert_eq!(fleet.topology().await.placement(held.call.group()).unwrap().target, [new]);
    fleet.node(new).kill().await;
    drop((held, probes));

    model.write(&fleet.router, while_away()).await;
    fleet.router.reshape(Change::RemoveNode(new)).await.unwrap();
    assert_eq!(placements(&model.check(&fleet.router).await), [[1]; 3]);
}
