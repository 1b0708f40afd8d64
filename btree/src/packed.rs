//! A table of words, stored by column as bit-packed offsets from each column's least word.
//!
//! Any cell can be read in constant time, so a page is searched without unpacking it.

use std::ops::Range;

use crate::rows::{MAX_WIDTH, unrolled};
use crate::sort::{bits_between, widen};

/// A reader loads a whole word at a time, so this many bytes must follow a table in memory.
pub const SLACK: usize = 8;
/// Each column starts with its base and its count of bits.
const COLUMN_HEADER: usize = 9;
/// A wider cell could straddle nine bytes. It is given a whole word instead.
const MAX_PACKED_BITS: u32 = 57;

/// The least and greatest word in each column of some rows.
#[derive(Clone, Copy)]
pub struct Bounds {
    least: [u64; MAX_WIDTH],
    most: [u64; MAX_WIDTH],
    width: usize,
    rows: usize,
}

impl Bounds {
    pub fn new(width: usize) -> Self {
        Self { least: [u64::MAX; MAX_WIDTH], most: [0; MAX_WIDTH], width, rows: 0 }
    }

    pub fn add(&mut self, rows: &[u64]) {
        let width = self.width;
        unrolled!(width => widen(&mut self.least, &mut self.most, rows, width));
        self.rows += rows.len() / width;
    }

    /// The size of the rows as a table. A table of no rows takes no bytes.
    pub fn bytes(&self) -> usize {
        if self.rows == 0 {
            return 0;
        }
        (0..self.width).map(|c| COLUMN_HEADER + (self.bits(c) * self.rows).div_ceil(8)).sum()
    }

    fn bits(&self, column: usize) -> usize {
        match bits_between(self.least[column], self.most[column]) {
            bits @ 0..=MAX_PACKED_BITS => bits as usize,
            _ => 64,
        }
    }

    /// Appends the table of `rows`, which are the rows that were added.
    pub fn pack(&self, rows: &[u64], out: &mut Vec<u8>) {
        if self.rows == 0 {
            return;
        }
        for column in 0..self.width {
            let (base, bits) = (self.least[column], self.bits(column));
            out.extend_from_slice(&base.to_le_bytes());
            out.push(bits as u8);
            if bits == 0 {
                continue;
            }
            let (mut word, mut filled) = (0, 0);
            for row in rows.chunks_exact(self.width) {
                let offset = row[column] - base;
                word |= offset << filled;
                filled += bits;
                if filled >= 64 {
                    out.extend_from_slice(&u64::to_le_bytes(word));
                    filled -= 64;
                    word = offset >> 1 >> (bits - filled - 1);
                }
            }
            out.extend_from_slice(&word.to_le_bytes()[..filled.div_ceil(8)]);
        }
    }
}

/// Where one column of a table lies in a page.
#[derive(Clone, Copy, Debug, Default)]
pub struct Column {
    base: u64,
    mask: u64,
    first_bit: u32,
    bits: u32,
}

impl Column {
    /// Reads the column of `rows` cells that starts at `*at`, and moves `*at` past it.
    pub fn parse(bytes: &[u8], at: &mut usize, rows: usize) -> Option<Self> {
        let (base, rest) = bytes.get(*at..)?.split_first_chunk()?;
        let bits = u32::from(*rest.first()?);
        let start = *at + COLUMN_HEADER;
        *at = start + (bits as usize * rows).div_ceil(8);
        let valid = (bits <= MAX_PACKED_BITS || bits == 64) && *at + SLACK <= bytes.len();
        valid.then(|| Self {
            base: u64::from_le_bytes(*base),
            mask: u64::MAX.checked_shr(64 - bits).unwrap_or(0),
            first_bit: start as u32 * 8,
            bits,
        })
    }

    pub fn is_constant(&self) -> bool {
        self.bits == 0
    }

    /// Writes the cells of `rows` to every `stride`th word of `out`.
    #[inline(always)]
    pub fn unpack(&self, bytes: &[u8], rows: Range<usize>, out: &mut [u64], stride: usize) {
        let Self { base, mask, .. } = *self;
        let (first, bits) = (self.first_bit as usize, self.bits as usize);
        assert!((first + rows.end * bits) / 8 + SLACK <= bytes.len(), "the rows are in the table");
        for (cell, row) in out.chunks_mut(stride).zip(rows) {
            let bit = first + row * bits;
            // SAFETY: `row` is below `rows.end`, so the assertion puts these 8 bytes in `bytes`.
            let word = unsafe { bytes.as_ptr().add(bit / 8).cast::<u64>().read_unaligned() };
            cell[0] = base.wrapping_add(u64::from_le(word) >> (bit % 8) & mask);
        }
    }

    #[inline(always)]
    pub fn get(&self, bytes: &[u8], row: usize) -> u64 {
        let bit = self.first_bit as usize + row * self.bits as usize;
        let mut word = [0; 8];
        word.copy_from_slice(&bytes[bit / 8..bit / 8 + 8]);
        self.base.wrapping_add(u64::from_le_bytes(word) >> (bit % 8) & self.mask)
    }
}
