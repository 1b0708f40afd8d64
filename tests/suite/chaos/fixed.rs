//! The short set that `make test` runs: every fault and every change, under every workload.

use super::run::run;
use super::schedule::Change::{self, *};
use super::schedule::Fault::{self, *};
use super::schedule::Schedule;

/// A fault can miss its moment, as when a damaged segment is cleaned away before it is read.
const TRIES: u64 = 8;

type Script = &'static [(&'static [Fault], Option<Change>)];

async fn survives(name: &str, seed: u64, script: Script) {
    let repeat = format!("make test ARGS=chaos::fixed::{name}");
    let tally = run(Schedule::scripted(seed, script), TRIES, &repeat).await;
    for (faults, change) in script {
        assert!(faults.iter().all(|fault| tally.of(fault) > 0), "{faults:?} missed: {tally:?}");
        assert!(change.iter().all(|change| tally.of(change) > 0), "{change:?} missed: {tally:?}");
    }
}

/// Makes a test of each script, and lists them all.
macro_rules! scripts {
    ($($name:ident, seed $seed:literal: $([$($fault:ident),+] $(in $change:ident)?),+;)*) => {
        const SCRIPTS: &[Script] = &[$($name::SCRIPT),*];
        $(
            mod $name {
                use super::*;
                pub const SCRIPT: Script = &[$((&[$($fault),+], scripts!(@change $($change)?))),+];
            }

            #[tokio::test]
            async fn $name() {
                survives(stringify!($name), $seed, $name::SCRIPT).await;
            }
        )*
    };
    (@change) => { None };
    (@change $change:ident) => { Some($change) };
}

scripts! {
    kills_lose_nothing, seed 1:
        [KillCatalogLeader] in Spread, [KillLeader], [KillFollower, ClockJump], [KillMajority],
        [KillAll] in Migrate;
    pauses_and_restarts_lose_nothing, seed 2:
        [Pause] in AddShard, [RollingRestart], [SlowDisk, Delay] in Spread;
    partitions_lose_nothing, seed 3:
        [Minority] in Join, [OneWay], [Bridge], [Flapping, Resets] in Drain;
    a_retry_takes_effect_once, seed 4:
        [LostReply], [KillRouterMidCommit];
    members_that_are_out_of_touch_give_no_wrong_answer, seed 5:
        [DeafRouter], [DeposedLeader], [ShardOutOfReach], [Delay] in Spread;
    a_replica_that_loses_data_is_rebuilt, seed 6:
        [Wipe] in Spread, [FlipInSegment], [TruncateSegment], [FlipInWal], [TruncateWal];
    a_disk_that_fills_or_fails_recovers, seed 7:
        [FullDisk] in Spread, [AllDisksFull], [FailWalFsync], [FailSegmentFsync];
    power_cuts_in_the_wal_lose_nothing, seed 8:
        [Blackout], [CutInWal] in Spread, [CutInWalRoll], [CutInRecovery], [Blackout] in Migrate;
    power_cuts_in_checkpoints_and_snapshots_lose_nothing, seed 9:
        [CutInCheckpoint], [CutInPromotion], [CutInCleaning], [CutInSnapshot], [CutInSnapshotSwap];
}

#[test]
fn the_set_has_every_fault_and_every_change() {
    let episodes = || SCRIPTS.iter().copied().flatten();
    for fault in Fault::ALL {
        assert!(episodes().any(|(faults, _)| faults.contains(fault)), "{fault:?}");
    }
    for &wanted in Change::ALL {
        assert!(episodes().any(|&(_, change)| change == Some(wanted)), "{wanted:?}");
    }
}
