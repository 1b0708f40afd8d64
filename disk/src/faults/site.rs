//! The steps that change a disk, and the parts of a node's work that they belong to.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::parent;

#[derive(Clone, Copy, PartialEq)]
pub enum Action<'a> {
    Create,
    Write(&'a [u8]),
    Resize,
    Sync,
    Rename,
    Remove,
    SyncFolder,
}

#[derive(Clone, Copy)]
pub struct Step<'a>(pub Action<'a>, pub &'a Path);

impl fmt::Display for Step<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let action = match self.0 {
            Action::Create => "creation",
            Action::Write(_) => "write",
            Action::Resize => "resize",
            Action::Sync | Action::SyncFolder => "fsync",
            Action::Rename => "rename",
            Action::Remove => "removal",
        };
        write!(f, "{action} of {}", self.1.display())
    }
}

/// A class of steps.
#[derive(Debug, Clone, PartialEq)]
pub enum Site {
    /// Every step.
    Anywhere,
    /// Every step in the WAL's folder.
    Wal,
    /// Those among them that start and retire its files.
    WalRoll,
    /// Every step in a replica's folder.
    Checkpoint,
    /// The write of a segment that holds this text, and from then on every step in its folder.
    SegmentWith(String),
    /// Every step in this folder.
    Folder(PathBuf),
    /// The removal of a segment.
    Cleaning,
    /// Every step in or on a folder that receives a snapshot.
    Snapshot,
    /// The rename of a snapshot that has arrived, and from then on [`Site::Folders`].
    Swap,
    /// The renames, removals and fsyncs that put one folder in another's place.
    Folders,
}

impl Site {
    /// `root` is the node's data folder.
    pub(super) fn includes(&self, step: Step, root: &Path) -> bool {
        let Step(action, path) = step;
        let folder = if action == Action::SyncFolder { path } else { parent(path) };
        let is = |path: &Path, extension: &str| path.extension() == Some(extension.as_ref());
        let within = |site: Self| site.includes(step, root);
        match self {
            Self::Anywhere => true,
            Self::Wal => folder == root.join("wal"),
            Self::WalRoll => {
                let appends = matches!(action, Action::Write(_) | Action::Sync) && !is(path, "tmp");
                within(Self::Wal) && !appends
            }
            Self::Checkpoint => {
                parent(folder) == root && !within(Self::Wal) && !within(Self::Snapshot)
            }
            Self::SegmentWith(text) => {
                let Action::Write(data) = action else { return false };
                within(Self::Checkpoint) && String::from_utf8_lossy(data).contains(text)
            }
            Self::Folder(wanted) => folder == wanted,
            Self::Cleaning => action == Action::Remove && is(path, "h5"),
            Self::Snapshot => [path, folder].iter().any(|at| is(at, "incoming") || is(at, "new")),
            Self::Swap => action == Action::Rename && is(path, "incoming"),
            Self::Folders => folder == root && path.is_dir(),
        }
    }

    /// Notes that a step at this site has been taken.
    pub(super) fn narrow_to(&mut self, step: Step) {
        match self {
            Self::SegmentWith(_) => *self = Self::Folder(parent(step.1).to_owned()),
            Self::Swap => *self = Self::Folders,
            _ => {}
        }
    }
}
