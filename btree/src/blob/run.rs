//! Blobs in order of id: a run of the write buffer, or the content of a block on disk.

use std::sync::Arc;

use super::BlockLink;
use crate::cache::allocated;
use crate::page::checksum;
use crate::varint;

/// Marks the end offset of an entry that removes its blob. Only the write buffer has these.
const REMOVED: usize = 1 << (usize::BITS - 1);
/// LZ4 cannot expand its input by more, which bounds what a forged block can allocate.
const MAX_EXPANSION: usize = 255;

/// An id, and its blob or none to remove it.
pub type Entry<'a> = (u64, Option<&'a [u8]>);

#[derive(Clone, Debug, Default)]
pub struct Run {
    pub ids: Vec<u64>,
    ends: Vec<usize>,
    bytes: Vec<u8>,
}

impl Run {
    /// The memory that an entry takes beside its blob.
    const ENTRY_BYTES: usize = 16;

    pub fn memory(&self) -> usize {
        self.bytes.len() + self.ids.len() * Self::ENTRY_BYTES
    }

    /// The memory of a run that was expanded from a block.
    pub fn allocated(&self) -> usize {
        allocated(self.bytes.capacity()) + 2 * allocated(size_of_val(&self.ids[..]))
    }

    /// Roughly the size of the run as a block, before compression.
    pub fn block_bytes(&self) -> usize {
        self.bytes.len() + 2 * self.ids.len()
    }

    pub fn reserve(&mut self, entries: usize) {
        self.ids.reserve(entries);
        self.ends.reserve(entries);
    }

    pub fn shrink(&mut self) {
        self.bytes.shrink_to_fit();
    }

    pub fn clear(&mut self) {
        self.ids.clear();
        self.ends.clear();
        self.bytes.clear();
    }

    /// Adds a blob, or its removal, whose id is greater than all so far.
    #[inline]
    pub fn push(&mut self, id: u64, blob: Option<&[u8]>) {
        self.bytes.extend_from_slice(blob.unwrap_or_default());
        self.ids.push(id);
        self.ends.push(self.bytes.len() | if blob.is_none() { REMOVED } else { 0 });
    }

    /// The index of the entry for `id`.
    #[inline]
    pub fn find(&self, id: u64) -> Option<usize> {
        let offset = id.checked_sub(*self.ids.first()?)?;
        match self.ids.get(offset as usize) {
            Some(&dense) if dense == id => Some(offset as usize),
            _ if Some(&id) > self.ids.last() => None,
            _ => self.ids.binary_search(&id).ok(),
        }
    }

    /// The blob at `index`, unless the entry removes it.
    #[inline]
    pub fn blob(&self, index: usize) -> Option<&[u8]> {
        let end = self.ends[index];
        (end & REMOVED == 0).then(|| &self.bytes[self.start(index)..end])
    }

    #[inline]
    fn start(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |before| self.ends[before] & !REMOVED)
    }

    /// Each id, with its blob unless the entry removes it.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.ids.iter().enumerate().map(|(index, &id)| (id, self.blob(index)))
    }

    /// The change made by all of `runs`, which are given oldest first.
    pub fn of_runs(runs: &[Arc<Self>]) -> Self {
        let entries = runs.iter().map(|run| run.ids.len()).sum();
        let mut merged = Self {
            ids: Vec::with_capacity(entries),
            ends: Vec::with_capacity(entries),
            bytes: Vec::with_capacity(runs.iter().map(|run| run.bytes.len()).sum()),
        };
        if Self::ascend(runs) {
            for run in runs {
                merged.ids.extend_from_slice(&run.ids);
                merged.ends.extend(run.ends.iter().map(|end| end + merged.bytes.len()));
                merged.bytes.extend_from_slice(&run.bytes);
            }
        } else {
            let mut all: Vec<_> = runs.iter().rev().flat_map(|run| run.entries()).collect();
            all.sort_by_key(|&(id, _)| id);
            all.dedup_by_key(|&mut (id, _)| id);
            all.into_iter().for_each(|(id, blob)| merged.push(id, blob));
            merged.bytes.shrink_to_fit();
        }
        merged
    }

    /// Whether the ids of each of `runs` are greater than those of the runs before it.
    pub fn ascend(runs: &[Arc<Self>]) -> bool {
        let ends = runs.iter().filter_map(|run| Some((run.ids.first()?, run.ids.last()?)));
        ends.is_sorted_by(|earlier, later| earlier.1 < later.0)
    }

    /// Appends the run to the blocks of `segment`. It has at least one entry, and no removal.
    pub fn encode(&self, segment: u64, blocks: &mut Vec<u8>) -> BlockLink {
        let mut plain = Vec::with_capacity(self.block_bytes() + 32);
        varint::put(&mut plain, self.ids.len() as u64);
        self.ids.iter().fold(0, |previous, &id| {
            varint::put(&mut plain, id - previous);
            id
        });
        for (index, end) in self.ends.iter().enumerate() {
            varint::put(&mut plain, (end - self.start(index)) as u64);
        }
        plain.extend_from_slice(&self.bytes);

        let offset = blocks.len();
        blocks.extend([0; 4]);
        varint::put(blocks, plain.len() as u64);
        blocks.extend_from_slice(&lz4_flex::block::compress(&plain));
        seal(&mut blocks[offset..], segment, offset as u64);
        BlockLink {
            first: self.ids[0],
            last: self.ids[self.ids.len() - 1],
            segment,
            offset: offset as u64,
            length: (blocks.len() - offset) as u64,
        }
    }

    pub fn decode(block: &[u8], segment: u64, offset: u64) -> Option<Self> {
        is_intact(block, segment, offset).then(|| Self::expand(block))?
    }

    /// Decodes a block that has passed its checksum.
    pub fn expand(block: &[u8]) -> Option<Self> {
        let mut rest = block.get(4..)?;
        let size = usize::try_from(varint::take(&mut rest)?).ok()?;
        if size / MAX_EXPANSION > rest.len() {
            return None;
        }
        let mut bytes = lz4_flex::block::decompress(rest, size).ok()?;
        let input = &mut &bytes[..];
        let count = varint::take_count(input)?;
        let (mut ids, mut ends) = (Vec::with_capacity(count), Vec::with_capacity(count));
        let (mut id, mut end) = (0u64, 0usize);
        for index in 0..count {
            id = id.checked_add(varint::take(input).filter(|&gap| gap > 0 || index == 0)?)?;
            ids.push(id);
        }
        for _ in 0..count {
            end = end.checked_add(varint::take_count(input)?)?;
            ends.push(end);
        }
        if end != input.len() {
            return None;
        }
        bytes.drain(..bytes.len() - end);
        Some(Self { ids, ends, bytes })
    }
}

/// Gives a stored block the checksum for its address.
pub fn seal(block: &mut [u8], segment: u64, offset: u64) {
    let (stored, rest) = block.split_at_mut(4);
    stored.copy_from_slice(&checksum(segment, offset, rest));
}

pub fn is_intact(block: &[u8], segment: u64, offset: u64) -> bool {
    let parts = block.split_first_chunk();
    parts.is_some_and(|(stored, rest)| *stored == checksum(segment, offset, rest))
}
