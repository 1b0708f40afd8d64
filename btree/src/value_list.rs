//! The chunks in which value lists are stored, as HDF5's shuffle, LZF and Fletcher-32 filters
//! would leave them.
//!
//! The filters run here and not in libhdf5, so that neither readers nor other stores'
//! checkpoints wait on the library's global lock for them.

use crate::cpu::fastest;
use crate::lzf::{compress, decompress};

pub const MAX_CHUNK_VALUES: usize = 65_536;
const FLETCHER_BYTES: usize = 4;

/// A decoded chunk: values of `width` words, end to end. Pieces of several lists may share it.
#[derive(Clone, Debug)]
pub struct Chunk {
    pub width: usize,
    pub values: Vec<u64>,
}

impl Chunk {
    pub fn len(&self) -> usize {
        self.values.len() / self.width
    }

    /// The stored form of the chunk, padded with zeros to `capacity` values.
    pub fn encode(&self, capacity: usize) -> Vec<u8> {
        // A dataset has one row for each word of a value, so that like bytes end up together.
        let words = capacity * self.width;
        let mut shuffled = vec![0; words * 8];
        let mut cells = Vec::with_capacity(self.len());
        for column in 0..self.width {
            cells.clear();
            cells.extend(self.values.chunks_exact(self.width).map(|value| value[column]));
            let used = cells.iter().fold(0, |used, word| used | word);
            for byte in (0..8).filter(|byte| (used >> (8 * byte)) as u8 != 0) {
                let plane = &mut shuffled[byte * words + column * capacity..][..capacity];
                for (stored, word) in plane.iter_mut().zip(&cells) {
                    *stored = (word >> (8 * byte)) as u8;
                }
            }
        }
        let mut stored = compress(&shuffled).unwrap_or(shuffled);
        stored.extend(fletcher32(&stored).to_le_bytes());
        stored.shrink_to_fit();
        stored
    }

    pub fn decode(stored: &[u8], width: usize, capacity: usize) -> Option<Self> {
        let words = capacity * width;
        let body = &stored[..stored.len().checked_sub(FLETCHER_BYTES)?];
        let expanded;
        let shuffled = if is_compressed(stored.len(), width, capacity) {
            expanded = decompress(body, words * 8)?;
            &expanded
        } else {
            body
        };
        let mut values = vec![0; words];
        let mut cells = vec![0; capacity];
        for column in 0..width {
            let plane = |byte| &shuffled[byte * words + column * capacity..][..capacity];
            unshuffle(std::array::from_fn(plane), &mut cells);
            for (value, cell) in values.chunks_exact_mut(width).zip(&cells) {
                value[column] = *cell;
            }
        }
        Some(Self { width, values })
    }
}

/// Makes each cell of one byte from each plane, the least significant first.
fn unshuffle(planes: [&[u8]; 8], cells: &mut [u64]) {
    fastest(
        #[inline(always)]
        || {
            // Equal lengths remove the bounds checks, so that the loop is vectorised.
            let count = cells.len();
            let [a, b, c, d, e, f, g, h] = planes;
            let (a, b, c, d) = (&a[..count], &b[..count], &c[..count], &d[..count]);
            let (e, f, g, h) = (&e[..count], &f[..count], &g[..count], &h[..count]);
            for at in 0..count {
                let low = u32::from_le_bytes([a[at], b[at], c[at], d[at]]);
                let high = u32::from_le_bytes([e[at], f[at], g[at], h[at]]);
                cells[at] = u64::from(high) << 32 | u64::from(low);
            }
        },
    );
}

/// LZF is used only where it shrinks a chunk, so the size tells whether it was.
pub fn is_compressed(stored_bytes: usize, width: usize, capacity: usize) -> bool {
    stored_bytes != capacity * width * 8 + FLETCHER_BYTES
}

/// HDF5's Fletcher-32, for other readers. Ours check the chunk's CRC-32, which is stronger.
fn fletcher32(bytes: &[u8]) -> u32 {
    let (mut sum, mut sum_of_sums) = (0u64, 0u64);
    let (words, odd) = bytes.as_chunks();
    for word in words.iter().copied().chain(odd.first().map(|&byte| [byte, 0])) {
        sum += u64::from(u16::from_be_bytes(word));
        sum_of_sums += sum;
    }
    // In ones' complement a non-zero multiple of 65,535 is 0xffff.
    let fold = |sum: u64| sum.checked_sub(1).map_or(0, |less| less % 65_535 + 1) as u32;
    fold(sum_of_sums) << 16 | fold(sum)
}
