//! A disk that dies on cue, and can then forget what was never synced.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::StdRng;
use tercet_disk::{Disk, File, OsDisk};

#[derive(Debug, Clone, Default)]
pub struct FaultyDisk(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    /// How many more changes succeed.
    changes_left: Option<usize>,
    /// The durable content of each file that has changed since its last sync.
    durable: BTreeMap<PathBuf, Vec<u8>>,
    /// Fills `durable`, which is slow for large files.
    tracking: bool,
    syncs: usize,
}

impl FaultyDisk {
    /// A disk that supports [`FaultyDisk::cut_power`].
    pub fn tracking() -> Self {
        Self(Arc::new(Mutex::new(State { tracking: true, ..State::default() })))
    }

    pub fn die_after(&self, changes: usize) {
        self.0.lock().changes_left = Some(changes);
    }

    pub fn heal(&self) {
        self.0.lock().changes_left = None;
    }

    pub fn syncs(&self) -> usize {
        self.0.lock().syncs
    }

    /// Keeps a random part of each file's unsynced changes.
    pub fn cut_power(&self, random: &mut StdRng) {
        for (path, mut old) in std::mem::take(&mut self.0.lock().durable) {
            let Ok(mut new) = fs::read(&path) else { continue };
            let length = random.random_range(old.len().min(new.len())..=old.len().max(new.len()));
            old.resize(length, 0);
            new.extend(old.iter().skip(new.len()));
            for (old, new) in old.chunks_mut(64).zip(new.chunks(64)) {
                if random.random() {
                    old.copy_from_slice(&new[..old.len()]);
                }
            }
            fs::write(path, old).unwrap();
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        let mut state = self.0.lock();
        if let Some(left) = &mut state.changes_left {
            *left = left.checked_sub(1).ok_or_else(|| io::Error::other("the disk has died"))?;
        }
        change(&mut state)
    }
}

impl Disk for FaultyDisk {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        OsDisk.open(path)
    }

    fn open_for_write(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let file = self.change(|_| OsDisk.open_for_write(path))?;
        Ok(Box::new(FaultyFile { disk: self.clone(), path: path.to_owned(), file }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.change(|_| OsDisk.rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.change(|_| OsDisk.remove(path))
    }

    fn sync_dir(&self, _: &Path) -> io::Result<()> {
        self.change(|_| Ok(()))
    }
}

#[derive(Debug)]
struct FaultyFile {
    disk: FaultyDisk,
    path: PathBuf,
    file: Box<dyn File>,
}

impl FaultyFile {
    fn modify(&self, modify: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.disk.change(|state| {
            if state.tracking && !state.durable.contains_key(&self.path) {
                state.durable.insert(self.path.clone(), fs::read(&self.path)?);
            }
            modify()
        })
    }
}

impl File for FaultyFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.modify(|| self.file.write_at(data, offset))
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.modify(|| self.file.set_size(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.change(|state| {
            state.durable.remove(&self.path);
            state.syncs += 1;
            Ok(())
        })
    }
}
