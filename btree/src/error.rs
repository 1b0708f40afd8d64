use std::io;
use std::path::{Path, PathBuf};

/// The result of an operation on a store.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation on a store failed. Each variant names the file or the folder.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages describe the fields")]
pub enum Error {
    /// The disk refused a read or a write. Nothing is known to be damaged.
    #[error("{}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },

    /// A file is missing, cut short or fails a checksum.
    #[error("{} is corrupt: {detail}", path.display())]
    Corrupt { path: PathBuf, detail: String },

    /// A later release wrote the file.
    #[error("{} has format version {found}, and this release reads up to {supported}: upgrade it", path.display())]
    NewerFormat { path: PathBuf, found: u64, supported: u64 },

    /// Another store, in this process or another, has the folder open.
    #[error("{} is in use by another writer", path.display())]
    Locked { path: PathBuf },

    /// A tree was named with other key and value widths than it was first written with.
    #[error("{}: tree {tree:?} has key and value widths {stored:?}, not {requested:?}", path.display())]
    WidthMismatch { path: PathBuf, tree: String, stored: (usize, usize), requested: (usize, usize) },

    /// The checkpoint's store was dropped, or has begun a later checkpoint.
    #[error("{}: the checkpoint was abandoned, by a later one or by closing the store", path.display())]
    StaleCheckpoint { path: PathBuf },

    /// A [`quick_only`](crate::Snapshot::quick_only) snapshot has refused a read.
    #[error("{}: the read needs the disk, or more effort than it was allowed", path.display())]
    NotQuick { path: PathBuf },

    /// libhdf5 could not lay out a segment.
    #[error("{}: libhdf5 failed: {detail}", path.display())]
    Hdf5 { path: PathBuf, detail: String },
}

impl Error {
    pub(crate) fn io(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { path: path.to_owned(), source }
    }

    pub(crate) fn corrupt(path: &Path, detail: impl Into<String>) -> Self {
        Self::Corrupt { path: path.to_owned(), detail: detail.into() }
    }
}
