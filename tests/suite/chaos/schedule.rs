//! What a run does to its cluster, all of it drawn from one seed.

use std::fmt;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::harness::Shape;

const EPISODES: usize = 2;

/// Defines an enum, and the list of its variants.
macro_rules! listed {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name { $($(#[$about])* $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];
        }
    };
}

listed! {
    /// Mixed faults strike in this order, so those that need a working cluster come first.
    Fault {
        /// A router hears nothing while a shard is added, and has a write under way.
        DeafRouter,
        /// The catalog's leader is cut off with one router. The other goes with the majority.
        DeposedLeader,
        /// The routers reach the catalog, and no replica of one shard.
        ShardOutOfReach,
        /// A connection is reset between a commit and its reply.
        LostReply,
        /// A router is killed at that moment.
        KillRouterMidCommit,
        RollingRestart,
        Wipe,
        FlipInSegment,
        TruncateSegment,
        FlipInWal,
        TruncateWal,
        CutInSnapshot,
        CutInSnapshotSwap,
        CutInPromotion,
        CutInWalRoll,
        AllDisksFull,
        FullDisk,
        SlowDisk,
        FailWalFsync,
        FailSegmentFsync,
        ClockJump,
        Delay,
        Resets,
        Minority,
        OneWay,
        Bridge,
        Flapping,
        CutInWal,
        CutInCheckpoint,
        CutInCleaning,
        CutInRecovery,
        Pause,
        KillLeader,
        KillFollower,
        KillCatalogLeader,
        KillMajority,
        KillAll,
        /// Every node's power is cut at once, while fsyncs are slow.
        Blackout,
    }
}

impl Fault {
    /// Whether a node loses data that it had synced. Two such at once could lose a majority's.
    pub fn destroys(self) -> bool {
        (Self::Wipe..=Self::TruncateWal).contains(&self)
    }
}

listed! {
    /// What the cluster is in the middle of when the faults strike.
    Change {
        Join,
        Drain,
        AddShard,
        Spread,
        Migrate,
    }
}

impl Change {
    /// How many topologies it is sure to pass through.
    fn steps(self) -> u64 {
        match self {
            Self::Join | Self::Spread => 2,
            Self::Drain | Self::Migrate => 3,
            Self::AddShard => 4,
        }
    }
}

/// Faults that strike together, last for a time, and are healed.
#[derive(Clone)]
pub struct Episode {
    pub faults: Vec<Fault>,
    /// With the number of steps that it takes before the faults strike.
    pub change: Option<(Change, u64)>,
    pub duration: Duration,
    /// Chooses the victims, by their roles, and the details of each fault.
    pub seed: u64,
}

impl Episode {
    fn new(mut faults: Vec<Fault>, change: Option<(Change, u64)>, rng: &mut StdRng) -> Self {
        faults.sort();
        // An election takes up to 1.8 s, so some faults end before one and some after.
        let duration = Duration::from_millis(rng.random_range(200..2200));
        Self { faults, change, duration, seed: rng.random() }
    }
}

pub struct Schedule {
    pub seed: u64,
    pub shape: Shape,
    pub episodes: Vec<Episode>,
}

impl Schedule {
    pub fn random(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let changes: Vec<_> = Change::ALL.sample(rng, EPISODES).copied().collect();
        let episode = |change: Change| {
            let count = rng.random_range(1..=2);
            let mut faults: Vec<_> = Fault::ALL.sample(rng, count).copied().collect();
            faults.dedup_by(|a, b| a.destroys() && b.destroys());
            let steps = rng.random_range(0..change.steps());
            Episode::new(faults, rng.random_bool(0.6).then_some((change, steps)), rng)
        };
        let episodes = changes.into_iter().map(episode).collect();
        Self::new(seed, episodes, rng)
    }

    /// These faults in this order. The seed chooses the rest.
    pub fn scripted(seed: u64, script: &[(&[Fault], Option<Change>)]) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let episodes = script.iter().map(|&(faults, change)| {
            Episode::new(faults.to_vec(), change.map(|change| (change, 0)), rng)
        });
        Self::new(seed, episodes.collect(), rng)
    }

    pub fn has(&self, wanted: Change) -> bool {
        self.episodes
            .iter()
            .any(|episode| episode.change.is_some_and(|(change, _)| change == wanted))
    }

    fn new(seed: u64, episodes: Vec<Episode>, rng: &mut StdRng) -> Self {
        let needs_four = episodes.iter().any(|episode| {
            episode.faults.contains(&Fault::ShardOutOfReach)
                || matches!(episode.change, Some((Change::Drain, _)))
        });
        let nodes = if needs_four || rng.random_bool(0.25) { 4 } else { 3 };
        Self {
            seed,
            shape: Shape { nodes, shards: rng.random_range(2..=3), replicas: 3 },
            episodes,
        }
    }
}

impl fmt::Display for Episode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} for {:?}", self.faults, self.duration)?;
        self.change
            .iter()
            .try_for_each(|(change, steps)| write!(f, ", at step {steps} of {change:?}"))
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Shape { nodes, shards, .. } = self.shape;
        write!(f, "seed {}: {nodes} nodes, {shards} shards", self.seed)?;
        self.episodes.iter().try_for_each(|episode| write!(f, "\n  {episode}"))
    }
}

#[test]
fn a_seed_fixes_a_schedule_that_never_destroys_two_nodes_at_once() {
    let mut seen = std::collections::BTreeSet::new();
    for seed in 0..500 {
        let schedule = Schedule::random(seed);
        assert_eq!(schedule.to_string(), Schedule::random(seed).to_string());
        for Episode { faults, .. } in schedule.episodes {
            assert!(faults.iter().filter(|fault| fault.destroys()).count() <= 1, "{faults:?}");
            seen.extend(faults);
        }
    }
    assert_eq!(Vec::from_iter(seen), Fault::ALL);
}
