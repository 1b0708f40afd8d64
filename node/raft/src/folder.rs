//! A group's folder, and how a received snapshot takes its place.
//!
//! A snapshot arrives in `DIR.incoming`. Renaming that to `DIR.new` is the commit point: from then
//! on, a restart finishes the swap, and before it a restart discards the snapshot.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tercet_disk::Disk;

use crate::Error;
use crate::error::At;

#[derive(Clone)]
pub struct Folder {
    pub disk: Arc<dyn Disk>,
    pub dir: PathBuf,
}

impl Folder {
    /// Creates the folder, or tidies up after a crash.
    pub fn prepare(&self) -> Result<(), Error> {
        self.tidy()?;
        self.disk.create_dir(&self.dir).at(&self.dir)
    }

    /// Deletes the folder and its siblings. After a crash the folder is whole or gone.
    pub fn delete(&self) -> Result<(), Error> {
        self.tidy()?;
        if self.dir.try_exists().at(&self.dir)? {
            self.disk.rename(&self.dir, &self.incoming()).at(&self.dir)?;
            self.sync_parent()?;
            self.discard_incoming()?;
        }
        let parent = self.parent();
        if parent.try_exists().at(parent)? { self.sync_parent() } else { Ok(()) }
    }

    /// Moves the folder to `to`. If an earlier one is there, that stays and this one is deleted.
    pub fn set_aside(&self, to: &Path) -> Result<(), Error> {
        self.tidy()?;
        if self.dir.try_exists().at(&self.dir)? && !to.try_exists().at(to)? {
            let parent = to.parent().unwrap_or(to);
            self.disk.create_dir(parent).at(parent)?;
            self.disk.rename(&self.dir, to).at(&self.dir)?;
            self.disk.sync_dir(parent).at(parent)?;
        }
        self.delete()
    }

    pub fn incoming(&self) -> PathBuf {
        self.sibling("incoming")
    }

    pub fn discard_incoming(&self) -> Result<(), Error> {
        self.remove(&self.incoming())
    }

    /// Moves `source`, whose files are durable, into the folder's place.
    pub fn replace_with(&self, source: &Path) -> Result<(), Error> {
        self.disk.rename(source, &self.sibling("new")).at(source)?;
        self.finish_swap()
    }

    fn tidy(&self) -> Result<(), Error> {
        self.discard_incoming()?;
        let new = self.sibling("new");
        if new.try_exists().at(&new)? { self.finish_swap() } else { Ok(()) }
    }

    fn finish_swap(&self) -> Result<(), Error> {
        self.sync_parent()?;
        self.remove(&self.dir)?;
        self.sync_parent()?;
        self.disk.rename(&self.sibling("new"), &self.dir).at(&self.dir)?;
        self.sync_parent()
    }

    fn sibling(&self, suffix: &str) -> PathBuf {
        self.dir.with_added_extension(suffix)
    }

    fn remove(&self, path: &Path) -> Result<(), Error> {
        if path.try_exists().at(path)? { self.disk.remove(path).at(path) } else { Ok(()) }
    }

    fn parent(&self) -> &Path {
        let parent = self.dir.parent().filter(|parent| !parent.as_os_str().is_empty());
        parent.unwrap_or(Path::new("."))
    }

    fn sync_parent(&self) -> Result<(), Error> {
        self.disk.sync_dir(self.parent()).at(self.parent())
    }
}
