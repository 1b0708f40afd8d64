//! SHA-256 of eight short messages at once, in the lanes of AVX2 registers.
//!
//! A load hashes millions of terms, and no crate hashes several messages at a time. On a processor
//! without SHA instructions this is several times as fast as hashing them one by one.

use std::arch::x86_64::{
    __m256i, _mm256_add_epi32, _mm256_and_si256, _mm256_set1_epi32, _mm256_slli_epi32,
    _mm256_srli_epi32, _mm256_xor_si256,
};
use std::mem::transmute;

use crate::Cid;

const LANES: usize = 8;
const BLOCK_BYTES: usize = 64;
/// Longer messages are hashed alone.
const MAX_BLOCKS: usize = 4;

/// The first 32 bits of the fractions of the square roots, and cube roots, of the first primes.
const INITIAL: [u32; 8] = root_fractions(2);
const ROUND_KEYS: [u32; 64] = root_fractions(3);

const fn root_fractions<const N: usize>(degree: u32) -> [u32; N] {
    let (mut fractions, mut found, mut number) = ([0; N], 0, 2u128);
    while found < N {
        let mut divisor = 2;
        while !number.is_multiple_of(divisor) {
            divisor += 1;
        }
        if divisor == number {
            let (mut root, mut bit) = (0u128, 1 << 40);
            while bit > 0 {
                if (root | bit).pow(degree) <= number << (32 * degree) {
                    root |= bit;
                }
                bit >>= 1;
            }
            fractions[found] = root as u32;
            found += 1;
        }
        number += 1;
    }
    fractions
}

/// Each message's hash, or `None` if hashing them one by one is as fast here.
pub(crate) fn hash_all(messages: &[&[u8]]) -> Option<Vec<Cid>> {
    let pays = messages.len() >= 4 * LANES && !is_x86_feature_detected!("sha");
    // SAFETY: the processor has AVX2.
    (pays && is_x86_feature_detected!("avx2")).then(|| unsafe { hash_in_lanes(messages) })
}

#[target_feature(enable = "avx2")]
fn hash_in_lanes(messages: &[&[u8]]) -> Vec<Cid> {
    let mut cids = vec![Cid::MIN; messages.len()];
    let mut by_blocks: [Vec<usize>; MAX_BLOCKS] = Default::default();
    for (index, message) in messages.iter().enumerate() {
        // The padding is a marker byte and a length of eight.
        match by_blocks.get_mut((message.len() + 8) / BLOCK_BYTES) {
            Some(alike) => alike.push(index),
            None => cids[index] = Cid::of(message),
        }
    }
    for (alike, blocks) in by_blocks.iter().zip(1..) {
        for group in alike.chunks(LANES) {
            let mut words = [[[0; LANES]; 16]; MAX_BLOCKS];
            for (lane, &index) in group.iter().enumerate() {
                deal(messages[index], lane, words[..blocks].as_flattened_mut());
            }
            let state = compress(&words[..blocks]);
            for (lane, &index) in group.iter().enumerate() {
                for (bytes, word) in cids[index].0.as_chunks_mut().0.iter_mut().zip(&state) {
                    *bytes = word[lane].to_be_bytes();
                }
            }
        }
    }
    cids
}

/// Writes a message with its padding into one lane of zeroed words.
#[inline]
fn deal(message: &[u8], lane: usize, words: &mut [[u32; LANES]]) {
    let (whole, rest) = message.as_chunks();
    for (word, &bytes) in words.iter_mut().zip(whole) {
        word[lane] = u32::from_be_bytes(bytes);
    }
    let last = rest.iter().fold(0, |word, &byte| word << 8 | u32::from(byte)) << 8 | 0x80;
    words[whole.len()][lane] = last << (24 - 8 * rest.len());
    words[words.len() - 1][lane] = message.len() as u32 * 8;
}

macro_rules! fold {
    ($operation:ident: $first:expr $(, $rest:expr)+) => {{
        let all = $first;
        $(let all = $operation(all, $rest);)+
        all
    }};
}
macro_rules! add {
    ($($value:expr),+) => { fold!(_mm256_add_epi32: $($value),+) };
}
macro_rules! xor {
    ($($value:expr),+) => { fold!(_mm256_xor_si256: $($value),+) };
}
/// The XOR of a value rotated right by each of the amounts.
macro_rules! rotations {
    ($value:expr, $($bits:literal),+) => {
        xor!($(_mm256_srli_epi32::<$bits>($value), _mm256_slli_epi32::<{ 32 - $bits }>($value)),+)
    };
}

#[target_feature(enable = "avx2")]
fn compress(blocks: &[[[u32; LANES]; 16]]) -> [[u32; LANES]; 8] {
    let mut state = [_mm256_set1_epi32(0); 8];
    for (word, initial) in state.iter_mut().zip(INITIAL) {
        *word = _mm256_set1_epi32(initial as i32);
    }
    let mut schedule = [_mm256_set1_epi32(0); 64];
    for &block in blocks {
        // SAFETY: both types are 512 bytes of plain integers.
        let block = unsafe { transmute::<[[u32; LANES]; 16], [__m256i; 16]>(block) };
        schedule[..16].copy_from_slice(&block);
        for at in 16..64 {
            let (far, near) = (schedule[at - 15], schedule[at - 2]);
            let far = xor!(rotations!(far, 7, 18), _mm256_srli_epi32::<3>(far));
            let near = xor!(rotations!(near, 17, 19), _mm256_srli_epi32::<10>(near));
            schedule[at] = add!(schedule[at - 16], schedule[at - 7], far, near);
        }
        let [mut a, mut b, mut c, mut d, mut e, mut f, mut g, mut h] = state;
        for (&word, &key) in schedule.iter().zip(&ROUND_KEYS) {
            let choice = xor!(_mm256_and_si256(e, xor!(f, g)), g);
            let majority = xor!(_mm256_and_si256(xor!(a, b), xor!(b, c)), b);
            let key = _mm256_set1_epi32(key as i32);
            let mixed = add!(word, key, h, choice, rotations!(e, 6, 11, 25));
            (h, g, f, e) = (g, f, e, add!(d, mixed));
            (d, c, b, a) = (c, b, a, add!(majority, rotations!(a, 2, 13, 22), mixed));
        }
        for (word, added) in state.iter_mut().zip([a, b, c, d, e, f, g, h]) {
            *word = add!(*word, added);
        }
    }
    // SAFETY: both types are 256 bytes of plain integers.
    unsafe { transmute::<[__m256i; 8], [[u32; LANES]; 8]>(state) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lanes_agree_with_plain_sha_256_at_every_length() {
        if !is_x86_feature_detected!("avx2") {
            return eprintln!("skipped: this processor has no AVX2");
        }
        let text: Vec<u8> = (0..1000u32).map(|at| (at * at * 31 + at) as u8).collect();
        let lengths = (0..=MAX_BLOCKS * BLOCK_BYTES + 9).flat_map(|length| [length; 3]);
        let messages: Vec<_> = lengths.zip(0..).map(|(n, at)| &text[at % 700..][..n]).collect();
        // SAFETY: the processor has AVX2.
        let hashes = unsafe { hash_in_lanes(&messages) };
        assert_eq!(hashes, Vec::from_iter(messages.iter().map(|message| Cid::of(message))));
    }
}
