//! A store's folder: its lock, the names in it, and the right to change it.

use std::fs::{self, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use tercet_disk::Disk;

use crate::{Error, Result};

const SEGMENT_SUFFIX: &str = ".h5";
const DRAFT_SUFFIX: &str = ".draft";
const MARK_SUFFIX: &str = ".latest";

#[derive(Debug)]
pub struct Folder {
    pub path: PathBuf,
    pub disk: Arc<dyn Disk>,
    /// Held until the store is dropped. After that the path may name another store's folder, so
    /// every change checks for the lock, and keeps it from being released meanwhile.
    lock: RwLock<Option<fs::File>>,
    next_number: AtomicU64,
    /// The number in the name of the mark, an empty file.
    marked: Mutex<Option<u64>>,
}

impl Folder {
    /// Locks the folder, removes drafts, and lists the numbers of its segments in order.
    pub fn open(path: &Path, disk: Arc<dyn Disk>) -> Result<(Self, Vec<u64>)> {
        disk.create_dir(path).map_err(Error::io(path))?;
        // A lock on the folder itself leaves segments free for HDF5 tools, which lock them too.
        let lock = fs::File::open(path).map_err(Error::io(path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked { path: path.to_owned() },
            TryLockError::Error(source) => Error::io(path)(source),
        })?;
        let lock = RwLock::new(Some(lock));
        let (next_number, marked) = (AtomicU64::new(1), Mutex::new(None));
        let mut folder = Self { path: path.to_owned(), disk, lock, next_number, marked };

        let mut numbers = Vec::new();
        for entry in fs::read_dir(path).map_err(Error::io(path))? {
            let file = entry.map_err(Error::io(path))?.path();
            if number_of(&file, DRAFT_SUFFIX).is_some() {
                folder.remove(&file)?;
            }
            numbers.extend(number_of(&file, SEGMENT_SUFFIX));
            let marked = folder.marked.get_mut();
            *marked = number_of(&file, MARK_SUFFIX).max(*marked);
        }
        numbers.sort_unstable();
        folder.next_number.store(numbers.last().map_or(1, |last| last + 1), Ordering::Relaxed);
        Ok((folder, numbers))
    }

    /// Releases the lock, once any change under way is done. No change is made afterwards.
    pub fn close(&self) {
        if let Some(lock) = self.lock.write().take() {
            // Closing is not enough while a forked child still shares the descriptor. If this
            // fails, closing is all that is left.
            let _ = lock.unlock();
        }
    }

    /// A number above that of every segment so far, even those of failed checkpoints.
    pub fn take_number(&self) -> u64 {
        self.next_number.fetch_add(1, Ordering::Relaxed)
    }

    pub fn segment_path(&self, number: u64) -> PathBuf {
        self.file_path(number, SEGMENT_SUFFIX)
    }

    fn file_path(&self, number: u64, suffix: &str) -> PathBuf {
        self.path.join(format!("{number:012}{suffix}"))
    }

    /// A segment that is known to have ended a durable checkpoint. There may be later ones.
    pub fn marked(&self) -> Option<u64> {
        *self.marked.lock()
    }

    /// Records that segment `number` ended a checkpoint, which is durable. Without the mark, a
    /// folder that lost that file would look like one whose checkpoint was interrupted.
    pub fn mark_latest(&self, number: u64) {
        let (mut marked, path) = (self.marked.lock(), self.file_path(number, MARK_SUFFIX));
        let moved = self.change(&path, || match *marked {
            Some(old) => self.disk.rename(&self.file_path(old, MARK_SUFFIX), &path),
            None => self.disk.open_for_write(&path).map(drop),
        });
        // A mark that lags only detects less, so it needs no sync, and its failure is no error.
        if moved.is_ok() {
            *marked = Some(number);
        }
    }

    /// Writes a segment, durably and atomically, and opens it for reading.
    pub fn publish(&self, number: u64, content: &[u8]) -> Result<Box<dyn tercet_disk::File>> {
        let path = self.segment_path(number);
        let draft = self.file_path(number, DRAFT_SUFFIX);
        self.change(&path, || {
            let published = (self.disk.open_for_write(&draft))
                .and_then(|file| file.write_at(content, 0))
                .and_then(|()| self.disk.publish(&draft, &path));
            if published.is_err() {
                // The disk may be full. A draft that stays is removed by the next opening.
                let _ = self.disk.remove(&draft);
            }
            published.and_then(|()| self.disk.open(&path))
        })
    }

    /// Removes a file if it exists.
    pub fn remove(&self, path: &Path) -> Result<()> {
        self.change(path, || match self.disk.remove(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        })
    }

    pub fn sync(&self) -> Result<()> {
        self.change(&self.path, || self.disk.sync_dir(&self.path))
    }

    pub fn stale(&self) -> Error {
        Error::StaleCheckpoint { path: self.path.clone() }
    }

    fn change<T>(&self, path: &Path, change: impl FnOnce() -> io::Result<T>) -> Result<T> {
        match &*self.lock.read() {
            Some(_) => change().map_err(Error::io(path)),
            None => Err(self.stale()),
        }
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        self.close();
    }
}

fn number_of(file: &Path, suffix: &str) -> Option<u64> {
    let digits = file.file_name()?.to_str()?.strip_suffix(suffix)?;
    let ours = digits.len() == 12 && digits.bytes().all(|byte| byte.is_ascii_digit());
    digits.parse().ok().filter(|_| ours)
}
