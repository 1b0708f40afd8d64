//! The content of a segment that is still being gathered in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::blob::{BlockLink, Run};
use crate::entries::{Entries, Fit};
use crate::packed::Bounds;
use crate::page::{Link, PAGE_BYTES, Page};
use crate::rows::{MAX_WORDS, Row, Shape, unrolled};
use crate::value_list::Chunk;

/// A list chunk. It is encoded once no more pieces will join it.
pub enum DraftChunk {
    Open(Chunk),
    Encoded { width: usize, stored: Vec<u8> },
}

/// A piece of a value list, for the index that readers outside this crate use.
pub struct Piece {
    pub key: Row,
    pub link: Link,
}

pub struct Draft {
    pub number: u64,
    pub chunk_values: usize,
    pub payload: u64,
    pub pages: Vec<u8>,
    pub blocks: Vec<u8>,
    pub chunks: Vec<DraftChunk>,
    /// By the name of their tree.
    pub pieces: BTreeMap<Arc<str>, Vec<Piece>>,
    /// For each width of value, the chunk that takes the next piece.
    open_chunks: [Option<usize>; MAX_WORDS + 1],
    chunk_bytes: usize,
}

impl Draft {
    pub fn new(number: u64, chunk_values: usize) -> Self {
        Self {
            number,
            chunk_values,
            payload: 0,
            pages: Vec::new(),
            blocks: Vec::new(),
            chunks: Vec::new(),
            pieces: BTreeMap::new(),
            open_chunks: [None; MAX_WORDS + 1],
            chunk_bytes: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        self.pages.len() + self.blocks.len() + self.chunk_bytes
    }

    pub fn put_page(&mut self, entries: &Entries, fit: &Fit, height: usize) -> Link {
        let slot = (self.pages.len() / PAGE_BYTES) as u64;
        entries.encode(fit, height, (self.number, slot), &mut self.pages)
    }

    pub fn put_block(&mut self, run: &Run) -> BlockLink {
        run.encode(self.number, &mut self.blocks)
    }

    /// Stores the values of `rows`, which share a key and fit in one chunk.
    pub fn put_piece(&mut self, tree: &Arc<str>, shape: Shape, rows: &[u64]) -> Link {
        let (count, segment) = (rows.len() / shape.width(), self.number);
        let (slot, chunk) = self.chunk_with_room(shape.value, count);
        let start = chunk.len();
        let width = shape.value;
        chunk.values.reserve(count * width);
        unrolled!(width => for row in rows.chunks_exact(shape.width()) {
            chunk.values.extend_from_slice(&row[shape.key..][..width]);
        }, 1 2 3);
        // A piece's share of its compressed chunk is not known, so its packed size stands in.
        let mut bounds = Bounds::new(shape.value);
        bounds.add(&chunk.values[start * shape.value..]);
        let link = Link {
            pairs: count as u64,
            segment,
            slot: slot as u64,
            start: start as u64,
            bytes: bounds.bytes() as u64,
            oldest: segment,
        };
        self.chunk_bytes += size_of::<Piece>();
        let piece = Piece { key: Row::new(&rows[..shape.key]), link };
        self.pieces.entry(tree.clone()).or_default().push(piece);
        link
    }

    fn chunk_with_room(&mut self, width: usize, count: usize) -> (usize, &mut Chunk) {
        let has_room = |&slot: &usize| match &self.chunks[slot] {
            DraftChunk::Open(chunk) => chunk.len() + count <= self.chunk_values,
            DraftChunk::Encoded { .. } => false,
        };
        let slot = self.open_chunks[width].filter(has_room).unwrap_or_else(|| {
            self.close_chunk(width);
            self.chunks.push(DraftChunk::Open(Chunk {
                width,
                values: Vec::with_capacity(self.chunk_values * width),
            }));
            self.chunks.len() - 1
        });
        self.open_chunks[width] = Some(slot);
        match &mut self.chunks[slot] {
            DraftChunk::Open(chunk) => (slot, chunk),
            DraftChunk::Encoded { .. } => unreachable!("the chunk was just found or made open"),
        }
    }

    fn close_chunk(&mut self, width: usize) {
        if let Some(slot) = self.open_chunks[width].take()
            && let DraftChunk::Open(chunk) = &self.chunks[slot]
        {
            let stored = chunk.encode(self.chunk_values);
            self.chunk_bytes += stored.len();
            self.chunks[slot] = DraftChunk::Encoded { width, stored };
        }
    }

    /// Takes the width and the stored form of every chunk, in order.
    pub fn take_chunks(&mut self) -> Vec<(usize, Vec<u8>)> {
        let stored = |chunk| match chunk {
            DraftChunk::Open(chunk) => (chunk.width, chunk.encode(self.chunk_values)),
            DraftChunk::Encoded { width, stored } => (width, stored),
        };
        self.open_chunks.fill(None);
        self.chunks.drain(..).map(stored).collect()
    }

    pub fn page(&self, slot: u64) -> Option<Page> {
        let mut bytes = Page::buffer();
        bytes.copy_from_slice(self.pages.chunks(PAGE_BYTES).nth(slot as usize)?);
        Page::decode(bytes, self.number, slot)
    }

    pub fn chunk(&self, slot: u64) -> Option<Chunk> {
        match self.chunks.get(slot as usize)? {
            DraftChunk::Open(chunk) => Some(chunk.clone()),
            DraftChunk::Encoded { width, stored } => {
                Chunk::decode(stored, *width, self.chunk_values)
            }
        }
    }

    pub fn block(&self, link: &BlockLink) -> Option<Run> {
        let stored = self.blocks.get(link.offset as usize..)?.get(..link.length as usize)?;
        Run::decode(stored, self.number, link.offset)
    }
}
