//! LZF, the compression of value lists, in the format of liblzf and of HDF5's filter.
//!
//! Shuffled ids are long repeats of one byte between stretches of noise. liblzf walks both byte by
//! byte, while this copies and compares whole words, and speeds up through noise.

const LONGEST_LITERAL: usize = 32;
const LONGEST_MATCH: usize = 264;
const FARTHEST_MATCH: usize = 8192;
const HASH_BITS: u32 = 11;

/// The compressed form of `bytes`, if it is shorter.
pub fn compress(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(bytes.len() + bytes.len() / LONGEST_LITERAL + 8);
    let mut seen = [0u32; 1 << HASH_BITS];
    let (mut at, mut literal, mut misses) = (1, 0, 0);
    while let Some(four) = bytes.get(at..).and_then(<[u8]>::first_chunk::<4>) {
        let hash = u32::from_le_bytes(*four).wrapping_mul(0x9e37_79b1) >> (32 - HASH_BITS);
        let earlier = std::mem::replace(&mut seen[hash as usize], at as u32) as usize;
        // A repeat of one byte is the commonest match, and the fastest to expand.
        let distance = if *four == [bytes[at - 1]; 4] { 1 } else { at - earlier };
        if distance > FARTHEST_MATCH || bytes[at - distance..][..4] != *four {
            at += 1 + misses / 16;
            misses += 1;
            continue;
        }
        while at > literal.max(distance) && bytes[at - 1] == bytes[at - 1 - distance] {
            at -= 1;
        }
        put_literal(&bytes[literal..at], &mut out);
        let mut left = common_length(&bytes[at - distance..], &bytes[at..]);
        while left >= 3 {
            let length = left.min(LONGEST_MATCH);
            put_match(distance, length, &mut out);
            (at, left) = (at + length, left - length);
        }
        (literal, misses) = (at, 0);
    }
    put_literal(&bytes[literal..], &mut out);
    (out.len() < bytes.len()).then_some(out)
}

fn common_length(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

fn put_literal(bytes: &[u8], out: &mut Vec<u8>) {
    for literal in bytes.chunks(LONGEST_LITERAL) {
        out.push(literal.len() as u8 - 1);
        out.extend_from_slice(literal);
    }
}

fn put_match(distance: usize, length: usize, out: &mut Vec<u8>) {
    let [low, high] = (distance as u16 - 1).to_le_bytes();
    match length - 2 {
        short @ ..7 => out.extend([(short as u8) << 5 | high, low]),
        long => out.extend([7 << 5 | high, (long - 7) as u8, low]),
    }
}

/// Expands `input`, if that gives exactly `size` bytes.
pub fn decompress(mut input: &[u8], size: usize) -> Option<Vec<u8>> {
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

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn expanded_by_liblzf(input: &[u8], size: usize) -> Vec<u8> {
        let mut out = vec![0u8; size];
        let (from, to) = (input.as_ptr().cast(), out.as_mut_ptr().cast());
        // SAFETY: liblzf stays within the two lengths that it is given.
        let length = unsafe { lzf_sys::lzf_decompress(from, input.len() as _, to, size as _) };
        out.truncate(length as usize);
        out
    }

    #[test]
    fn liblzf_expands_what_this_compresses() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..300 {
            let mut bytes = vec![rng.random(); 600];
            for _ in 0..rng.random_range(0..30) {
                let length = rng.random_range(0..600);
                match rng.random_range(0..3) {
                    0 => bytes.resize(bytes.len() + length, rng.random()),
                    1 => bytes.extend((0..length).map(|_| rng.random::<u8>())),
                    _ => {
                        let from = rng.random_range(0..bytes.len());
                        (from..from + length).for_each(|at| bytes.push(bytes[at]));
                    }
                }
            }

            let stored = compress(&bytes).unwrap();

            assert_eq!(expanded_by_liblzf(&stored, bytes.len()), bytes);
            assert_eq!(decompress(&stored, bytes.len()), Some(bytes));
        }
        assert_eq!(compress(&rng.random::<[u8; 32]>()), None);
    }
}
