//! Changes of shape, which faults interrupt.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use tercet_proto::internal::{HeadRequest, Topology};
use tercet_proto::v1::reshape_request::Change as Wish;
use tokio::time::{sleep, timeout};

use super::rig::{Rig, TUNING};
use super::schedule::Change;
use super::workloads::Workloads;
use crate::harness::*;

/// A small cluster would otherwise finish a change before a fault could land in it.
const LATENCY: Duration = Duration::from_millis(10);
/// One move waits about 5 s for the last to be tidied.
const TIME_TO_BEGIN: Duration = Duration::from_secs(20);

impl Change {
    /// The part that a client asks for, which goes on while the faults strike.
    pub async fn drive(self, workloads: &Workloads) {
        match self {
            Self::Spread => workloads.spread().await,
            Self::Migrate => workloads.migrate().await,
            Self::Join | Self::Drain | Self::AddShard => {}
        }
    }

    /// The part that an operator asks for. Returns once the change has taken `steps` steps, and
    /// says whether it is still under way.
    pub async fn begin(self, rig: &mut Rig, steps: u64, rng: &mut StdRng) -> bool {
        rig.fleet.network.impair(Effect::Delay(LATENCY), |_| true);
        let node = *rig.fleet.nodes.keys().choose(rng).unwrap();
        let before = rig.fleet.topology().await;
        let wish = match self {
            Self::Join => {
                rig.fleet.join_with(node, TUNING).await;
                None
            }
            Self::Drain => Some(Wish::RemoveNode(*rig.leaving.insert(node))),
            Self::AddShard => Some(Wish::Shards(before.wanted_shards + 1)),
            Self::Spread | Self::Migrate => None,
        };
        if let Some(wish) = wish {
            rig.note(format!("{wish:?}"));
            eventually("the wish is taken", async || rig.fleet.router.reshape(wish).await).await;
        }
        let follow = async {
            let mut now = next_topology(&rig.fleet, 0).await;
            while !self.is_under_way(&now) {
                if self.has_happened(&before, &now) {
                    return false;
                }
                now = next_topology(&rig.fleet, now.epoch).await;
            }
            let target = now.epoch + steps;
            while now.epoch < target && self.is_under_way(&now) {
                now = next_topology(&rig.fleet, now.epoch).await;
            }
            self.is_under_way(&now)
        };
        timeout(TIME_TO_BEGIN, follow).await.unwrap_or(false)
    }

    /// Waits for the end of the change, which must survive the faults.
    pub async fn complete(self, rig: &mut Rig) {
        rig.fleet.topology_where(&format!("{self:?} is done"), |now| !self.is_under_way(now)).await;
        if let Some(id) = rig.leaving.take() {
            rig.fleet.nodes.remove(&id);
        }
    }

    fn is_under_way(self, topology: &Topology) -> bool {
        let rules = topology.rules();
        match self {
            Self::Join => {
                let loads = topology.loads();
                let gap = loads.values().max().unwrap() - loads.values().min().unwrap();
                gap > 1 || topology.shards.iter().any(|shard| !shard.target.is_empty())
            }
            Self::Drain => topology.nodes.iter().any(|node| node.leaving),
            Self::AddShard => rules.layout().shards < topology.wanted_shards,
            Self::Spread => (rules.next_layout.as_ref())
                .is_some_and(|next| next.spread.len() > rules.layout().spread.len()),
            Self::Migrate => !topology.conversions.is_empty(),
        }
    }

    /// Whether a change that is not under way is over, rather than yet to begin.
    fn has_happened(self, before: &Topology, now: &Topology) -> bool {
        match self {
            Self::Spread => now.rules().layout().spread != before.rules().layout().spread,
            Self::Migrate => now.conclusions != before.conclusions,
            Self::Join | Self::Drain | Self::AddShard => true,
        }
    }
}

/// The first topology after an epoch, as soon as there is one.
async fn next_topology(fleet: &Fleet, known_epoch: u64) -> Topology {
    let request = HeadRequest { known_epoch, wait_after: Some(u64::MAX), ..Default::default() };
    loop {
        // All but the leader refuse at once.
        for &id in fleet.nodes.keys() {
            let head = fleet.internal(id).read_head(request).await;
            if let Some(topology) = head.ok().and_then(|head| head.into_inner().topology) {
                return topology;
            }
        }
        sleep(LATENCY).await;
    }
}
