//! A disk that dies on cue. It skips fsyncs, which only a power cut would notice.

use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tercet_disk::{Disk, File, OsDisk};

#[derive(Debug, Clone, Default)]
pub struct FaultyDisk(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    /// How many more changes succeed.
    changes_left: Option<usize>,

    syncs: usize,
}

impl FaultyDisk {
    pub fn die_after(&self, changes: usize) {
        self.0.lock().changes_left = Some(changes);
    }

    pub fn heal(&self) {
        self.0.lock().changes_left = None;
    }

    pub fn syncs(&self) -> usize {
        self.0.lock().syncs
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
        Ok(Box::new(FaultyFile { disk: self.clone(), file }))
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

    file: Box<dyn File>,
}

impl File for FaultyFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.disk.change(|_| self.file.write_at(data, offset))
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.disk.change(|_| self.file.set_size(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.change(|state| {
            state.syncs += 1;
            Ok(())
        })
    }
}
