//! Data moves, stopped at a chosen step by holding the mover's calls.

use tercet_model::ShardId;
use tercet_proto::internal::{PackRequest, Topology};
use tercet_proto::topology::Group;
use tercet_proto::v1::reshape_request::Change;

use super::model::{Model, Write};
use crate::harness::*;

/// The catalog and each shard have a node to themselves.
pub const APART: Shape = Shape { nodes: 4, shards: 2, replicas: 1 };

/// Each node leads one shard, so some of the mover's calls must leave its process.
pub const REPLICATED: Shape = Shape { nodes: 3, shards: 3, replicas: 3 };

/// The mover gives up on a fence after 1, 2 and 4 seconds. The next leaves a test time to act.
const SHORT_FENCES: usize = 3;

/// Adds shards, and waits until their layout is in force.
pub async fn grow(fleet: &Fleet, shards: u32) -> Topology {
    fleet.router.reshape(Change::Shards(shards)).await.unwrap();
    flipped(fleet, shards).await
}

pub async fn flipped(fleet: &Fleet, shards: u32) -> Topology {
    let has_flipped = |topology: &Topology| topology.rules().layout().shards == shards;
    fleet.topology_where("the new layout is in force", has_flipped).await
}

/// A move that adds one shard, and goes on only as far as the test lets it.
pub struct Move {
    pub new_shard: ShardId,
    trap: Trap,
    writes: usize,
    last_write: u64,
    fences_outlasted: usize,
}

impl Move {
    pub async fn begin(fleet: &Fleet) -> Self {
        let new_shard = fleet.topology().await.shard_ids().end;
        let trap = fleet.proxies.trap(|call| matches!(&*call.method, "Pack" | "Deliver"));
        fleet.router.reshape(Change::Shards(new_shard + 1)).await.unwrap();
        Self { new_shard, trap, writes: 0, last_write: 0, fences_outlasted: 0 }
    }

    /// Lets calls pass until one of this method comes with the fence up or down, and holds it.
    ///
    /// A write lands behind each unfenced pass, so that the next has something to deliver.
    pub async fn reach(
        &mut self,
        fleet: &Fleet,
        model: &Model,
        method: &str,
        fenced: bool,
    ) -> Held {
        loop {
            let held = self.trap.next().await;
            let topology = fleet.topology().await;
            assert!(topology.rules().next_layout.is_some(), "the move ended before that step");
            // The pass of a call that still has its caller is the one that the topology shows.
            if held.is_abandoned() {
                continue;
            }
            if topology.rules().fenced && self.fences_outlasted < SHORT_FENCES {
                let is_lifted = |now: &Topology| now.rules().tx > topology.rules().tx;
                fleet.topology_where("a fence that is stuck is lifted", is_lifted).await;
                self.fences_outlasted += 1;
                continue;
            }
            if held.call.method == method && topology.rules().fenced == fenced {
                return held;
            }
            let is_new_pass = || held.call.message::<PackRequest>().until >= self.last_write;
            if held.call.method == "Pack" && !topology.rules().fenced && is_new_pass() {
                self.keep_new_shard_from_mover(fleet, &topology).await;
                self.writes += 1;
                let numbers = |n: usize| 1_000 + n * 40..1_000 + (n + 1) * 40;
                let earlier = Write::scattered(numbers(self.writes - 1)).undone();
                let write = Write::scattered(numbers(self.writes)).and(earlier);
                self.last_write = model.write(&fleet.router, write).await.0;
            }
        }
    }

    /// Otherwise the mover would deliver to itself, through no proxy.
    async fn keep_new_shard_from_mover(&self, fleet: &Fleet, topology: &Topology) {
        let (group, mover) = (Group::Shard(self.new_shard), fleet.leader(Group::Catalog).await);
        if fleet.leader(group).await == mover {
            let other = topology.replicas(group).iter().find(|&&node| node != mover);
            fleet.make_leader(group, *other.expect("only the mover has the new shard")).await;
        }
    }
}
