//! A disk that waits when it is full, and remembers when it has failed.
//!
//! Nothing above it needs to handle a full disk: a write simply takes until there is room. Its owner
//! stops taking new work well before that, so that the work in hand can finish and reads go on.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::sleep;
use std::time::Duration;

use parking_lot::Mutex;

use crate::{Disk, File, Room};

/// A file that is given up when something else fills the disk, so that the log can go on.
const RESERVE: &str = "reserve";
const RESERVE_BYTES: usize = 4 << 20;
/// Only urgent writes may take the last of the room.
const URGENT_BYTES: u64 = 2 * RESERVE_BYTES as u64;
/// Work that can wait is begun only with this much free.
const ROOMY_BYTES: u64 = 1 << 30;
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// With less than this free, the disk counts as full.
fn margin(room: Room) -> u64 {
    (room.total / 20).clamp(2 * URGENT_BYTES, 256 << 20)
}

fn is_out_of_room(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// Wraps the disk under one data folder.
#[derive(Debug, Clone)]
pub struct PatientDisk(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    urgent: Vec<PathBuf>,
    full: Arc<AtomicBool>,
    roomy: Arc<AtomicBool>,
    patient: AtomicBool,
    waiting: AtomicUsize,
    /// Whether the reserve is known to be whole.
    reserve: Mutex<bool>,
    failure: Mutex<Option<String>>,
}

impl PatientDisk {
    /// Files directly in `dir` or in `log_dir` are urgent. It does not wait until it is told to.
    pub fn new(disk: Arc<dyn Disk>, dir: &Path, log_dir: &Path) -> Self {
        let (full, roomy, patient, waiting, reserve, failure) = Default::default();
        let (dir, urgent) = (dir.to_owned(), vec![dir.to_owned(), log_dir.to_owned()]);
        Self(Arc::new(Shared {
            disk,
            dir,
            urgent,
            full,
            roomy,
            patient,
            waiting,
            reserve,
            failure,
        }))
    }

    /// Sets whether writes wait for room. If not, they fail, and so do those that are waiting.
    pub fn set_patient(&self, patient: bool) {
        self.0.patient.store(patient, SeqCst);
    }

    /// Set while there is too little room to take new work. [`PatientDisk::look`] keeps it current.
    pub fn full(&self) -> Arc<AtomicBool> {
        self.0.full.clone()
    }

    /// Set while there is room for work that could wait. [`PatientDisk::look`] keeps it current.
    pub fn roomy(&self) -> Arc<AtomicBool> {
        self.0.roomy.clone()
    }

    /// Measures the room, and puts the reserve back if there is enough. It blocks.
    pub fn look(&self) {
        let (shared, room) = (&self.0, self.0.room());
        let has_margin = room.is_none_or(|room| room.free >= margin(room));
        let has_room = has_margin && shared.waiting.load(SeqCst) == 0 && shared.restock();
        shared.set_full(!has_room);
        shared.roomy.store(has_room && room.is_none_or(|room| room.free >= ROOMY_BYTES), SeqCst);
    }

    /// The first error since [`PatientDisk::forget_failure`], other than a failed read. After one,
    /// what is in memory may no longer match what is on disk.
    pub fn failure(&self) -> Option<String> {
        self.0.failure.lock().clone()
    }

    /// For when every file has been closed.
    pub fn forget_failure(&self) {
        self.0.failure.lock().take();
    }
}

impl Shared {
    /// Some file systems do not say.
    fn room(&self) -> Option<Room> {
        self.disk.room(&self.dir).ok().filter(|room| room.total > 0)
    }

    fn set_full(&self, full: bool) {
        match (self.full.swap(full, SeqCst), full) {
            (false, true) => tracing::warn!("the disk of {} is full", self.dir.display()),
            (true, false) => tracing::info!("the disk of {} has room again", self.dir.display()),
            _ => {}
        }
    }

    /// Says whether there was room for the reserve. This also finds out about quotas.
    fn restock(&self) -> bool {
        let (mut is_whole, path) = (self.reserve.lock(), self.dir.join(RESERVE));
        let write = || {
            let file = self.disk.open_for_write(&path)?;
            if file.size()? == RESERVE_BYTES as u64 {
                return Ok(());
            }
            // Zeros would take no room where files are compressed.
            let mut noise = vec![0; 256 << 10];
            rand::fill(&mut noise[..]);
            let mut offsets = (0..RESERVE_BYTES as u64).step_by(noise.len());
            offsets.try_for_each(|offset| file.write_at(&noise, offset))
        };
        let written = if *is_whole { Ok(()) } else { write() };
        *is_whole = written.is_ok();
        let is_short = written.is_err_and(|error| is_out_of_room(&error));
        if is_short {
            _ = self.disk.remove(&path);
        }
        !is_short
    }

    /// Says whether that freed anything.
    fn release_reserve(&self) -> bool {
        let mut is_whole = self.reserve.lock();
        *is_whole = false;
        self.disk.remove(&self.dir.join(RESERVE)).is_ok()
    }

    /// Repeats a change that adds up to `bytes` to `path`, until there is room for it.
    fn with_room<T>(
        &self,
        path: &Path,
        bytes: usize,
        change: impl Fn() -> io::Result<T>,
    ) -> io::Result<T> {
        let is_urgent = path.parent().is_some_and(|dir| self.urgent.iter().any(|one| one == dir));
        let attempt = || {
            let needed = bytes as u64 + URGENT_BYTES;
            if !is_urgent && bytes > 0 && self.room().is_some_and(|room| room.free < needed) {
                return Err(ErrorKind::StorageFull.into());
            }
            change()
        };
        let mut outcome = attempt();
        if outcome.as_ref().is_err_and(is_out_of_room) {
            self.waiting.fetch_add(1, SeqCst);
            self.set_full(true);
            while outcome.as_ref().is_err_and(is_out_of_room) {
                if !(is_urgent && self.release_reserve()) {
                    if !self.patient.load(SeqCst) {
                        break;
                    }
                    sleep(RETRY_DELAY);
                }
                outcome = attempt();
            }
            self.waiting.fetch_sub(1, SeqCst);
        }
        self.noting(path, outcome)
    }

    fn noting<T>(&self, path: &Path, outcome: io::Result<T>) -> io::Result<T> {
        if let Some(error) = outcome.as_ref().err().filter(|e| e.kind() != ErrorKind::NotFound) {
            self.failure.lock().get_or_insert_with(|| format!("{}: {error}", path.display()));
        }
        outcome
    }
}

impl Disk for PatientDisk {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.0.noting(path, self.0.disk.open(path))
    }

    fn open_for_write(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let file = self.0.with_room(path, 0, || self.0.disk.open_for_write(path))?;
        Ok(Box::new(PatientFile { shared: self.0.clone(), path: path.to_owned(), file }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.0.with_room(to, 0, || self.0.disk.rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.0.noting(path, self.0.disk.remove(path))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.0.noting(dir, self.0.disk.sync_dir(dir))
    }

    fn room(&self, path: &Path) -> io::Result<Room> {
        self.0.disk.room(path)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.0.with_room(dir, 0, || self.0.disk.create_dir(dir))
    }
}

#[derive(Debug)]
struct PatientFile {
    shared: Arc<Shared>,
    path: PathBuf,
    file: Box<dyn File>,
}

impl File for PatientFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_at(buffer, offset)
    }

    fn read_vectored_at(&self, buffers: &mut [io::IoSliceMut], offset: u64) -> io::Result<()> {
        self.file.read_vectored_at(buffers, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.shared.with_room(&self.path, data.len(), || self.file.write_at(data, offset))
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.shared.with_room(&self.path, 0, || self.file.set_size(size))
    }

    /// Never repeated, even for lack of room: a second fsync could succeed without writing.
    fn sync(&self) -> io::Result<()> {
        self.shared.noting(&self.path, self.file.sync())
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;
    use crate::faults::FaultyDisk;

    #[test]
    fn a_disk_stops_being_roomy_well_before_it_is_full() {
        let scratch = tempfile::tempdir().unwrap();
        let dir = scratch.path().join("data");
        let faulty = FaultyDisk::new(&dir).unwrap();
        std::fs::create_dir_all(&dir).unwrap();
        let disk = PatientDisk::new(Arc::new(faulty.clone()), &dir, &dir);

        let states = [2 << 30, 900 << 20, 1 << 20].map(|free| {
            faulty.leave_room(free);
            disk.look();
            (disk.roomy().load(SeqCst), disk.full().load(SeqCst))
        });

        assert_eq!(states, [(true, false), (false, false), (false, true)]);
    }
}
