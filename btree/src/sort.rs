//! Sorts a batch of rows.
//!
//! The columns of one batch usually vary in few bits. Such rows are packed into one integer each,
//! which sorts several times faster than comparing them word by word.

use crate::cpu::{fastest, mask_if_less};
use crate::rows::{MAX_WIDTH, at, compare, same, unrolled};

/// The most bits that one pass of a radix sort orders by.
const DIGIT_BITS: u32 = 10;
/// With fewer rows, a radix sort's counters cost more than comparisons do.
const RADIX_ROWS: usize = 1024;
/// Columns count as being in order if at most one row in this many is less than the one before.
const ROWS_PER_FALL: usize = 16;

/// Sorts `rows` and drops repeats.
pub fn sort(rows: &mut Vec<u64>, width: usize) {
    fastest(
        #[inline(always)]
        || unrolled!(width => sort_of_width(rows, width)),
    );
}

#[inline(always)]
fn sort_of_width(rows: &mut Vec<u64>, width: usize) {
    let (count, mut next) = (rows.len() / width, 1);
    while next < count && mask_if_less(at(rows, width, next - 1), at(rows, width, next)) != 0 {
        next += 1;
    }
    if next >= count {
        return;
    }
    let (mut least, mut most) = ([u64::MAX; MAX_WIDTH], [0; MAX_WIDTH]);
    widen(&mut least, &mut most, rows, width);
    let bits: [u32; MAX_WIDTH] = std::array::from_fn(|c| bits_between(least[c], most[c]));
    match bits.iter().sum() {
        0..64 => sort_as_u64(rows, &least[..width], &bits[..width]),
        64..128 => sort_as_u128(rows, &least[..width], &bits[..width]),
        _ => sort_by_index(rows, width),
    }
}

/// Widens each column's bounds to take in `rows`.
#[inline(always)]
pub fn widen(least: &mut [u64], most: &mut [u64], rows: &[u64], width: usize) {
    // Copies stay in registers.
    let (mut low, mut high) = ([0; MAX_WIDTH], [0; MAX_WIDTH]);
    low[..width].copy_from_slice(&least[..width]);
    high[..width].copy_from_slice(&most[..width]);
    for row in rows.chunks_exact(width) {
        for column in 0..width {
            low[column] = low[column].min(row[column]);
            high[column] = high[column].max(row[column]);
        }
    }
    least[..width].copy_from_slice(&low[..width]);
    most[..width].copy_from_slice(&high[..width]);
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
            let mut packed: Vec<$integer> = vec![0; rows.len() / width];
            for (packed, row) in packed.iter_mut().zip(rows.chunks_exact(width)) {
                for column in 0..width {
                    let offset = <$integer>::from(row[column] - least[column]);
                    *packed = *packed << bits[column] | offset;
                }
            }
            // One index's rows often come in the order of another, whose columns are a suffix.
            // A few are out of that order where the last column is no part of it.
            let mut suffixes = (1..width).map(|column| bits[column..].iter().sum::<u32>());
            let is_in_order = |&low: &u32| {
                let suffix = |row: $integer| row & ((1 << low) - 1);
                let mut falls = packed.windows(2).filter(|two| suffix(two[0]) > suffix(two[1]));
                falls.nth(packed.len() / ROWS_PER_FALL).is_none()
            };
            let sorted_bits = suffixes.find(is_in_order).unwrap_or(0);
            let unsorted_bits = bits.iter().sum::<u32>() - sorted_bits;
            if packed.len() >= RADIX_ROWS && unsorted_bits <= 5 * DIGIT_BITS {
                radix_sort(&mut packed, unsorted_bits, |row| (row >> sorted_bits) as u64);
                if !packed.is_sorted() {
                    let ties = packed.chunk_by_mut(|a, b| a >> sorted_bits == b >> sorted_bits);
                    ties.for_each(<[_]>::sort_unstable);
                }
            } else {
                packed.sort_unstable();
            }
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

/// Sorts by a key of `bits`, and keeps the order of items with equal keys.
#[inline(never)]
fn radix_sort<T: Copy + Default>(items: &mut Vec<T>, bits: u32, key: impl Fn(T) -> u64) {
    let mut moved = vec![T::default(); items.len()];
    for shift in (0..bits).step_by(DIGIT_BITS as usize) {
        let digit = |item: T| (key(item) >> shift) as usize % (1 << DIGIT_BITS);
        let mut places = [0; 1 << DIGIT_BITS];
        items.iter().for_each(|&item| places[digit(item)] += 1);
        places.iter_mut().fold(0, |start, place| start + std::mem::replace(place, start));
        for &item in items.iter() {
            let place = &mut places[digit(item)];
            moved[*place] = item;
            *place += 1;
        }
        std::mem::swap(items, &mut moved);
    }
}

/// Rows this wide are mostly hashes, which their first word alone tells apart.
#[inline(never)]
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
    fn large_batches_in_the_order_of_their_last_columns_sort_like_a_set() {
        let mut rng = StdRng::seed_from_u64(1);
        for round in 0..60 {
            let bits: [u32; 4] = std::array::from_fn(|_| rng.random_range(0..25));
            let mut rows: Vec<_> =
                (0..1500).map(|_| bits.map(|bits| rng.random_range(0..1u64 << bits))).collect();
            rows.sort_by(|a, b| a[round % 5..].cmp(&b[round % 5..]));
            let (mut flat, expected) = (rows.concat(), BTreeSet::from_iter(rows));

            super::sort(&mut flat, 4);

            assert_eq!(flat, expected.into_iter().flatten().collect::<Vec<_>>());
        }
    }

    #[test]
    fn large_batches_that_are_nearly_in_such_an_order_sort_like_a_set() {
        let mut rng = StdRng::seed_from_u64(1);
        for round in 0..30 {
            let bits = [rng.random_range(1..12), rng.random_range(0..12), 20, [3, 50][round % 2]];
            let mut rows: Vec<_> =
                (0..1500).map(|_| bits.map(|bits| rng.random_range(0..1u64 << bits))).collect();
            rows.sort_by(|a, b| a[1 + round % 3..].cmp(&b[1 + round % 3..]));
            (0..20).for_each(|_| rows.swap(rng.random_range(0..1500), rng.random_range(0..1500)));
            rows.extend_from_within(..3);
            let (mut flat, expected) = (rows.concat(), BTreeSet::from_iter(rows));

            super::sort(&mut flat, 4);

            assert_eq!(flat, expected.into_iter().flatten().collect::<Vec<_>>());
        }
    }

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
