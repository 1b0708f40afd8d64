//! An open file of a faulty disk.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use rustix::io::Errno;

use super::FaultyDisk;
use super::content::Edit;
use super::site::{Action, Step};
use crate::File;

#[derive(Debug)]
pub struct FaultyFile {
    disk: FaultyDisk,
    path: PathBuf,
    inode: u64,
    file: Arc<fs::File>,
}

impl FaultyFile {
    pub fn boxed(disk: &FaultyDisk, path: &Path, file: fs::File) -> io::Result<Box<dyn File>> {
        let (inode, file) = (file.metadata()?.ino(), Arc::new(file));
        Ok(Box::new(Self { disk: disk.clone(), path: path.to_owned(), inode, file }))
    }
}

impl File for FaultyFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let _powered = self.disk.0.lock();
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let (mut state, step) = (self.disk.0.lock(), Step(Action::Write(data), &self.path));
        let number = state.begin(step)?;
        let growth = (offset + data.len() as u64).saturating_sub(self.file.size()?);
        // As on a real disk, the part that fits is written.
        let excess = growth - state.take_room(growth, step);
        let fits = &data[..data.len().saturating_sub(excess as usize)];
        state.contents.edit(number, &self.file, offset, Edit::Write(fits.to_vec()))?;
        if excess == 0 { Ok(()) } else { Err(Errno::NOSPC.into()) }
    }

    fn size(&self) -> io::Result<u64> {
        let _powered = self.disk.0.lock();
        self.file.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        let (mut state, step) = (self.disk.0.lock(), Step(Action::Resize, &self.path));
        let (number, old) = (state.begin(step)?, self.file.size()?);
        let growth = size.saturating_sub(old);
        let taken = state.take_room(growth, step);
        if taken < growth {
            state.give_room(taken);
            return Err(Errno::NOSPC.into());
        }
        state.give_room(old.saturating_sub(size));
        state.contents.edit(number, &self.file, size, Edit::End)
    }

    fn sync(&self) -> io::Result<()> {
        let synced = self.disk.sync(Step(Action::Sync, &self.path), || self.file.sync());
        let mut state = self.disk.0.lock();
        match synced {
            Ok(through) => state.contents.synced(self.inode, through),
            // The power cycle that follows decides what is lost.
            Err(_) if state.faults.steps_left.is_some() => {}
            Err(_) => state.contents.lose(self.inode)?,
        }
        synced.map(drop)
    }
}
