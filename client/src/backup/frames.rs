//! The byte format of a backup's files: a header, and then compressed messages in checksummed frames.
//!
//! Each checksum is seeded with the one before, so the last vouches for the whole file.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use prost::Message;
use tercet_proto::MAX_MESSAGE_BYTES;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{BackupError, Result, damaged, io_error};

const MAGIC: [u8; 8] = *b"TERCETBK";
pub(super) const VERSION: u32 = 1;
const HEADER_BYTES: u64 = 12;
/// A frame's length and its checksum.
const PREFIX_BYTES: u64 = 12;

/// How far a file has been written or read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Extent {
    pub bytes: u64,
    pub checksum: u64,
}

impl Extent {
    fn of_header(version: u32) -> Self {
        let checksum = xxh3_64(&[&MAGIC[..], &version.to_le_bytes()].concat());
        Self { bytes: HEADER_BYTES, checksum }
    }

    fn add(&mut self, body: &[u8]) {
        self.bytes += PREFIX_BYTES + body.len() as u64;
        self.checksum = xxh3_64_with_seed(body, self.checksum);
    }
}

pub(super) struct Writer {
    path: PathBuf,
    file: BufWriter<File>,
    pub extent: Extent,
}

impl Writer {
    pub fn create(path: &Path) -> Result<Self> {
        let mut file = BufWriter::new(File::create(path).map_err(io_error(path))?);
        file.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat()).map_err(io_error(path))?;
        Ok(Self { path: path.into(), file, extent: Extent::of_header(VERSION) })
    }

    pub fn append(&mut self, message: &impl Message) -> Result<()> {
        let body = lz4_flex::compress_prepend_size(&message.encode_to_vec());
        self.extent.add(&body);
        let (length, checksum) = (body.len() as u32, self.extent.checksum);
        let parts = [&length.to_le_bytes()[..], &checksum.to_le_bytes(), &body];
        parts.iter().try_for_each(|part| self.file.write_all(part)).map_err(io_error(&self.path))
    }

    /// Makes the content durable. The file's name is its folder's to make so.
    pub fn finish(mut self) -> Result<Extent> {
        let synced = self.file.flush().and_then(|()| self.file.get_ref().sync_all());
        synced.map(|()| self.extent).map_err(io_error(&self.path))
    }
}

pub(super) struct Reader {
    path: PathBuf,
    file: BufReader<File>,
    length: u64,
    /// What the manifest says of the file.
    expected: Option<Extent>,
    pub extent: Extent,
}

impl Reader {
    pub fn open(path: &Path, expected: Option<Extent>) -> Result<Self> {
        let file = File::open(path).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => damaged(path, "is missing"),
            _ => io_error(path)(cause),
        })?;
        let length = file.metadata().map_err(io_error(path))?.len();
        let (file, extent) = (BufReader::new(file), Extent::of_header(VERSION));
        let mut reader = Self { path: path.into(), file, length, expected, extent };
        match (reader.array()?, u32::from_le_bytes(reader.array()?)) {
            (MAGIC, VERSION) => Ok(reader),
            (MAGIC, version) if version > VERSION => {
                Err(BackupError::NewerFormat { path: path.into(), version })
            }
            _ => Err(reader.damaged("has no backup's header")),
        }
    }

    pub fn damaged(&self, problem: &'static str) -> BackupError {
        damaged(&self.path, problem)
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.file.read_exact(bytes).map_err(|cause| match cause.kind() {
            io::ErrorKind::UnexpectedEof => self.damaged("is cut short"),
            _ => io_error(&self.path)(cause),
        })
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }

    /// The next frame's body, checked and still compressed.
    pub fn next_body(&mut self) -> Result<Option<Vec<u8>>> {
        if self.extent.bytes == self.length {
            return match self.expected {
                Some(expected) if expected.bytes > self.length => Err(self.damaged("is cut short")),
                Some(expected) if expected != self.extent => {
                    Err(self.damaged("is not the file that the manifest lists"))
                }
                _ => Ok(None),
            };
        }
        let length = u32::from_le_bytes(self.array()?) as usize;
        let checksum = u64::from_le_bytes(self.array()?);
        if length > lz4_flex::block::get_maximum_output_size(MAX_MESSAGE_BYTES) + size_of::<u32>() {
            return Err(self.damaged("has a frame of an impossible length"));
        }
        let mut body = vec![0; length];
        self.fill(&mut body)?;
        self.extent.add(&body);
        if self.extent.checksum != checksum {
            return Err(self.damaged("fails its checksum"));
        }
        Ok(Some(body))
    }

    pub fn next_message<M: Message + Default>(&mut self) -> Result<Option<M>> {
        let Some(body) = self.next_body()? else { return Ok(None) };
        let sized = lz4_flex::block::uncompressed_size(&body).ok();
        let sized = sized.filter(|&(size, _)| size <= MAX_MESSAGE_BYTES);
        let plain = sized.and_then(|(size, block)| lz4_flex::decompress(block, size).ok());
        let message = plain.and_then(|plain| M::decode(&plain[..]).ok());
        message.map(Some).ok_or_else(|| self.damaged("has a frame that cannot be decoded"))
    }
}
