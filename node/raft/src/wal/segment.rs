//! A segment file: a header, then one checksummed frame per record.

use std::path::{Path, PathBuf};

use bytes::{BufMut, Bytes};
use tercet_disk::File;

use super::record::Record;
use crate::codec::{Reader, verified, with_checksum};
use crate::error::At;
use crate::{Error, GroupId};

pub const FORMAT_VERSION: u32 = 1;
pub const HEADER_BYTES: usize = 36;
pub const FRAME_HEADER_BYTES: usize = 24;
const MAGIC: &[u8; 8] = b"TRCT-WAL";

/// Where a frame is.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Location {
    pub segment: u64,
    pub offset: u32,
    pub length: u32,
}

#[derive(Debug, Clone, Copy)]
pub struct Header {
    pub number: u64,
    /// Starts every frame. Clients never see it, so their data cannot pass for a frame.
    pub salt: u64,
    /// Where the frames of the segment before this one end.
    pub previous_length: u32,
}

#[derive(Debug)]
pub struct Segment {
    pub header: Header,
    pub path: PathBuf,
    pub file: Box<dyn File>,
}

pub fn path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("{number:012}.wal"))
}

/// The inverse of [`path`].
pub fn number(path: &Path) -> Option<u64> {
    path.file_name()?.to_str()?.strip_suffix(".wal")?.parse().ok()
}

/// Encodes a fixed-size block: magic, format version, `fields`, checksum.
pub fn encode_block(magic: &[u8; 8], fields: &[u8]) -> Vec<u8> {
    with_checksum([magic, &FORMAT_VERSION.to_le_bytes()[..], fields].concat())
}

/// Returns the fields of a block. The version comes first, because it decides the rest.
pub fn decode_block<'a>(
    magic: &[u8; 8],
    block: &'a [u8],
    path: &Path,
) -> Result<Reader<'a>, Error> {
    match block.strip_prefix(magic).and_then(|rest| Reader(rest).u32()) {
        Some(FORMAT_VERSION) => verified(block)
            .and_then(|reader| reader.0.get(12..).map(Reader))
            .ok_or_else(|| Error::damaged(path, "its header fails its checksum")),
        Some(version) if version > FORMAT_VERSION && !only_version_changed(block) => {
            Err(Error::NewerFormat { path: path.to_owned(), version })
        }
        _ => Err(Error::damaged(path, "it does not begin as a WAL file does")),
    }
}

/// Whether the block would pass its checksum with our own version, which a later release's would not.
fn only_version_changed(block: &[u8]) -> bool {
    verified(&[&block[..8], &FORMAT_VERSION.to_le_bytes(), &block[12..]].concat()).is_some()
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let mut fields = Vec::new();
        fields.put_u64_le(self.number);
        fields.put_u64_le(self.salt);
        fields.put_u32_le(self.previous_length);
        encode_block(MAGIC, &fields)
    }

    pub fn decode(block: &[u8], path: &Path) -> Result<Self, Error> {
        let mut fields = decode_block(MAGIC, block, path)?;
        let mut read = || {
            Some(Self {
                number: fields.u64()?,
                salt: fields.u64()?,
                previous_length: fields.u32()?,
            })
        };
        read().ok_or_else(|| Error::damaged(path, "its header is cut short"))
    }

    /// Appends the frame for `record` to `out`, except for the returned tail.
    ///
    /// The frame will lie at `offset` in the file, whose first `synced` bytes are durable.
    pub fn encode_frame<'a>(
        &self,
        (group, record): (GroupId, &'a Record),
        offset: u32,
        synced: u32,
        out: &mut Vec<u8>,
    ) -> &'a [u8] {
        let start = out.len();
        out.put_bytes(0, FRAME_HEADER_BYTES);
        let tail = record.encode(group, out);
        let (header, body) = out[start..].split_at_mut(FRAME_HEADER_BYTES);
        let mut checksum = crc32fast::Hasher::new();
        checksum.update(body);
        checksum.update(tail);

        let mut fields = &mut *header;
        fields.put_u64_le(self.salt);
        fields.put_u32_le((body.len() + tail.len()) as u32);
        fields.put_u32_le(synced);
        fields.put_u32_le(checksum.finalize());
        let own_checksum = frame_checksum(header, offset);
        header[FRAME_HEADER_BYTES - 4..].copy_from_slice(&own_checksum.to_le_bytes());
        tail
    }

    /// Reads the frame header at the start of `bytes`, which lie at `offset` in the file.
    pub fn decode_frame(&self, bytes: &[u8], offset: u32) -> Option<Frame> {
        let mut reader = Reader(bytes);
        reader.u64().filter(|&salt| salt == self.salt)?;
        let frame = Frame { length: reader.u32()?, synced: reader.u32()?, checksum: reader.u32()? };
        (reader.u32()? == frame_checksum(bytes, offset)).then_some(frame)
    }
}

/// Covers the offset too, so that a frame written to the wrong place is not believed.
fn frame_checksum(header: &[u8], offset: u32) -> u32 {
    let mut checksum = crc32fast::Hasher::new();
    checksum.update(&header[..FRAME_HEADER_BYTES - 4]);
    checksum.update(&offset.to_le_bytes());
    checksum.finalize()
}

/// A valid frame header.
pub struct Frame {
    length: u32,
    /// How much of the file was durable when this frame was written.
    pub synced: u32,
    checksum: u32,
}

impl Frame {
    /// The encoded record, if it is whole. `bytes` start at the frame's header.
    pub fn body(&self, bytes: &Bytes) -> Option<Bytes> {
        let body = bytes.get(FRAME_HEADER_BYTES..)?.get(..self.length as usize)?;
        (crc32fast::hash(body) == self.checksum).then(|| bytes.slice_ref(body))
    }
}

impl Segment {
    /// Reads one record back, and verifies it.
    pub fn read(&self, location: Location) -> Result<(GroupId, Record), Error> {
        let mut bytes = vec![0; location.length as usize];
        self.file.read_at(&mut bytes, location.offset.into()).at(&self.path)?;
        let bytes = Bytes::from(bytes);
        self.header
            .decode_frame(&bytes, location.offset)
            .and_then(|frame| Record::decode(&frame.body(&bytes)?))
            .ok_or_else(|| self.bad_record(location.offset))
    }

    pub fn bad_record(&self, offset: u32) -> Error {
        Error::damaged(&self.path, format!("the record at byte {offset} is missing or corrupt"))
    }
}
