//! The chunks in which value lists are stored, as HDF5's shuffle, LZF and Fletcher-32 filters
//! would leave them.
//!
//! The filters run here and not in libhdf5, so that neither readers nor other stores'
//! checkpoints wait on the library's global lock for them.

use std::ffi::c_uint;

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
        for column in 0..self.width {
            let cells = || self.values.chunks_exact(self.width).map(|value| value[column]);
            let used = cells().fold(0, |used, word| used | word);
            for byte in (0..8).filter(|byte| (used >> (8 * byte)) as u8 != 0) {
                let plane = &mut shuffled[byte * words + column * capacity..][..capacity];
                for (stored, word) in plane.iter_mut().zip(cells()) {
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
        for (index, plane) in shuffled.chunks_exact(capacity).enumerate() {
            let (byte, column) = (index / width, index % width);
            if plane.iter().fold(0, |used, byte| used | byte) != 0 {
                for (value, &stored) in values.chunks_exact_mut(width).zip(plane) {
                    value[column] |= u64::from(stored) << (8 * byte);
                }
            }
        }
        Some(Self { width, values })
    }
}

/// LZF is used only where it shrinks a chunk, so the size tells whether it was.
pub fn is_compressed(stored_bytes: usize, width: usize, capacity: usize) -> bool {
    stored_bytes != capacity * width * 8 + FLETCHER_BYTES
}

fn compress(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut out = vec![0u8; bytes.len()];
    let length = c_uint::try_from(bytes.len()).ok()?;
    // SAFETY: liblzf reads `length` bytes of `bytes` and writes at most `length - 1` to `out`.
    let written = unsafe {
        lzf_sys::lzf_compress(bytes.as_ptr().cast(), length, out.as_mut_ptr().cast(), length - 1)
    };
    out.truncate(written as usize);
    (written > 0).then_some(out)
}

/// liblzf copies a repeat byte by byte, and shuffled ids are mostly long repeats of one byte.
fn decompress(mut input: &[u8], size: usize) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(size);
    while let Some(&control) = input.split_off_first() {
        let (mut length, low) = (usize::from(control >> 5), usize::from(control & 31));
        if length == 0 {
            out.extend_from_slice(input.split_off(..=low)?);
        } else {
            if length == 7 {
                length += usize::from(*input.split_off_first()?);
            }
            let distance = (low << 8 | usize::from(*input.split_off_first()?)) + 1;
            let (from, end) = (out.len().checked_sub(distance)?, out.len() + length + 2);
            if distance == 1 {
                out.resize(end, out[from]);
            }
            while out.len() < end {
                out.extend_from_within(from..out.len().min(from + end - out.len()));
            }
        }
        if out.len() > size {
            return None;
        }
    }
    (out.len() == size).then_some(out)
}

/// HDF5's Fletcher-32, for other readers. Ours check the chunk's CRC-32, which is stronger.
fn fletcher32(bytes: &[u8]) -> u32 {
    let (mut sum, mut sum_of_sums) = (0u64, 0u64);
    for word in bytes.chunks(2) {
        sum += u64::from(u16::from_be_bytes([word[0], word.get(1).copied().unwrap_or(0)]));
        sum_of_sums += sum;
    }
    // In ones' complement a non-zero multiple of 65,535 is 0xffff.
    let fold = |sum: u64| sum.checked_sub(1).map_or(0, |less| less % 65_535 + 1) as u32;
    fold(sum_of_sums) << 16 | fold(sum)
}
