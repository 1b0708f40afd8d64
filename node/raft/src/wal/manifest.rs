//! The two small files that say what the segments must hold, so that a loss is noticed.

use std::io::ErrorKind;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use bytes::BufMut;
use tercet_disk::{Disk, File};

use super::segment::{decode_block, encode_block};
use crate::Error;
use crate::codec::{COUNTER_LIMIT, verified, with_checksum};
use crate::error::At;

const MAGIC: &[u8; 8] = b"TRCT-MAN";
const MANIFEST_BYTES: u64 = 32;
const WATERMARK_BYTES: usize = 16;

pub fn path(dir: &Path) -> PathBuf {
    dir.join("manifest")
}

/// The numbers of the live segments, or `None` if there is no manifest.
pub fn read(disk: &dyn Disk, dir: &Path) -> Result<Option<RangeInclusive<u64>>, Error> {
    let path = path(dir);
    let file = match disk.open(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        file => file.at(&path)?,
    };
    let mut block = vec![0; file.size().at(&path)?.min(MANIFEST_BYTES) as usize];
    file.read_at(&mut block, 0).at(&path)?;
    let mut fields = decode_block(MAGIC, &block, &path)?;
    match (fields.u64(), fields.u64()) {
        (Some(first), Some(last)) if first <= last && last < COUNTER_LIMIT => {
            Ok(Some(first..=last))
        }
        _ => Err(Error::damaged(&path, "it names no segments")),
    }
}

pub fn write(disk: &dyn Disk, dir: &Path, segments: RangeInclusive<u64>) -> Result<(), Error> {
    let mut fields = Vec::new();
    fields.put_u64_le(*segments.start());
    fields.put_u64_le(*segments.end());
    let path = path(dir);
    disk.replace(&path, &encode_block(MAGIC, &fields)).at(&path)
}

/// How much of the last segment is known to be durable.
///
/// It is overwritten after each fsync of the segment, and is not itself synced until shutdown. A
/// killed process leaves it exact. A power cut leaves it low or unreadable, but never high.
pub struct Watermark {
    path: PathBuf,
    file: Box<dyn File>,
}

impl Watermark {
    pub fn open(disk: &dyn Disk, dir: &Path) -> Result<Self, Error> {
        let path = dir.join("watermark");
        Ok(Self { file: disk.open_for_write(&path).at(&path)?, path })
    }

    /// The mark for the segment with this salt, or zero.
    pub fn get(&self, salt: u64) -> u32 {
        let mut block = [0; WATERMARK_BYTES];
        let mut read = || {
            self.file.read_at(&mut block, 0).ok()?;
            let mut fields = verified(&block)?;
            fields.u64().filter(|&found| found == salt)?;
            fields.u32()
        };
        read().unwrap_or(0)
    }

    pub fn set(&self, salt: u64, synced: u32) -> Result<(), Error> {
        let mut block = Vec::with_capacity(WATERMARK_BYTES);
        block.put_u64_le(salt);
        block.put_u32_le(synced);
        self.file.write_at(&with_checksum(block), 0).at(&self.path)
    }

    pub fn sync(&self) -> Result<(), Error> {
        self.file.sync().at(&self.path)
    }
}
