//! The header that fills a segment's HDF5 user block.
//!
//! It gives the offset of every dataset, so a store never asks libhdf5 to parse a file. The
//! library does not check most of its metadata, and damaged metadata can crash it.

use std::path::Path;

use crate::rows::MAX_WORDS;
use crate::value_list::MAX_CHUNK_VALUES;
use crate::{Error, Result};

/// The version of the segment format that this release writes, and the newest that it reads.
pub const FORMAT_VERSION: u64 = 1;
pub const HEADER_BYTES: usize = 512;
const MAGIC: u64 = u64::from_le_bytes(*b"TERCETBT");

/// Bytes of a segment file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extent {
    pub offset: u64,
    pub length: u64,
    /// Zero for pages and blobs, which carry their own.
    pub checksum: u64,
}

impl Extent {
    fn words(self) -> [u64; 3] {
        [self.offset, self.length, self.checksum]
    }

    fn from_words(words: &[u64]) -> Self {
        Self { offset: words[0], length: words[1], checksum: words[2] }
    }

    pub fn ends_within(self, length: u64) -> bool {
        self.offset.checked_add(self.length).is_some_and(|end| end <= length)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Header {
    pub number: u64,
    /// The live bytes that the segment began with, and those of its manifest and state.
    pub payload: u64,
    /// The HDF5 file proper: everything after the header.
    pub body: Extent,
    pub pages: Extent,
    pub blocks: Extent,
    pub chunks: Extent,
    /// Empty unless the segment ends a checkpoint.
    pub manifest: Extent,
    pub state: Extent,
}

pub fn crc(bytes: &[u8]) -> u64 {
    crc32fast::hash(bytes).into()
}

pub fn words(bytes: &[u8]) -> Vec<u64> {
    bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect()
}

impl Header {
    fn extents(&self) -> [Extent; 6] {
        [self.body, self.pages, self.blocks, self.chunks, self.manifest, self.state]
    }

    pub fn encode(&self) -> Vec<u8> {
        let fixed = [MAGIC, FORMAT_VERSION, self.number, self.payload];
        let words = fixed.into_iter().chain(self.extents().into_iter().flat_map(Extent::words));
        let mut bytes: Vec<u8> = words.flat_map(u64::to_le_bytes).collect();
        bytes.resize(HEADER_BYTES - 8, 0);
        bytes.extend(crc(&bytes).to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8; HEADER_BYTES], file_length: u64, path: &Path) -> Result<Self> {
        let words = words(bytes);
        // The checksum comes first, so that a flipped bit is not taken for a newer format.
        if words[0] != MAGIC || words.last() != Some(&crc(&bytes[..HEADER_BYTES - 8])) {
            return Err(Error::corrupt(path, "the header fails its checksum"));
        }
        if words[1] > FORMAT_VERSION {
            let (path, found) = (path.to_owned(), words[1]);
            return Err(Error::NewerFormat { path, found, supported: FORMAT_VERSION });
        }
        let [body, pages, blocks, chunks, manifest, state] =
            std::array::from_fn(|index| Extent::from_words(&words[4 + 3 * index..]));
        let (number, payload) = (words[2], words[3]);
        let header = Self { number, payload, body, pages, blocks, chunks, manifest, state };
        if !header.extents().iter().all(|extent| extent.ends_within(file_length)) {
            return Err(Error::corrupt(path, format!("it is cut short, at {file_length} bytes")));
        }
        Ok(header)
    }
}

/// A row of the `chunks` dataset.
#[derive(Clone, Copy, Debug, Default)]
pub struct ChunkPlace {
    pub extent: Extent,
    pub width: usize,
    pub capacity: usize,
    /// The dataset under `lists` that holds the chunk, and the chunk's first column there.
    pub dataset: u64,
    pub column: u64,
}

impl ChunkPlace {
    pub const WORDS: usize = 7;

    pub fn words(&self) -> [u64; Self::WORDS] {
        let [offset, length, checksum] = self.extent.words();
        let (width, capacity) = (self.width as u64, self.capacity as u64);
        [offset, length, checksum, width, capacity, self.dataset, self.column]
    }

    pub fn from_words(words: &[u64; Self::WORDS]) -> Option<Self> {
        let up_to = |word: u64, most| usize::try_from(word).ok().filter(|n| (1..=most).contains(n));
        Some(Self {
            extent: Extent::from_words(words),
            width: up_to(words[3], MAX_WORDS)?,
            capacity: up_to(words[4], MAX_CHUNK_VALUES)?,
            dataset: words[5],
            column: words[6],
        })
    }
}
