//! A store's folder: its lock, the names in it, and the right to change it.

use std::fs::{self, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use tercet_disk::Disk;

use crate::{Cache, Error, Result};

const SEGMENT_SUFFIX: &str = ".h5";
const DRAFT_SUFFIX: &str = ".draft";
const MARK_SUFFIX: &str = ".latest";

static NEXT_HANDLE: AtomicU64 = AtomicU64::new(0);

#[derive(Debug)]
pub struct Folder {
    pub path: PathBuf,
    pub disk: Arc<dyn Disk>,
    pub cache: Cache,
    /// Names this opening of the folder in the cache. It never uses a segment's number twice.
    pub handle: u64,
    /// Held until the store is dropped. After that the path may name another store's folder, so
    /// every change checks for the lock, and keeps it from being released meanwhile.
    lock: RwLock<Option<fs::File>>,
    next_number: AtomicU64,
    /// The number in the name of the mark, an empty file.
    marked: Mutex<Option<u64>>,
    /// Files that no checkpoint needs, and that the disk would not remove or withdraw.
    stranded: Mutex<Vec<PathBuf>>,
}

impl Folder {
    /// Locks the folder, removes drafts, and lists the numbers of its segments in order.
    pub fn open(path: &Path, disk: Arc<dyn Disk>, cache: Cache) -> Result<(Self, Vec<u64>)> {
        disk.create_dir(path).map_err(Error::io(path))?;
        // A lock on the folder itself leaves segments free for HDF5 tools, which lock them too.
        let lock = fs::File::open(path).map_err(Error::io(path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked { path: path.to_owned() },
            TryLockError::Error(source) => Error::io(path)(source),
        })?;
        let lock = RwLock::new(Some(lock));
        let (next_number, marked) = (AtomicU64::new(1), Mutex::new(None));
        let (stranded, handle) = (Mutex::default(), NEXT_HANDLE.fetch_add(1, Ordering::Relaxed));
        let mut folder = Self {
            path: path.to_owned(),
            disk,
            cache,
            handle,
            lock,
            next_number,
            marked,
            stranded,
        };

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
    /// It is zero until the first, and `None` in a folder where no store has written.
    pub fn marked(&self) -> Option<u64> {
        *self.marked.lock()
    }

    /// Records that segment `number` ended a checkpoint, which is durable. Without the mark, a
    /// folder that lost that file would look like one whose checkpoint was interrupted.
    pub fn mark_latest(&self, number: u64) {
        // A mark that lags only detects less, so its failure is no error.
        let _ = self.move_mark(number);
    }

    fn move_mark(&self, number: u64) -> Result<()> {
        let (mut marked, path) = (self.marked.lock(), self.file_path(number, MARK_SUFFIX));
        self.change(&path, || match *marked {
            Some(old) if old == number => Ok(()),
            Some(old) => self.disk.rename(&self.file_path(old, MARK_SUFFIX), &path),
            // The mark may lag after a power cut, but it must exist.
            None => self.disk.open_for_write(&path).and_then(|_| self.disk.sync_dir(&self.path)),
        })?;
        *marked = Some(number);
        Ok(())
    }

    /// Leaves a file in place until [`Folder::remove_stranded`].
    pub fn strand(&self, path: PathBuf) {
        self.stranded.lock().push(path);
    }

    /// Removes the stranded files, once a later manifest is durable. Any that stay are tried
    /// again the next time.
    pub fn remove_stranded(&self) {
        let stranded = std::mem::take(&mut *self.stranded.lock());
        stranded.iter().for_each(|path| self.discard(path));
    }

    /// Removes a file that nothing needs, now or after a later checkpoint.
    pub fn discard(&self, path: &Path) {
        if self.remove(path).is_err() {
            self.strand(path.to_owned());
        }
    }

    /// Writes a segment, durably and atomically, and opens it for reading.
    pub fn publish(&self, number: u64, content: &[u8]) -> Result<Box<dyn tercet_disk::File>> {
        if self.marked().is_none() {
            // The mark tells an interrupted checkpoint from a copy that lacks its last file.
            self.move_mark(0)?;
        }
        let path = self.segment_path(number);
        let draft = self.file_path(number, DRAFT_SUFFIX);
        let published = self.change(&path, || {
            self.disk.open_for_write(&draft)?.write_at(content, 0)?;
            self.disk.publish(&draft, &path)?;
            self.disk.open(&path)
        });
        published.inspect_err(|_| self.discard(&draft))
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
