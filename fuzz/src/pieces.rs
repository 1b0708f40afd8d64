//! An input as a list of tagged pieces.
//!
//! A separator ends each, rather than a length, so a byte that is added or lost spoils only its own.

const SEPARATOR: &[u8] = b"\xf7CUT";

/// Each piece's tag and the rest of it.
pub fn split(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let tag = *input.split_off_first()?;
        let length = input.windows(SEPARATOR.len()).position(|found| found == SEPARATOR);
        let piece = input.split_off(..length.unwrap_or(input.len()))?;
        input = input.get(SEPARATOR.len()..).unwrap_or_default();
        Some((tag, piece))
    })
}

/// Appends a piece made of `parts`.
pub fn push(input: &mut Vec<u8>, tag: u8, parts: &[&[u8]]) {
    input.push(tag);
    input.extend(parts.concat());
    input.extend(SEPARATOR);
}

/// Takes a little-endian number of `bytes` off the front, or as much of one as there is.
pub fn take(piece: &mut &[u8], bytes: usize) -> u64 {
    let (number, rest) = piece.split_at(bytes.min(piece.len()));
    *piece = rest;
    number.iter().rev().fold(0, |high, &byte| high << 8 | u64::from(byte))
}

pub fn without_trailing_zeros(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}
