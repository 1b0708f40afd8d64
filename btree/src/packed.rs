//! A table of words, stored by column as bit-packed offsets from each column's least word.
//!
//! Any cell can be read in constant time, so a page is searched without unpacking it.

use std::ops::Range;

use crate::bits::{self, Coding, SLACK};
use crate::cpu::{fastest, prefetch};
use crate::rows::{MAX_WIDTH, unrolled};
use crate::sort::{bits_between, widen};

/// Each column starts with its base and its count of bits.
const COLUMN_HEADER: usize = 9;
/// A wider cell could straddle nine bytes. It is given a whole word instead.
const MAX_PACKED_BITS: u32 = 56;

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
        fastest(
            #[inline(always)]
            || unrolled!(width => widen(&mut self.least, &mut self.most, rows, width)),
        );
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
            let (start, bytes) = (out.len(), (bits * self.rows).div_ceil(8));
            out.resize(start + bytes + SLACK, 0);
            bits::pack(Coding { base, bits }, &rows[column..], self.width, &mut out[start..]);
            out.truncate(start + bytes);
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
        let coding = Coding { base: self.base, bits: self.bits as usize };
        bits::unpack(coding, &bytes[self.first_bit as usize / 8..], rows, out, stride);
    }

    /// Starts to load the cells around `row`.
    #[inline(always)]
    pub fn prefetch(&self, bytes: &[u8], row: usize) {
        let byte = (self.first_bit as usize + row * self.bits as usize) / 8;
        let (cell, reach) = (bytes.as_ptr().wrapping_add(byte), self.bits as usize);
        [cell.wrapping_sub(reach), cell, cell.wrapping_add(reach)].into_iter().for_each(prefetch);
    }

    #[inline(always)]
    pub fn get(&self, bytes: &[u8], row: usize) -> u64 {
        let bit = self.first_bit as usize + row * self.bits as usize;
        let mut word = [0; 8];
        word.copy_from_slice(&bytes[bit / 8..bit / 8 + 8]);
        self.base.wrapping_add(u64::from_le_bytes(word) >> (bit % 8) & self.mask)
    }
}
