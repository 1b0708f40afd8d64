//! Kills, pauses and restarts, and clocks that jump.

use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};
use tercet_model::NodeId;
use tokio::time::{sleep, timeout};

use super::{Evidence, LIE_IN_WAIT, Nemesis, Roles};
use crate::chaos::rig::ROUTERS;
use crate::harness::*;

/// Past a lease, past the memory of request ids, and far past both.
const JUMP_SECONDS: [i64; 3] = [45, 3600, 400 * 86_400];

impl Nemesis<'_> {
    async fn kill_members(&mut self, members: &[Member]) -> Evidence {
        let any_ran = members.iter().any(|&member| self.rig.is_running(member));
        self.rig.kill(members).await;
        Evidence::Seen(any_ran)
    }

    pub(super) async fn kill(&mut self, nodes: &[NodeId]) -> Evidence {
        self.kill_members(&nodes.iter().map(|&id| Member::Node(id)).collect::<Vec<_>>()).await
    }

    pub(super) async fn kill_a_leader(&mut self) -> Evidence {
        let leader = self.groups[1..].choose(&mut self.rng).unwrap().leader;
        self.kill(&[leader]).await
    }

    pub(super) async fn kill_a_follower(&mut self) -> Evidence {
        let Roles { leader, mut replicas } = self.any_group();
        replicas.retain(|&node| node != leader);
        let follower = *replicas.choose(&mut self.rng).unwrap();
        self.kill(&[follower]).await
    }

    pub(super) async fn kill_a_majority(&mut self) -> Evidence {
        let mut replicas = self.any_group().replicas;
        replicas.shuffle(&mut self.rng);
        self.kill(&replicas[..replicas.len() / 2 + 1]).await
    }

    pub(super) async fn kill_all(&mut self) -> Evidence {
        self.kill_members(&self.rig.members()).await
    }

    /// Stops a node, and sometimes a router too.
    pub(super) fn pause(&mut self) -> Evidence {
        let victim = self.victim();
        let ran = self.rig.is_running(victim);
        self.rig.pause(victim);
        if self.rng.random_bool(0.3) {
            self.rig.pause(*ROUTERS.choose(&mut self.rng).unwrap());
        }
        Evidence::Seen(ran)
    }

    pub(super) async fn restart_one_by_one(&mut self) -> Evidence {
        let mut members = self.rig.members();
        members.retain(|&member| Some(member) != self.rig.leaving.map(Member::Node));
        members.shuffle(&mut self.rng);
        let mut restarted_all = true;
        for member in members {
            // A process that answers has also begun to catch signals.
            if !self.rig.command(member, "heal").await {
                restarted_all = false;
                continue;
            }
            self.rig.terminate(member).await;
            let is_back = async {
                while !self.rig.try_status().await.is_some_and(|status| is_healthy(&status)) {
                    sleep(Duration::from_millis(25)).await;
                }
            };
            _ = timeout(LIE_IN_WAIT / 2, is_back).await;
        }
        Evidence::Seen(restarted_all)
    }

    /// The catalog's leader, which stamps commits, jumps one way and then the other.
    pub(super) async fn jump_clocks(&mut self) -> Evidence {
        let leader = Member::Node(self.groups[0].leader);
        let evidence = self.watch_log(leader, "fault: the clock");
        let mut direction = *[1, -1].choose(&mut self.rng).unwrap();
        for _ in 0..2 {
            for member in [leader, *self.rig.members().choose(&mut self.rng).unwrap()] {
                let seconds = direction * JUMP_SECONDS.choose(&mut self.rng).unwrap();
                self.rig.command(member, &format!("skew {seconds}")).await;
            }
            direction = -direction;
            sleep(self.millis(50..250)).await;
        }
        evidence
    }
}
