//! LEB128 numbers, in which manifests and blob blocks are written.

pub fn put(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Takes a number off the front of `input`.
#[inline]
pub fn take(input: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *input.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

/// Takes a count of things that follow. Each is at least a byte, which bounds the count.
pub fn take_count(input: &mut &[u8]) -> Option<usize> {
    usize::try_from(take(input)?).ok().filter(|&count| count <= input.len())
}
