//! A map of any size in bounded memory: what does not fit goes to a hash table in a temporary file.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// As many as fill a `HashMap` of 2^21 buckets, which is 82 MiB with 32-byte keys.
const ENTRIES_IN_MEMORY: usize = 7 << 18;

/// From keys of `N` bytes to values below `u64::MAX`.
pub struct SpillMap<const N: usize> {
    memory: HashMap<[u8; N], u64>,
    room: usize,
    folder: PathBuf,
    table: Option<Table<N>>,
}

impl<const N: usize> SpillMap<N> {
    /// The file, if one is needed, is in `folder` and has no name.
    pub fn new(folder: PathBuf) -> Self {
        Self { memory: HashMap::new(), room: ENTRIES_IN_MEMORY, folder, table: None }
    }

    pub fn len(&self) -> u64 {
        self.memory.len() as u64 + self.table.as_ref().map_or(0, |table| table.used)
    }

    pub fn get(&self, key: &[u8; N]) -> io::Result<Option<u64>> {
        match (self.memory.get(key), &self.table) {
            (None, Some(table)) => Ok(table.find(key)?.1),
            (value, _) => Ok(value.copied()),
        }
    }

    pub fn insert(&mut self, key: [u8; N], value: u64) -> io::Result<()> {
        if let Some(known) = self.memory.get_mut(&key) {
            *known = value;
        } else if self.memory.len() < self.room {
            self.memory.insert(key, value);
        } else {
            self.spill(&key, value).map_err(|error| {
                let folder = self.folder.display();
                io::Error::other(format!("cannot write a temporary file in {folder}: {error}"))
            })?;
        }
        Ok(())
    }

    fn spill(&mut self, key: &[u8; N], value: u64) -> io::Result<()> {
        let table = match self.table.take() {
            Some(table) if table.used * 2 < table.slots => table,
            Some(table) => table.grown(&self.folder)?,
            None => Table::new(&self.folder, self.room as u64 * 2, RandomState::new())?,
        };
        self.table.insert(table).insert(key, value)
    }
}

/// Open addressing. A slot is a key and then its value plus one, so a hole in the file is free.
struct Table<const N: usize> {
    file: File,
    slots: u64,
    used: u64,
    hasher: RandomState,
}

impl<const N: usize> Table<N> {
    const SLOT_BYTES: usize = N + 8;

    fn new(folder: &Path, slots: u64, hasher: RandomState) -> io::Result<Self> {
        let file = tempfile::tempfile_in(folder)?;
        file.set_len(slots * Self::SLOT_BYTES as u64)?;
        Ok(Self { file, slots, used: 0, hasher })
    }

    /// The offset of the key's slot, and its value if it has one.
    fn find(&self, key: &[u8; N]) -> io::Result<(u64, Option<u64>)> {
        // Slots are in the order of their hashes, so growing writes from one end to the other.
        let mut index =
            ((u128::from(self.hasher.hash_one(key)) * u128::from(self.slots)) >> 64) as u64;
        let mut slot = vec![0; Self::SLOT_BYTES];
        loop {
            let offset = index * Self::SLOT_BYTES as u64;
            self.file.read_exact_at(&mut slot, offset)?;
            match Self::entry(&slot) {
                Some((other, _)) if other != key => index = (index + 1) % self.slots,
                entry => return Ok((offset, entry.map(|(_, value)| value))),
            }
        }
    }

    fn entry(slot: &[u8]) -> Option<(&[u8; N], u64)> {
        let (key, value) = slot.split_first_chunk()?;
        Some((key, u64::from_le_bytes(*value.first_chunk()?).checked_sub(1)?))
    }

    fn insert(&mut self, key: &[u8; N], value: u64) -> io::Result<()> {
        let (offset, old) = self.find(key)?;
        self.used += u64::from(old.is_none());
        self.file.write_all_at(&[&key[..], &(value + 1).to_le_bytes()].concat(), offset)
    }

    fn grown(self, folder: &Path) -> io::Result<Self> {
        let mut grown = Self::new(folder, self.slots * 2, self.hasher)?;
        let (mut old, mut slot) = (BufReader::new(self.file), vec![0; Self::SLOT_BYTES]);
        for _ in 0..self.slots {
            old.read_exact(&mut slot)?;
            if let Some((key, value)) = Self::entry(&slot) {
                grown.insert(key, value)?;
            }
        }
        Ok(grown)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_map_that_outgrows_its_memory_agrees_with_one_that_does_not() {
        let mut map = SpillMap::<2> { room: 3, ..SpillMap::new(std::env::temp_dir()) };
        let mut model = HashMap::new();
        for step in 0..3_000u64 {
            let key = ((step * step % 997) as u16).to_le_bytes();
            assert_eq!(map.get(&key).unwrap(), model.insert(key, step));
            map.insert(key, step).unwrap();
            assert_eq!(map.len(), model.len() as u64);
        }
        assert_eq!(map.memory.len(), 3);
    }
}
