//! The writes and changes of size that no fsync has covered yet.

use std::collections::{BTreeMap, HashMap};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::{fs, io};

use rand::RngExt;
use rand::rngs::StdRng;

use crate::File;

/// What a disk writes whole or not at all.
const SECTOR_BYTES: u64 = 512;

/// What happens at an offset.
#[derive(Debug)]
pub enum Edit {
    Write(Vec<u8>),
    End,
}

#[derive(Debug)]
struct Change {
    step: u64,
    offset: u64,
    edit: Edit,
    old_bytes: Vec<u8>,
    old_size: u64,
}

#[derive(Debug)]
struct Unsynced {
    file: Arc<fs::File>,
    changes: Vec<Change>,
}

/// By inode, since a file can be renamed and opened twice.
#[derive(Debug, Default)]
pub struct Contents(BTreeMap<u64, Unsynced>);

impl Contents {
    pub fn edit(
        &mut self,
        step: u64,
        file: &Arc<fs::File>,
        offset: u64,
        edit: Edit,
    ) -> io::Result<()> {
        let metadata = file.metadata()?;
        let old_size = metadata.len();
        let end = match &edit {
            Edit::Write(data) => old_size.min(offset + data.len() as u64),
            Edit::End => old_size,
        };
        let mut old_bytes = vec![0; end.saturating_sub(offset) as usize];
        file.read_at(&mut old_bytes, offset)?;
        match &edit {
            Edit::Write(data) => file.write_at(data, offset)?,
            Edit::End => file.set_size(offset)?,
        }
        let new = || Unsynced { file: file.clone(), changes: Vec::new() };
        let changes = &mut self.0.entry(metadata.ino()).or_insert_with(new).changes;
        changes.push(Change { step, offset, edit, old_bytes, old_size });
        Ok(())
    }

    pub fn synced(&mut self, inode: u64, through: u64) {
        let Some(unsynced) = self.0.get_mut(&inode) else { return };
        unsynced.changes.retain(|change| change.step > through);
        if unsynced.changes.is_empty() {
            self.0.remove(&inode);
        }
    }

    pub fn forget_deleted(&mut self) {
        self.0.retain(|_, unsynced| unsynced.file.metadata().is_ok_and(|file| file.nlink() > 0));
    }

    /// Puts a file back as it was at its last fsync.
    pub fn lose(&mut self, inode: u64) -> io::Result<()> {
        self.0.remove(&inode).map_or(Ok(()), |unsynced| unsynced.undo())
    }

    /// Does that to every file. With luck, parts of what they lose had reached the disk.
    pub fn lose_all(&mut self, mut luck: Option<&mut StdRng>) -> io::Result<()> {
        for unsynced in std::mem::take(&mut self.0).into_values() {
            let size = unsynced.file.size()?;
            unsynced.undo()?;
            if let Some(luck) = &mut luck {
                unsynced.redo_some(size, luck)?;
            }
        }
        Ok(())
    }
}

impl Unsynced {
    fn undo(&self) -> io::Result<()> {
        self.changes.iter().rev().try_for_each(|change| {
            self.file.write_at(&change.old_bytes, change.offset)?;
            self.file.set_size(change.old_size)
        })
    }

    /// Leaves the size, and each sector, as it was after some number of the changes.
    fn redo_some(&self, last_size: u64, luck: &mut StdRng) -> io::Result<()> {
        let (all, current) = (self.changes.len(), luck.random::<f64>());
        let mut moment = || if luck.random_bool(current) { all } else { luck.random_range(0..all) };
        let (size_moment, mut moments) = (moment(), HashMap::new());
        for (index, Change { offset, edit, .. }) in self.changes.iter().enumerate() {
            match edit {
                Edit::End if index < size_moment => self.file.set_size(*offset)?,
                Edit::End => {}
                Edit::Write(data) => {
                    let (mut at, mut rest) = (*offset, &data[..]);
                    while !rest.is_empty() {
                        let length = rest.len().min((SECTOR_BYTES - at % SECTOR_BYTES) as usize);
                        if index < *moments.entry(at / SECTOR_BYTES).or_insert_with(&mut moment) {
                            self.file.write_at(&rest[..length], at)?;
                        }
                        (at, rest) = (at + length as u64, &rest[length..]);
                    }
                }
            }
        }
        self.file.set_size(self.changes.get(size_moment).map_or(last_size, |next| next.old_size))
    }
}
