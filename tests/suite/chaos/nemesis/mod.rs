//! Strikes a cluster with faults, and says how to tell whether each really took effect.
//!
//! A fault stays in force until the rig is healed. `processes`, `partitions`, `disks` and `power` hold
//! the plain ones. `ambushes` are timed to a call of their own, and check its answer.

mod ambushes;
mod disks;
mod partitions;
mod power;
mod processes;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tercet_client::{Client, Transaction};
use tercet_model::NodeId;
use tercet_proto::v1::StatusResponse;

pub use self::ambushes::lay_landmarks;
use self::disks::{FULL, Harm};
use super::rig::Rig;
use super::schedule::Fault;
use crate::harness::*;

/// How long a fault waits for its moment.
const LIE_IN_WAIT: Duration = Duration::from_secs(4);

/// What shows that a fault took effect.
pub enum Evidence {
    Seen(bool),
    Traffic(Arc<Impairment>),
    /// This text in a member's log, past this offset.
    Logged(Member, usize, &'static str),
}

impl Evidence {
    pub fn holds(&self, rig: &Rig) -> bool {
        match self {
            Self::Seen(seen) => *seen,
            Self::Traffic(impairment) => impairment.has_struck(),
            Self::Logged(member, from, text) => rig.log(*member)[*from..].contains(text),
        }
    }
}

/// A group, as it was just before the episode.
#[derive(Clone)]
struct Roles {
    leader: NodeId,
    replicas: Vec<NodeId>,
}

pub struct Nemesis<'a> {
    rig: &'a mut Rig,
    rng: StdRng,
    /// The catalog, and then each shard.
    groups: Vec<Roles>,
    /// Whether nothing else has disturbed the cluster in this episode.
    is_calm: bool,
}

impl<'a> Nemesis<'a> {
    /// `status` is of a healthy cluster.
    pub fn new(rig: &'a mut Rig, status: &StatusResponse, seed: u64, is_calm: bool) -> Self {
        let roles = groups(status).zip(placements(status));
        let roles =
            roles.map(|((leader, _), replicas)| Roles { leader: leader.unwrap(), replicas });
        Self { rig, rng: StdRng::seed_from_u64(seed), groups: roles.collect(), is_calm }
    }

    pub async fn strike(&mut self, fault: Fault) -> Evidence {
        self.rig.note(format!("{fault:?}"));
        let evidence = match fault {
            Fault::DeafRouter => self.deafen_a_router().await,
            Fault::DeposedLeader => self.depose_the_catalog_leader().await,
            Fault::ShardOutOfReach => self.hide_a_shard().await,
            Fault::LostReply => self.lose_a_reply().await,
            Fault::KillRouterMidCommit => self.kill_a_router_mid_commit().await,
            Fault::RollingRestart => self.restart_one_by_one().await,
            Fault::Wipe => self.wipe().await,
            Fault::FlipInSegment => self.damage_a_segment(Harm::Flip).await,
            Fault::TruncateSegment => self.damage_a_segment(Harm::Truncate).await,
            Fault::FlipInWal => self.damage_the_wal(Harm::Flip).await,
            Fault::TruncateWal => self.damage_the_wal(Harm::Truncate).await,
            Fault::CutInSnapshot => self.cut_in_a_snapshot("snapshot", 0..14).await,
            Fault::CutInSnapshotSwap => self.cut_in_a_snapshot("swap", 0..6).await,
            Fault::CutInPromotion => self.cut_in("promotion", 0..6).await,
            Fault::CutInWalRoll => self.cut_in("wal-roll", 0..16).await,
            Fault::CutInWal => self.cut_in("wal", 0..30).await,
            Fault::CutInCheckpoint => self.cut_in("checkpoint", 0..12).await,
            Fault::CutInCleaning => self.cut_in("cleaning", 0..3).await,
            Fault::CutInRecovery => self.cut_in_recovery().await,
            Fault::Blackout => self.black_out().await,
            Fault::AllDisksFull => self.fill_every_disk().await,
            Fault::FullDisk => self.provoke("fill", FULL).await,
            Fault::SlowDisk => self.slow_a_disk().await,
            Fault::FailWalFsync => self.provoke("fail wal", "fault: failed").await,
            Fault::FailSegmentFsync => self.provoke("fail checkpoint", "fault: failed").await,
            Fault::ClockJump => self.jump_clocks().await,
            Fault::Delay => self.delay(),
            Fault::Resets => self.reset_at_random(),
            Fault::Minority => self.isolate_a_minority(),
            Fault::OneWay => self.cut_one_way(),
            Fault::Bridge => self.leave_a_bridge(),
            Fault::Flapping => self.flap(),
            Fault::Pause => self.pause(),
            Fault::KillLeader => self.kill_a_leader().await,
            Fault::KillFollower => self.kill_a_follower().await,
            Fault::KillCatalogLeader => self.kill(&[self.groups[0].leader]).await,
            Fault::KillMajority => self.kill_a_majority().await,
            Fault::KillAll => self.kill_all().await,
        };
        self.is_calm = false;
        evidence
    }

    fn any_group(&mut self) -> Roles {
        self.groups.choose(&mut self.rng).unwrap().clone()
    }

    /// A node that holds a replica. Leaders are the likelier.
    fn victim(&mut self) -> Member {
        let Roles { leader, replicas } = self.any_group();
        let any = *replicas.choose(&mut self.rng).unwrap();
        Member::Node(if self.rng.random_bool(0.3) { leader } else { any })
    }

    fn nodes(&self) -> Vec<Member> {
        self.rig.fleet.nodes.keys().map(|&id| Member::Node(id)).collect()
    }

    fn millis(&mut self, range: Range<u64>) -> Duration {
        Duration::from_millis(self.rng.random_range(range))
    }

    /// Evidence in what a member logs from now on.
    fn watch_log(&self, member: Member, text: &'static str) -> Evidence {
        Evidence::Logged(member, self.rig.log(member).len(), text)
    }

    /// A client of one router.
    fn client(&self, router: usize, timeout: Duration) -> Client {
        self.rig.routers()[router].client().with_timeout(timeout)
    }

    /// Writes more than a WAL may hold, so that every group checkpoints and purges its log.
    async fn write_ballast(&self, extra: Transaction) -> tercet_client::Result<()> {
        let write = extra.assert_all(&bulky("witnessBallast", 0..32, 8 << 10));
        self.client(0, Duration::from_millis(1500)).transact(write).await.map(drop)
    }

    /// Waits for a fault to take effect, and gives the disks more to do if the workloads do not.
    async fn press(&self, evidence: Evidence, mut extra: impl FnMut() -> Transaction) -> Evidence {
        let struck = async {
            while !evidence.holds(self.rig) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        let ballast = async {
            loop {
                tokio::time::sleep(Duration::from_millis(200)).await;
                _ = self.write_ballast(extra()).await;
            }
        };
        tokio::select! {
                   _ = tokio::time::timeout(LIE_IN_WAIT, struck) => {}
                   () = ballast => {}
        }
        // Judged now, or the line of a later fault could pass for this one's.
        Evidence::Seen(evidence.holds(self.rig))
    }
}
