//! Blobs in order of id: a run of the write buffer, or the content of a block on disk.

use std::ops::Range;

use super::BlockLink;
use crate::page::checksum;
use crate::varint;

/// Marks the end offset of an entry that removes its blob. Only the write buffer has these.
const REMOVED: usize = 1 << (usize::BITS - 1);
/// LZ4 cannot expand its input by more, which bounds what a forged block can allocate.
const MAX_EXPANSION: usize = 255;

#[derive(Clone, Debug, Default)]
pub struct Run {
    pub ids: Vec<u64>,
    ends: Vec<usize>,
    bytes: Vec<u8>,
}

impl Run {
    /// The memory that an entry takes beside its blob.
    pub const ENTRY_BYTES: usize = 16;

    pub fn memory(&self) -> usize {
        self.bytes.len() + self.ids.len() * Self::ENTRY_BYTES
    }

    /// Roughly the size of the run as a block, before compression.
    pub fn block_bytes(&self) -> usize {
        self.bytes.len() + 2 * self.ids.len()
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

    /// The entries of this run and the `entries` of `newer`, which win, in order.
    pub fn overlaid<'a>(
        &'a self,
        newer: &'a Self,
        mut entries: Range<usize>,
    ) -> impl Iterator<Item = (u64, Option<&'a [u8]>)> {
        let mut own = 0;
        std::iter::from_fn(move || {
            let old = self.ids.get(own).copied();
            let new = newer.ids[entries.clone()].first().copied();
            if let Some(id) = new.filter(|&id| old.is_none_or(|old| id <= old)) {
                own += usize::from(old == new);
                return Some((id, newer.blob(entries.next()?)));
            }
            own += 1;
            Some((old?, self.blob(own - 1)))
        })
    }

    /// The change made by this run and then `newer`.
    pub fn then(&self, newer: &Self) -> Self {
        let entries = self.ids.len() + newer.ids.len();
        let mut merged = Self {
            ids: Vec::with_capacity(entries),
            ends: Vec::with_capacity(entries),
            bytes: Vec::with_capacity(self.bytes.len() + newer.bytes.len()),
        };
        if self.ids.last() < newer.ids.first() {
            for run in [self, newer] {
                merged.ids.extend_from_slice(&run.ids);
                merged.ends.extend(run.ends.iter().map(|end| end + merged.bytes.len()));
                merged.bytes.extend_from_slice(&run.bytes);
            }
        } else {
            self.overlaid(newer, 0..newer.ids.len()).for_each(|(id, blob)| merged.push(id, blob));
        }
        merged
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
        let (stored, rest) = blocks[offset..].split_at_mut(4);
        stored.copy_from_slice(&checksum(segment, offset as u64, rest));
        BlockLink {
            first: self.ids[0],
            last: self.ids[self.ids.len() - 1],
            segment,
            offset: offset as u64,
            length: (blocks.len() - offset) as u64,
        }
    }

    pub fn decode(block: &[u8], segment: u64, offset: u64) -> Option<Self> {
        let (stored, mut rest) = block.split_first_chunk()?;
        if *stored != checksum(segment, offset, rest) {
            return None;
        }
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
