//! What can go wrong.

use std::io;
use std::path::{Path, PathBuf};

use crate::{MachineError, NodeId};

/// Why a host or a group could not start, or why a replica stopped.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file system refused an operation.
    #[error("{}: {cause}", path.display())]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// What the file system said.
        cause: io::Error,
    },
    /// Data that was once durable is missing or changed.
    #[error("{} is damaged: {problem}", path.display())]
    Damaged {
        /// The file or folder.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// A later release wrote this file.
    #[error("{} has format version {version}, which is too new; upgrade Tercet", path.display())]
    NewerFormat {
        /// The file or folder.
        path: PathBuf,
        /// The version found.
        version: u32,
    },
    /// The state machine failed.
    #[error("{0}")]
    Machine(MachineError),
    /// The settings or the arguments cannot work.
    #[error("{0}")]
    Invalid(String),
    /// The WAL or the replica has already stopped, for this reason.
    #[error("{0}")]
    Stopped(String),
}

impl Error {
    pub(crate) fn damaged(path: &Path, problem: impl Into<String>) -> Self {
        Self::Damaged { path: path.to_owned(), problem: problem.into() }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

/// Adds the file's name to an I/O error.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T, Error>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, Error> {
        self.map_err(|cause| Error::Io { path: path.to_owned(), cause })
    }
}

/// Runs disk work off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::Stopped(error.to_string()))?
}

/// Why a proposal or a read failed. After any of these a proposal may or may not commit.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum GroupError {
    /// This replica does not lead the group.
    #[error("this replica is not the leader")]
    NotLeader {
        /// The node that does, if it is known.
        leader: Option<NodeId>,
    },
    /// This replica was elected, but a majority no longer answers it.
    #[error("a majority of the replicas does not answer")]
    NoQuorum,
    /// This replica has failed, was shut down or was removed, or no replica could take the request.
    #[error("{0}")]
    Stopped(String),
}
