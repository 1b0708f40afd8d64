//! Backups, in a folder on this machine.
//!
//! `take` adds a segment to a `folder`, and `restore` sends some to a new cluster, by a `plan` that
//! has checked them. `frames` is the byte format of the files.

mod folder;
mod frames;
mod plan;
mod restore;
mod take;

use std::io;
use std::path::{Path, PathBuf};

use tercet_model::TxId;

use crate::Snapshot;

/// Why a backup or a restore failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    /// The cluster failed or refused.
    #[error(transparent)]
    Cluster(#[from] crate::Error),
    /// The file system failed.
    #[error("{}: {cause}", .path.display())]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// The failure.
        cause: io::Error,
    },
    /// A file of the backup is missing, or is not as it was written.
    #[error("the backup is damaged: {} {problem}{}", .path.display(), remedy(.path, .sound))]
    Damaged {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        problem: &'static str,
        /// The last transaction whose segments are all sound, if a restore found one.
        sound: Option<TxId>,
    },
    /// A file is of a format that is newer than this client.
    #[error(
        "{} has backup format {version}, and this version reads up to {}; use a newer tercet",
        .path.display(),
        frames::VERSION
    )]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// Its format.
        version: u32,
    },
    /// The folder has no finished backup, is in use, or lacks the state that was asked for.
    #[error("{0}")]
    Unusable(String),
    /// A restore failed after it had begun.
    #[error(
        "{0}\nThe restore is unfinished, and the cluster refuses reads and writes until it is run again."
    )]
    Unfinished(Box<BackupError>),
}

type Result<T, E = BackupError> = std::result::Result<T, E>;

fn io_error(path: &Path) -> impl Fn(io::Error) -> BackupError {
    move |cause| BackupError::Io { path: path.into(), cause }
}

fn damaged(path: &Path, problem: &'static str) -> BackupError {
    BackupError::Damaged { path: path.into(), problem, sound: None }
}

fn remedy(path: &Path, sound: &Option<TxId>) -> String {
    match sound {
        Some(tx) => format!("\nIts last sound transaction can be restored with `--as-of {tx}`."),
        None if path.ends_with(folder::MANIFEST) => {
            "\nIts segments can be restored with `--without-manifest`.".into()
        }
        None => String::new(),
    }
}

/// Does file work off the async threads.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(outcome) => outcome,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_)) => Err(BackupError::Unusable("the program is shutting down".into())),
    }
}

/// A finished backup.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backup {
    /// The transaction that it is as of.
    pub tx: TxId,
    /// Where the folder's earlier backup ended, if only what followed was copied.
    pub since: Option<TxId>,
    /// The size of the new segment, or 0 if nothing had changed.
    pub bytes: u64,
}

/// What to restore, and how. A [`Snapshot`] converts into the options that restore it plainly.
#[derive(Debug, Clone, Copy, Default)]
pub struct RestoreOptions {
    state: Snapshot,
    keep_all: bool,
    without_manifest: bool,
}

impl From<Snapshot> for RestoreOptions {
    fn from(state: Snapshot) -> Self {
        Self { state, ..Self::default() }
    }
}

impl RestoreOptions {
    /// Leaves out the retention rule and every `retention_days`. They follow the clock, and so
    /// would expire an old backup's data as soon as it is restored.
    pub fn keep_all(self, keep_all: bool) -> Self {
        Self { keep_all, ..self }
    }

    /// Finds the segments by reading them all, for a folder whose manifest is damaged or lost.
    pub fn without_manifest(self, without_manifest: bool) -> Self {
        Self { without_manifest, ..self }
    }
}

/// How far a restore has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RestoreProgress {
    /// The backup is being checked. The cluster has not been touched.
    Checking,
    /// The backup is being stored.
    Storing {
        /// The bytes of its files that have been sent.
        done: u64,
        /// Those that there are to send.
        total: u64,
    },
}
