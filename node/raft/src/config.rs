//! A host's settings.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use openraft::SnapshotPolicy;
use tercet_disk::{Disk, OsDisk};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Error, GroupId, NodeId};

/// Settings for one node and all of its groups. `docs/replication.md` explains the defaults.
#[derive(Debug, Clone)]
pub struct Config {
    /// This node.
    pub node: NodeId,
    /// The WAL's folder, which holds nothing else.
    pub wal_dir: PathBuf,
    /// The file system under the WAL and under received snapshots.
    pub disk: Arc<dyn Disk>,
    /// The caller sets this while that disk is nearly full. The node then leads only if it must.
    pub disk_full: Arc<AtomicBool>,
    /// The caller sets this while quiet machines may be tidied.
    pub may_tidy: Arc<AtomicBool>,
    /// They take turns, so that the memory and disk that it needs do not follow their number.
    pub tidy_turn: Arc<Semaphore>,
    /// A machine that buffers this much is checkpointed, or a little sooner if it grows in large
    /// steps. It can hold as much again meanwhile.
    /// [`Host::set_checkpoint_bytes`](crate::Host::set_checkpoint_bytes) changes it later.
    pub checkpoint_bytes: usize,
    /// While all machines together buffer, save and [expect](crate::Machine::expected_bytes) more
    /// than this, those that are saving much apply nothing until they are done.
    pub buffer_bytes: usize,
    /// The size at which a WAL segment is closed; at most 1 GiB.
    pub segment_bytes: u64,
    /// A group is checkpointed when it pins half this much WAL, and stops keeping log for lagging
    /// replicas when it pins all of it.
    pub wal_bytes: u64,
    /// A quiet group is checkpointed if it pins this much WAL.
    pub idle_wal_bytes: u64,
    /// How long a group must apply next to nothing to count as quiet.
    pub idle_delay: Duration,
    /// Memory for recent log entries, shared by all groups.
    pub cache_bytes: usize,
    /// The time between heartbeats, which is also how long a leader waits for each answer.
    pub heartbeat: Duration,
    /// A follower honours its leader's lease for `end`, then campaigns after a random time in this
    /// range.
    pub election_timeout: Range<Duration>,
    /// How long log is kept for a replica that does not answer.
    pub follower_grace: Duration,
    /// What logs and errors call a group. The default is its number.
    pub group_name: fn(GroupId) -> String,
}

impl Config {
    /// The defaults.
    pub fn new(node: NodeId, wal_dir: impl Into<PathBuf>) -> Self {
        Self {
            node,
            wal_dir: wal_dir.into(),
            disk: Arc::new(OsDisk),
            disk_full: Arc::default(),
            may_tidy: Arc::default(),
            tidy_turn: Arc::new(Semaphore::new(1)),
            checkpoint_bytes: 64 << 20,
            buffer_bytes: usize::MAX,
            segment_bytes: 16 << 20,
            wal_bytes: 512 << 20,
            idle_wal_bytes: 2 << 20,
            idle_delay: Duration::from_secs(2),
            cache_bytes: 32 << 20,
            heartbeat: Duration::from_millis(250),
            election_timeout: Duration::from_millis(450)..Duration::from_millis(900),
            follower_grace: Duration::from_secs(30),
            group_name: |group| group.to_string(),
        }
    }

    pub(crate) fn turn_to_tidy(&self) -> Option<OwnedSemaphorePermit> {
        let may_tidy = self.may_tidy.load(Ordering::Relaxed);
        may_tidy.then(|| self.tidy_turn.clone().try_acquire_owned().ok()).flatten()
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        self.disk_full.load(Ordering::Relaxed)
    }

    pub(crate) fn for_openraft(&self) -> Result<openraft::Config, Error> {
        let millis = |duration: Duration| duration.as_millis() as u64;
        let config = openraft::Config {
            heartbeat_interval: millis(self.heartbeat),
            election_timeout_min: millis(self.election_timeout.start),
            election_timeout_max: millis(self.election_timeout.end),
            enable_pre_vote: Some(true),
            enable_leader_restore: Some(false),
            allow_log_reversion: Some(true),
            // The supervisor decides when a replica may campaign, checkpoint and purge.
            enable_elect: false,
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            // Batches are capped by bytes in the log store.
            max_payload_entries: 4096,
            // A full queue blocks elections and heartbeats, so it must outlast a slow checkpoint.
            state_machine_channel_size: Some(1 << 16),
            backoff: "25ms 50ms ...400ms".to_owned(),
            ..Default::default()
        };
        config.validate().map_err(|error| Error::Invalid(error.to_string()))
    }
}
