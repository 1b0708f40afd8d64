//! Partitions, delay and resets.

use std::sync::Mutex;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::{Evidence, Nemesis, Roles};
use crate::chaos::rig::ROUTERS;
use crate::harness::*;

/// Whether a flow joins one of these members to one that is not among them.
pub(super) fn crosses(side: &[Member], flow: Flow) -> bool {
    side.contains(&flow.from) != side.contains(&flow.to)
}

impl Nemesis<'_> {
    /// Cuts flows, either in silence or as a firewall does that rejects them.
    fn cut(
        &mut self,
        what: String,
        cuts: impl Fn(Flow) -> bool + Send + Sync + 'static,
    ) -> Evidence {
        let effect = if self.rng.random_bool(0.6) { Effect::Stall } else { Effect::Reset };
        self.rig.note(format!("{effect:?}: {what}"));
        Evidence::Traffic(self.rig.fleet.network.impair(effect, cuts))
    }

    /// One node, with no router, one or both.
    fn minority(&mut self) -> Vec<Member> {
        let routers = self.rng.random_range(0..=2);
        ROUTERS.sample(&mut self.rng, routers).copied().chain([self.victim()]).collect()
    }

    pub(super) fn isolate_a_minority(&mut self) -> Evidence {
        let side = self.minority();
        self.cut(format!("around {side:?}"), move |flow| crosses(&side, flow))
    }

    /// A node loses one or two of the four ways in which bytes come and go.
    pub(super) fn cut_one_way(&mut self) -> Evidence {
        let (node, way) = (self.victim(), self.rng.random_range(0..4));
        let what = ["all from", "all to", "calls from", "calls to"][way];
        self.cut(format!("{what} {node}"), move |flow| {
            let end = if way % 2 == 0 { flow.from } else { flow.to };
            end == node && (way < 2 || !flow.is_reply)
        })
    }

    /// A leader and a follower hear each other only through the third replica.
    pub(super) fn leave_a_bridge(&mut self) -> Evidence {
        let Roles { leader, mut replicas } = self.any_group();
        replicas.retain(|&node| node != leader);
        replicas.shuffle(&mut self.rng);
        let ends = [leader, replicas[0]].map(Member::Node);
        self.cut(format!("between {ends:?}"), move |flow| {
            ends.contains(&flow.from) && ends.contains(&flow.to)
        })
    }

    pub(super) fn flap(&mut self) -> Evidence {
        let (side, start) = (self.minority(), Instant::now());
        let (down, up) = (self.millis(50..700), self.millis(20..200));
        self.cut(format!("around {side:?}, {down:?} down and {up:?} up"), move |flow| {
            crosses(&side, flow)
                && start.elapsed().as_millis() % (down + up).as_millis() < down.as_millis()
        })
    }

    /// Round one node or everywhere, by up to more than a heartbeat's patience.
    pub(super) fn delay(&mut self) -> Evidence {
        let (node, everywhere, delay) = (self.victim(), self.rng.random(), self.millis(10..200));
        self.rig.note(format!("{delay:?} round {node}, everywhere: {everywhere}"));
        let applies = move |flow| everywhere || crosses(&[node], flow);
        Evidence::Traffic(self.rig.fleet.network.impair(Effect::Delay(delay), applies))
    }

    pub(super) fn reset_at_random(&mut self) -> Evidence {
        let odds = self.rng.random_range(0.01..0.08);
        let luck = Mutex::new(StdRng::seed_from_u64(self.rng.random()));
        let applies = move |_| luck.lock().unwrap().random_bool(odds);
        Evidence::Traffic(self.rig.fleet.network.impair(Effect::Reset, applies))
    }
}
