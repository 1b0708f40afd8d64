//! Appends frames to the last segment.

use std::path::Path;
use std::sync::Arc;

use tercet_disk::Disk;

use super::record::Record;
use super::segment::{self, Header, Location, Segment};
use crate::error::At;
use crate::metrics::TOTALS;
use crate::{Error, GroupId};

/// Data of this size goes to the file directly. Anything smaller is gathered into one write.
const LARGE_BYTES: usize = 64 << 10;

/// Zeros written ahead of small batches. An fsync that overwrites them need not also commit a new
/// file size and new blocks to the file system's journal.
static PADDING: [u8; PADDING_BYTES] = [0; _];
pub const PADDING_BYTES: usize = 256 << 10;

pub struct Tail {
    pub segment: Arc<Segment>,
    /// Frames that end at `length`, and are not in the file yet.
    buffer: Vec<u8>,
    length: u32,
    synced: u32,
    /// Where the padding ends.
    padded: u32,
}

impl Tail {
    /// Starts a segment, over anything that a crash left under its name. Nothing is durable yet.
    pub fn create(
        disk: &dyn Disk,
        dir: &Path,
        number: u64,
        previous_length: u32,
    ) -> Result<Self, Error> {
        let path = segment::path(dir, number);
        let file = disk.open_for_write(&path).at(&path)?;
        file.set_size(0).at(&path)?;
        let header = Header { number, salt: rand::random(), previous_length };
        let buffer = header.encode();
        let length = buffer.len() as u32;
        let segment = Arc::new(Segment { header, path, file });
        Ok(Self { segment, buffer, length, synced: 0, padded: length })
    }

    /// Goes on after `length` durable bytes.
    pub fn resume(segment: Arc<Segment>, length: u32) -> Self {
        Self { segment, buffer: Vec::new(), length, synced: length, padded: length }
    }

    pub fn length(&self) -> u32 {
        self.length
    }

    pub fn append(&mut self, group: GroupId, record: &Record) -> Result<Location, Error> {
        let (header, offset, buffered) = (self.segment.header, self.length, self.buffer.len());
        let data = header.encode_frame((group, record), offset, self.synced, &mut self.buffer);
        self.length += (self.buffer.len() - buffered) as u32;
        if self.buffer.len() + data.len() < LARGE_BYTES {
            self.buffer.extend_from_slice(data);
        } else {
            self.write_buffer()?;
            self.write(data, self.length)?;
        }
        self.length += data.len() as u32;
        Ok(Location { segment: header.number, offset, length: self.length - offset })
    }

    /// Pads the file if a small batch has outgrown it. Padding for large ones would double the I/O.
    pub fn pad(&mut self) -> Result<(), Error> {
        if self.length > self.padded && ((self.length - self.synced) as usize) < LARGE_BYTES / 2 {
            self.write(&PADDING, self.length)?;
            self.padded = self.length + PADDING.len() as u32;
        }
        Ok(())
    }

    pub fn sync(&mut self) -> Result<(), Error> {
        if self.synced < self.length {
            self.write_buffer()?;
            let timer = TOTALS.fsyncs.start_timer();
            self.segment.file.sync().at(&self.segment.path)?;
            timer.observe_duration();
            TOTALS.wal_bytes.inc_by((self.length - self.synced).into());
            self.synced = self.length;
        }
        Ok(())
    }

    /// Makes every frame durable, and gives back the padding.
    pub fn close(&mut self) -> Result<(), Error> {
        self.sync()?;
        if self.padded > self.length {
            self.segment.file.set_size(self.length.into()).at(&self.segment.path)?;
            self.padded = self.length;
        }
        Ok(())
    }

    fn write_buffer(&mut self) -> Result<(), Error> {
        self.write(&self.buffer, self.length - self.buffer.len() as u32)?;
        self.buffer.clear();
        Ok(())
    }

    fn write(&self, data: &[u8], offset: u32) -> Result<(), Error> {
        if data.is_empty() {
            return Ok(());
        }
        self.segment.file.write_at(data, offset.into()).at(&self.segment.path)
    }
}
