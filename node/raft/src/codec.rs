//! The fields that the on-disk formats share. Integers are little-endian.

use bytes::{Buf, BufMut};

use crate::NodeId;

/// Identifies a log entry. Positions order as Raft compares logs: by term, then by index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub term: u64,
    pub index: u64,
}

/// A term, and the node that was voted for in it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ballot {
    pub term: u64,
    pub node: NodeId,
    /// The node won the election.
    pub elected: bool,
}

/// Terms and indexes stay below this, so arithmetic on decoded ones cannot overflow.
pub const COUNTER_LIMIT: u64 = 1 << 62;

/// Reads fields from untrusted bytes. `None` means that they are malformed.
pub struct Reader<'a>(pub &'a [u8]);

impl Reader<'_> {
    pub fn u8(&mut self) -> Option<u8> {
        self.0.try_get_u8().ok()
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.0.try_get_u32_le().ok()
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.0.try_get_u64_le().ok()
    }

    pub fn counter(&mut self) -> Option<u64> {
        self.u64().filter(|&value| value < COUNTER_LIMIT)
    }

    pub fn flag(&mut self) -> Option<bool> {
        self.u8().filter(|&byte| byte <= 1).map(|byte| byte == 1)
    }

    pub fn position(&mut self) -> Option<Position> {
        Some(Position { term: self.counter()?, index: self.counter()? })
    }

    pub fn optional<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<Option<T>> {
        if self.flag()? { read(self).map(Some) } else { Some(None) }
    }

    pub fn nodes(&mut self) -> Option<Vec<NodeId>> {
        (0..self.u32()?).map(|_| self.u64()).collect()
    }

    /// Yields `value` if nothing is left over.
    pub fn finish<T>(&self, value: T) -> Option<T> {
        self.0.is_empty().then_some(value)
    }
}

pub fn put_position(out: &mut Vec<u8>, position: Position) {
    out.put_u64_le(position.term);
    out.put_u64_le(position.index);
}

pub fn put_optional<T>(out: &mut Vec<u8>, value: Option<T>, put: impl FnOnce(&mut Vec<u8>, T)) {
    out.put_u8(value.is_some().into());
    if let Some(value) = value {
        put(out, value);
    }
}

pub fn put_nodes(out: &mut Vec<u8>, nodes: &[NodeId]) {
    out.put_u32_le(nodes.len() as u32);
    nodes.iter().for_each(|&node| out.put_u64_le(node));
}

/// Appends the CRC-32 of `block` to it.
pub fn with_checksum(mut block: Vec<u8>) -> Vec<u8> {
    block.put_u32_le(crc32fast::hash(&block));
    block
}

/// Undoes [`with_checksum`].
pub fn verified(block: &[u8]) -> Option<Reader<'_>> {
    let (content, checksum) = block.split_last_chunk()?;
    (crc32fast::hash(content) == u32::from_le_bytes(*checksum)).then_some(Reader(content))
}
