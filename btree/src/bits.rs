//! Packs and unpacks one column: cells of up to 56 bits, or of 64, end to end.
//!
//! Eight cells fill a whole number of bytes. For the common widths the loop over such a group is
//! compiled with constant shifts, which more than halves its instructions.

use std::ops::Range;

use crate::rows::unrolled;

/// A whole word is loaded or stored at a time, so this many bytes must follow a column.
pub const SLACK: usize = 8;
const GROUP: usize = 8;

macro_rules! by_bits {
    ($bits:ident => $body:expr) => {
        unrolled!($bits => $body,
            0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 64)
    };
}

/// How a column stores its cells: as offsets of `bits` from `base`.
#[derive(Clone, Copy)]
pub struct Coding {
    pub base: u64,
    pub bits: usize,
}

/// Writes every `stride`th of `words` to the start of `out`, and may zero some of the slack.
pub fn pack(coding: Coding, words: &[u64], stride: usize, out: &mut [u8]) {
    let (Coding { base, bits }, count) = (coding, words.len().div_ceil(stride));
    assert!(count * bits / 8 + SLACK <= out.len(), "the column has room");
    let (words, out) = (words.as_ptr(), out.as_mut_ptr());
    // SAFETY: each cell's index is below `count`, so its word is in `words`. No store starts beyond
    // the byte that follows the last whole one of the cells, which the assertion leaves room for.
    unsafe {
        by_bits!(bits => for group in 0..count / GROUP {
            pack_group(base, bits, words.add(group * GROUP * stride), stride, GROUP, out.add(group * bits));
        });
        let (group, rest) = (count / GROUP, count % GROUP);
        if rest > 0 {
            let words = words.add(group * GROUP * stride);
            pack_group(base, bits, words, stride, rest, out.add(group * bits));
        }
    }
}

/// # Safety
///
/// `words` has `count` words `stride` apart, and `out` has room for their cells and the slack.
#[inline(always)]
unsafe fn pack_group(
    base: u64,
    bits: usize,
    words: *const u64,
    stride: usize,
    count: usize,
    out: *mut u8,
) {
    let mut word = 0u64;
    // SAFETY: the caller vouches for every word that is read and stored.
    unsafe {
        let store = |bit: usize, word: u64| out.cast::<u64>().add(bit / 64).write_unaligned(word);
        for index in 0..count {
            let (cell, bit) = (*words.add(index * stride) - base, index * bits);
            word |= cell << (bit % 64);
            if bit % 64 + bits >= 64 {
                store(bit, word);
                word = cell >> 1 >> (63 - bit % 64);
            }
        }
        if !(count * bits).is_multiple_of(64) {
            store(count * bits, word);
        }
    }
}

/// Writes the cells of `rows`, of the column that starts `bytes`, to every `stride`th word of `out`.
#[inline]
pub fn unpack(coding: Coding, bytes: &[u8], rows: Range<usize>, out: &mut [u64], stride: usize) {
    let Coding { base, bits } = coding;
    assert!(rows.end * bits / 8 + SLACK <= bytes.len(), "the rows are in the column");
    assert!(rows.is_empty() || (rows.len() - 1) * stride < out.len(), "the cells have room");
    let (bytes, out) = (bytes.as_ptr(), out.as_mut_ptr());
    let groups = rows.start.div_ceil(GROUP)..rows.end / GROUP;
    // SAFETY: every row is within `rows`, so the assertions hold for its bytes and for its word.
    unsafe {
        let one_by_one = |some: Range<usize>| {
            for row in some {
                *out.add((row - rows.start) * stride) = cell(base, bits, bytes, row);
            }
        };
        if groups.is_empty() {
            return one_by_one(rows.clone());
        }
        one_by_one(rows.start..groups.start * GROUP);
        one_by_one(groups.end * GROUP..rows.end);
        let out = out.add((groups.start * GROUP - rows.start) * stride);
        unpack_groups(coding, bytes.add(groups.start * bits), groups.len(), out, stride);
    }
}

/// # Safety
///
/// `bytes` has `groups` of cells and the slack, and `out` has a word for each, `stride` apart.
#[inline(never)]
unsafe fn unpack_groups(
    coding: Coding,
    bytes: *const u8,
    groups: usize,
    out: *mut u64,
    stride: usize,
) {
    let Coding { base, bits } = coding;
    // SAFETY: the caller vouches for every cell and every word.
    unsafe {
        by_bits!(bits => for group in 0..groups {
            let (bytes, out) = (bytes.add(group * bits), out.add(group * GROUP * stride));
            for row in 0..GROUP {
                *out.add(row * stride) = cell(base, bits, bytes, row);
            }
        })
    }
}

/// # Safety
///
/// `bytes` has the cell of `row`, and the slack.
#[inline(always)]
unsafe fn cell(base: u64, bits: usize, bytes: *const u8, row: usize) -> u64 {
    // SAFETY: the caller vouches for these eight bytes.
    let word = unsafe { bytes.add(row * bits / 8).cast::<u64>().read_unaligned() };
    let mask = u64::MAX.checked_shr(64 - bits as u32).unwrap_or(0);
    base.wrapping_add(word >> (row * bits % 8) & mask)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn any_rows_of_a_column_of_any_width_come_back() {
        let mut rng = StdRng::seed_from_u64(1);
        for bits in (0..=56).chain([64]).cycle().take(1200) {
            let (count, stride) = (rng.random_range(1..50), rng.random_range(1..5));
            let most = u64::MAX.checked_shr(64 - bits as u32).unwrap_or(0);
            let coding = Coding { base: rng.random_range(0..=u64::MAX - most), bits };
            let word = |_| coding.base + rng.random_range(0..=most);
            let words: Vec<u64> = (0..count * stride).map(word).collect();
            let mut bytes = vec![0; (count * bits).div_ceil(8) + SLACK];
            let start = rng.random_range(0..count);
            let rows = start..rng.random_range(start..=count);
            let mut cells = vec![0; rows.len()];

            pack(coding, &words[stride - 1..], stride, &mut bytes);
            unpack(coding, &bytes, rows.clone(), &mut cells, 1);

            assert!(rows.map(|row| words[row * stride + stride - 1]).eq(cells), "{bits} bits");
            assert!(bytes.ends_with(&[0; SLACK]));
        }
    }
}
