//! Sorts a batch of rows.
//!
//! The columns of one batch usually vary in few bits. Such rows are packed into one integer each,
//! which sorts several times faster than comparing them word by word.

use crate::rows::{MAX_WIDTH, at, compare, less, same, unrolled};

/// Sorts `rows` and drops repeats.
pub fn sort(rows: &mut Vec<u64>, width: usize) {
    if (1..rows.len() / width).all(|next| less(at(rows, width, next - 1), at(rows, width, next))) {
        return;
    }
    let (mut least, mut most) = ([u64::MAX; MAX_WIDTH], [0; MAX_WIDTH]);
    unrolled!(width => widen(&mut least, &mut most, rows, width));
    let bits: [u32; MAX_WIDTH] = std::array::from_fn(|c| bits_between(least[c], most[c]));
    match bits.iter().sum() {
        0..64 => unrolled!(width => sort_as_u64(rows, &least[..width], &bits[..width])),
        64..128 => unrolled!(width => sort_as_u128(rows, &least[..width], &bits[..width])),
        _ => sort_by_index(rows, width),
    }
}

/// Widens each column's bounds to take in `rows`.
#[inline(always)]
pub fn widen(least: &mut [u64], most: &mut [u64], rows: &[u64], width: usize) {
    let (least, most) = (&mut least[..width], &mut most[..width]);
    for row in rows.chunks_exact(width) {
        for column in 0..width {
            least[column] = least[column].min(row[column]);
            most[column] = most[column].max(row[column]);
        }
    }
}

/// The bits that an offset from `least` needs to reach `most`.
pub fn bits_between(least: u64, most: u64) -> u32 {
    u64::BITS - most.saturating_sub(least).leading_zeros()
}

macro_rules! sort_as {
    ($name:ident, $integer:ty) => {
        #[inline(always)]
        fn $name(rows: &mut Vec<u64>, least: &[u64], bits: &[u32]) {
            let width = least.len();
            let pack = |row: &[u64]| {
                (0..width).fold(0, |packed: $integer, column| {
                    packed << bits[column] | <$integer>::from(row[column] - least[column])
                })
            };
            let mut packed: Vec<$integer> = rows.chunks_exact(width).map(pack).collect();
            packed.sort_unstable();
            packed.dedup();
            rows.truncate(packed.len() * width);
            for (row, mut packed) in rows.chunks_exact_mut(width).zip(packed) {
                for column in (0..width).rev() {
                    row[column] = least[column] + (packed & ((1 << bits[column]) - 1)) as u64;
                    packed >>= bits[column];
                }
            }
        }
    };
}
sort_as!(sort_as_u64, u64);
sort_as!(sort_as_u128, u128);

/// Rows this wide are mostly hashes, which their first word alone tells apart.
fn sort_by_index(rows: &mut Vec<u64>, width: usize) {
    let mut order: Vec<(u64, usize)> = rows.iter().step_by(width).copied().zip(0..).collect();
    order.sort_unstable_by_key(|&(first, _)| first);
    for ties in order.chunk_by_mut(|a, b| a.0 == b.0).filter(|ties| ties.len() > 1) {
        ties.sort_unstable_by(|a, b| compare(at(rows, width, a.1), at(rows, width, b.1)));
    }
    order.dedup_by(|a, b| a.0 == b.0 && same(at(rows, width, a.1), at(rows, width, b.1)));
    let mut sorted = Vec::with_capacity(order.len() * width);
    for (_, index) in order {
        sorted.extend_from_slice(at(rows, width, index));
    }
    *rows = sorted;
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::prelude::*;

    #[test]
    fn rows_of_every_width_and_spread_sort_like_a_set() {
        let mut rng = StdRng::seed_from_u64(1);
        for round in 0..600 {
            let width = 2 + round % 6;
            let shifts: Vec<u32> = (0..width).map(|_| rng.random_range(0..=70)).collect();
            let mut word = |&shift: &u32| !rng.random::<u64>().checked_shr(shift).unwrap_or(0);
            let mut rows: Vec<u64> =
                shifts.iter().cycle().take(40 * width).map(&mut word).collect();
            rows.extend_from_within(..5 * width);
            let expected: BTreeSet<_> = rows.chunks(width).map(<[u64]>::to_vec).collect();

            super::sort(&mut rows, width);

            assert_eq!(rows, expected.into_iter().flatten().collect::<Vec<_>>());
        }
    }
}
