//! The inner loop of every merge: the union of two sorted sets of rows.

use std::hint::select_unpredictable;

use crate::cpu::mask_if_less;
use crate::rows::{at, gallop, less, unrolled};

/// Sets often overlap only in part, so after this many rows the merge looks for a stretch to copy.
const STRETCH: usize = 24;

/// The rows that are in `a` or in `b`.
pub fn union(a: &[u64], b: &[u64], width: usize) -> Vec<u64> {
    let mut merged = Vec::new();
    append_union(a, b, width, &mut merged);
    merged
}

/// Appends the rows that are in `a` or in `b` to `out`.
pub fn append_union(a: &[u64], b: &[u64], width: usize, out: &mut Vec<u64>) {
    out.reserve(a.len() + b.len());
    unrolled!(width => append_of_width(a, b, width, out))
}

#[inline(always)]
fn append_of_width<'a>(mut a: &'a [u64], mut b: &'a [u64], width: usize, out: &mut Vec<u64>) {
    while a.len() >= width && b.len() >= width {
        let leads = |a: &[u64], b: &[u64]| {
            a.len() >= STRETCH * width && less(at(a, width, STRETCH - 1), &b[..width])
        };
        if leads(b, a) {
            std::mem::swap(&mut a, &mut b);
        } else if !leads(a, b) {
            (a, b) = interleave(a, b, width, out);
            continue;
        }
        let rows = STRETCH + gallop(&a[STRETCH * width..], width, &b[..width]);
        out.extend_from_slice(&a[..rows * width]);
        a = &a[rows * width..];
    }
    out.extend_from_slice(a);
    out.extend_from_slice(b);
}

/// Moves up to [`STRETCH`] rows to `out`, until either side ends, and returns what is left.
///
/// Which side is next cannot be predicted, so nothing here branches on it.
#[inline(always)]
fn interleave<'a>(
    a: &'a [u64],
    b: &'a [u64],
    width: usize,
    out: &mut Vec<u64>,
) -> (&'a [u64], &'a [u64]) {
    assert!(a.len() >= width && b.len() >= width, "each side has a row");
    let room = (STRETCH * width).min(a.len() + b.len());
    out.reserve(room);
    // SAFETY: a row is read only while its side's pointer is at most that of the side's last whole
    // row, and a pointer then moves by at most one row, so it stays within its slice or at its end.
    // Each of at most `STRETCH` steps writes one row and consumes at least one, so at most `room`
    // words are written, and `out` has reserved those.
    unsafe {
        let (mut next_a, mut next_b) = (a.as_ptr(), b.as_ptr());
        let (last_a, last_b) = (next_a.add(a.len() - width), next_b.add(b.len() - width));
        let (start, mut written) = (out.as_mut_ptr(), out.len());
        for _ in 0..STRETCH {
            let row_a = std::slice::from_raw_parts(next_a, width);
            let row_b = std::slice::from_raw_parts(next_b, width);
            let least;
            if row_a[width - 1] == row_b[width - 1] && is_repeat(row_a, row_b) {
                (least, next_a, next_b) = (next_a, next_a.add(width), next_b.add(width));
            } else {
                let step = mask_if_less(row_a, row_b) & width;
                least = select_unpredictable(step != 0, next_a, next_b);
                (next_a, next_b) = (next_a.add(step), next_b.add(width).sub(step));
            }
            least.copy_to_nonoverlapping(start.add(written), width);
            written += width;
            if next_a > last_a || next_b > last_b {
                break;
            }
        }
        out.set_len(written);
        let taken_a = next_a.offset_from_unsigned(a.as_ptr());
        (&a[taken_a..], &b[next_b.offset_from_unsigned(b.as_ptr())..])
    }
}

#[inline(always)]
fn is_repeat(a: &[u64], b: &[u64]) -> bool {
    a.iter().zip(b).fold(0, |differing, (a, b)| differing | (a ^ b)) == 0
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::prelude::*;

    #[test]
    fn sets_of_every_width_and_overlap_unite() {
        let mut rng = StdRng::seed_from_u64(1);
        for round in 0..600 {
            let width = 2 + round % 6;
            let mut set = || -> BTreeSet<Vec<u64>> {
                let (from, count) = (rng.random_range(0..30), rng.random_range(0..300));
                let mut word = |column| match column {
                    0 => from + rng.random_range(0..30),
                    _ => [0, 1, u64::MAX][rng.random_range(0..3)],
                };
                (0..count).map(|_| (0..width).map(&mut word).collect()).collect()
            };
            let (a, b) = (set(), set());
            let flat = |set: &BTreeSet<Vec<u64>>| Vec::from_iter(set.iter().flatten().copied());

            assert_eq!(super::union(&flat(&a), &flat(&b), width), flat(&(&a | &b)));
        }
    }
}
