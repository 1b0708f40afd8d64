//! What stops a node, and what stops one replica.

use std::io;
use std::path::{Path, PathBuf};

use tercet_kinds::KindError;
use tercet_model::NodeId;
use tercet_proto::convert::Malformed;

use crate::versioned::FormatError;

/// Why a node cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// The settings make no sense, alone or beside the peers' or the folder's.
    #[error("{0}")]
    Config(String),
    /// Another process has the data folder.
    #[error("{} is in use by another tercet process", .0.display())]
    FolderInUse(PathBuf),
    /// The data folder is another node's.
    #[error("{} belongs to node {owner}, not to node {node}", .path.display())]
    OtherNode {
        /// The folder.
        path: PathBuf,
        /// The node that created it.
        owner: NodeId,
        /// This node.
        node: NodeId,
    },
    /// The data folder and the peers belong to different clusters.
    #[error(
        "{} belongs to another cluster ({ours:016x}) than this node's peers ({theirs:016x}); start \
         it with its own peers, or on an empty folder",
        .path.display()
    )]
    OtherCluster {
        /// The folder.
        path: PathBuf,
        /// The folder's cluster.
        ours: u64,
        /// The peers' cluster.
        theirs: u64,
    },
    /// The node has been removed from its cluster.
    #[error(
        "node {0} has been removed from its cluster; to add it again, join with an empty folder"
    )]
    Removed(NodeId),
    /// A file is damaged, missing or of a newer format.
    #[error("{}: {detail}", .path.display())]
    Unreadable {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        detail: String,
    },
    /// The file system failed.
    #[error("{}: {cause}", .path.display())]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// The failure.
        cause: io::Error,
    },
    /// The disk failed a write or an fsync.
    #[error("the disk failed: {0}")]
    Disk(String),
    /// The WAL or a replica could not be opened.
    #[error(transparent)]
    Replication(#[from] tercet_raft::Error),
    /// The listener failed.
    #[error("the node's gRPC server failed")]
    Server(#[from] tonic::transport::Error),
}

impl NodeError {
    /// Whether a fresh copy of the data would help. It would not if the data is only too new.
    pub(crate) fn is_damage(&self) -> bool {
        use tercet_btree::Error::{Locked, NewerFormat};
        use tercet_raft::Error::{Damaged, Io, Machine, Stopped};
        match self {
            Self::Replication(Machine(cause)) => {
                let unopened = cause.downcast_ref().map(|unopened: &Unopened| &unopened.error);
                !matches!(cause.downcast_ref(), Some(NewerFormat { .. } | Locked { .. }))
                    && !matches!(unopened, Some(StateError::Format(FormatError::Newer(_))))
            }
            Self::Replication(error) => matches!(error, Damaged { .. } | Io { .. } | Stopped(_)),
            _ => false,
        }
    }

    pub(crate) fn io(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { path: path.to_owned(), cause }
    }
}

/// A checkpoint whose saved state cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{}: {error}", .dir.display())]
pub(crate) struct Unopened {
    pub dir: PathBuf,
    pub error: StateError,
}

/// Why a replica stops. None of these is a verdict on a command: applying one cannot refuse it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StateError {
    #[error(transparent)]
    Store(#[from] tercet_btree::Error),
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error("a stored record is malformed: {0}")]
    Malformed(#[from] Malformed),
    #[error("the replica's data is inconsistent: {0}")]
    Inconsistent(String),
    /// The one exception: a read that cannot be answered, from a replica that is sound.
    #[error("{}", .0.message())]
    Refused(#[from] tonic::Status),
}

impl From<KindError> for StateError {
    fn from(error: KindError) -> Self {
        match error {
            KindError::Storage(cause) => match cause.downcast() {
                Ok(own) => *own,
                Err(other) => Self::Inconsistent(other.to_string()),
            },
            KindError::Corrupt(cause) => Self::Inconsistent(cause),
            KindError::Refused(cause) => Self::Refused(tonic::Status::failed_precondition(cause.0)),
        }
    }
}

impl From<StateError> for KindError {
    fn from(error: StateError) -> Self {
        Self::Storage(Box::new(error))
    }
}

pub(crate) type StateResult<T> = Result<T, StateError>;
