//! The applier, as openraft's state machine. openraft's snapshot is the last durable checkpoint.

use std::path::PathBuf;
use std::sync::Arc;
use std::{io, mem};

use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EntryPayload, RaftSnapshotBuilder};

use crate::Pin;
use crate::applier::Applier;
use crate::log_store::BATCH_BYTES;
use crate::types::{LogId, RaftState, StoredMembership, Types, decode_raft_state};
use crate::wal::weight;

pub type Snapshot = SnapshotOf<Types, SnapshotFiles>;

/// A checkpoint's files. Sending reads `files`, and installing moves `dir`.
pub struct SnapshotFiles {
    pub dir: PathBuf,
    pub files: Vec<PathBuf>,
    /// Keeps the files from being deleted.
    pub pin: Arc<dyn Pin>,
}

pub struct StateMachine {
    applier: Arc<Applier>,
    applied: RaftState,
}

impl StateMachine {
    pub fn new(applier: Arc<Applier>) -> Self {
        let applied = applier.progress.borrow().saved.clone();
        Self { applier, applied }
    }
}

async fn last_checkpoint(applier: &Applier) -> io::Result<Option<Snapshot>> {
    let Some(saved) = applier.saved().await? else { return Ok(None) };
    let dir = applier.folder.dir.clone();
    let meta = decode_raft_state(&saved.raft_state, &dir)?;
    Ok(Some(Snapshot { meta, snapshot: SnapshotFiles { dir, files: saved.files, pin: saved.pin } }))
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotFiles;
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        Ok((self.applied.last_log_id, self.applied.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some((entry, responder)) = entries.try_next().await? {
            self.applied.last_log_id = Some(entry.log_id);
            match &entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Normal(command) => bytes += weight(&command.0),
                EntryPayload::Membership(members) => {
                    self.applied.last_membership =
                        StoredMembership::new(Some(entry.log_id), members.clone());
                }
            }
            batch.push((entry, responder));
            if bytes >= BATCH_BYTES {
                self.applier.apply(mem::take(&mut batch)).await?;
                bytes = 0;
            }
        }
        if !batch.is_empty() {
            self.applier.apply(batch).await?;
        }
        Ok(())
    }

    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<SnapshotBuilder> {
        let fresh = force || self.applier.progress.borrow().saved.last_log_id.is_none();
        Some(SnapshotBuilder { applier: self.applier.clone(), fresh })
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder { applier: self.applier.clone(), fresh: true }
    }

    async fn install_snapshot(&mut self, meta: &RaftState, files: SnapshotFiles) -> io::Result<()> {
        self.applier.install(files.dir, meta.clone()).await?;
        self.applied = meta.clone();
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        last_checkpoint(&self.applier).await
    }
}

/// Tells openraft about the last checkpoint.
pub struct SnapshotBuilder {
    applier: Arc<Applier>,
    /// Takes a new checkpoint first.
    fresh: bool,
}

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    type SnapshotData = SnapshotFiles;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        if self.fresh {
            self.applier.checkpoint().await?;
        }
        if let Some(snapshot) = last_checkpoint(&self.applier).await? {
            return Ok(snapshot);
        }
        if self.applier.progress.borrow().applied.is_some() {
            return Err(io::Error::other("the state machine does not report its checkpoint"));
        }
        // Before the first entry, an empty folder is the whole state.
        let dir = self.applier.folder.dir.clone();
        let snapshot = SnapshotFiles { dir, files: Vec::new(), pin: Arc::new(()) };
        Ok(Snapshot { meta: RaftState::default(), snapshot })
    }
}
