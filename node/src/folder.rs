//! The data folder: its lock, its identity file, and the names of what it holds.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use tercet_disk::{Disk, PatientDisk};
use tercet_model::NodeId;
use tercet_proto::internal::Identity;
use tercet_proto::topology::Group;

use crate::{NodeError, versioned};

const IDENTITY: &str = "identity";
const LOCK: &str = "lock";
const QUARANTINE: &str = "quarantine";
const WAL: &str = "wal";

/// A data folder that this process alone may use.
pub(crate) struct Folder {
    path: PathBuf,
    pub disk: PatientDisk,
    _lock: File,
}

impl Folder {
    /// Creates the folder if it is missing, and locks it until the process ends or drops this.
    pub fn lock(path: &Path, disk: Arc<dyn Disk>) -> Result<Self, NodeError> {
        let disk = PatientDisk::new(disk, path, &path.join(WAL));
        disk.create_dir(path).map_err(NodeError::io(path))?;
        let lock_path = path.join(LOCK);
        let lock = File::create(&lock_path).map_err(NodeError::io(&lock_path))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), disk, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(NodeError::FolderInUse(path.to_owned())),
            Err(TryLockError::Error(error)) => Err(NodeError::io(&lock_path)(error)),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn wal(&self) -> PathBuf {
        self.path.join(WAL)
    }

    pub fn replica(&self, group: Group) -> PathBuf {
        match group {
            Group::Catalog => self.path.join("catalog"),
            Group::Shard(shard) => self.path.join(format!("shard-{shard}")),
        }
    }

    pub fn quarantine(&self) -> PathBuf {
        self.path.join(QUARANTINE)
    }

    /// Where the folder `damaged` is kept until its data has been rebuilt.
    pub fn quarantined(&self, damaged: &Path) -> PathBuf {
        self.quarantine().join(damaged.file_name().unwrap_or_default())
    }

    /// Moves the WAL into quarantine. The first is never replaced, as it holds the most.
    pub fn set_wal_aside(&self) -> Result<(), NodeError> {
        let (wal, quarantine) = (self.wal(), self.quarantine());
        let (first, later) = (self.quarantined(&wal), quarantine.join("later-wal"));
        let set_aside = || {
            self.disk.create_dir(&quarantine)?;
            if later.exists() {
                self.disk.remove(&later)?;
            }
            self.disk.rename(&wal, if first.exists() { &later } else { &first })?;
            self.disk.sync_dir(&quarantine)?;
            self.disk.sync_dir(&self.path)
        };
        set_aside().map_err(NodeError::io(&wal))
    }

    pub fn has_quarantine(&self) -> bool {
        self.quarantine().exists()
    }

    pub fn empty_quarantine(&self) -> Result<(), NodeError> {
        let path = self.quarantine();
        self.disk.remove(&path).map_err(NodeError::io(&path))
    }

    /// Runs `work` off the async threads, because on a full disk it waits.
    pub async fn run(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<(), NodeError> + Send + 'static,
    ) -> Result<(), NodeError> {
        let folder = self.clone();
        let outcome = tokio::task::spawn_blocking(move || work(&folder)).await;
        outcome.map_err(|error| NodeError::io(&self.path)(error.into()))?
    }

    /// Reads the folder's identity, or gives an empty folder a new one, for `node` if that is known.
    pub fn identity(&self, node: Option<NodeId>) -> Result<Identity, NodeError> {
        let path = self.path.join(IDENTITY);
        let unreadable = |detail: String| NodeError::Unreadable { path: path.clone(), detail };
        let content = match fs::read(&path) {
            Ok(content) => content,
            Err(error) if error.kind() != ErrorKind::NotFound => {
                return Err(NodeError::io(&path)(error));
            }
            Err(_) if self.wal().exists() => {
                return Err(unreadable("it is missing, though the folder holds data".into()));
            }
            Err(_) => {
                let identity = Identity {
                    node: node.unwrap_or(0),
                    folder_id: rand::random(),
                    ..Default::default()
                };
                return self.save(&identity).map(|()| identity);
            }
        };
        let record = content
            .split_last_chunk()
            .filter(|(record, checksum)| crc32fast::hash(record).to_le_bytes() == **checksum)
            .ok_or_else(|| unreadable("it is damaged: its checksum does not match".into()))?
            .0;
        let identity: Identity = versioned::decode(Bytes::copy_from_slice(record))
            .map_err(|error| unreadable(error.to_string()))?;
        if let Some(node) = node.filter(|&node| identity.node != 0 && identity.node != node) {
            return Err(NodeError::OtherNode {
                path: self.path.clone(),
                owner: identity.node,
                node,
            });
        }
        if identity.started && !self.wal().exists() {
            let detail = "it is missing. If other nodes hold this node's data, empty its folder";
            return Err(NodeError::Unreadable { path: self.wal(), detail: detail.into() });
        }
        Ok(identity)
    }

    pub fn save(&self, identity: &Identity) -> Result<(), NodeError> {
        let path = self.path.join(IDENTITY);
        let mut content = versioned::encode(identity);
        content.extend(crc32fast::hash(&content).to_le_bytes());
        self.disk.replace(&path, &content).map_err(NodeError::io(&path))
    }
}

#[cfg(test)]
mod tests {
    use tercet_disk::OsDisk;

    use super::*;

    fn folder() -> (tempfile::TempDir, Folder) {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::lock(dir.path(), Arc::new(OsDisk)).unwrap();
        (dir, folder)
    }

    #[test]
    fn a_folder_has_one_user_and_one_node() {
        let (dir, folder) = folder();
        let identity = folder.identity(Some(1)).unwrap();
        assert_eq!(folder.identity(Some(1)).unwrap(), identity);
        assert!(matches!(folder.identity(Some(2)), Err(NodeError::OtherNode { owner: 1, .. })));
        let second = Folder::lock(dir.path(), Arc::new(OsDisk));
        assert!(matches!(second, Err(NodeError::FolderInUse(_))));
    }

    #[test]
    fn a_damaged_or_missing_part_is_named() {
        let (dir, folder) = folder();
        let named = || match folder.identity(Some(1)) {
            Err(NodeError::Unreadable { path, .. }) => path,
            other => panic!("{other:?}"),
        };
        folder.save(&Identity { started: true, ..folder.identity(Some(1)).unwrap() }).unwrap();
        assert_eq!(named(), folder.wal());

        let path = dir.path().join(IDENTITY);
        let mut content = fs::read(&path).unwrap();
        content[5] ^= 1;
        fs::write(&path, content).unwrap();
        assert_eq!(named(), path);

        fs::remove_file(&path).unwrap();
        fs::create_dir(folder.wal()).unwrap();
        assert_eq!(named(), path);
    }
}
