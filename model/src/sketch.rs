//! A small HyperLogLog. Its bytes are stored, so its layout is ours rather than a crate's.

use crate::Fingerprint;

/// Estimates how many distinct terms it has seen, with a standard error of 6.5%.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sketch(pub [u8; Sketch::BYTES]);

impl Default for Sketch {
    fn default() -> Self {
        Self([0; Self::BYTES])
    }
}

impl Sketch {
    /// One byte for each register.
    pub const BYTES: usize = 256;

    /// Notes a term.
    pub fn add(&mut self, Fingerprint([first, second]): Fingerprint) {
        let register = &mut self.0[first as usize % Self::BYTES];
        *register = (*register).max(second.leading_zeros() as u8 + 1);
    }

    /// Notes every term that `other` has seen.
    pub fn merge(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own = (*own).max(other));
    }

    /// About how many distinct terms were noted.
    pub fn estimate(&self) -> u64 {
        let registers = Self::BYTES as f64;
        let harmonic: f64 = self.0.iter().map(|&rank| 0.5f64.powi(rank.into())).sum();
        let raw = 0.7213 / (1.0 + 1.079 / registers) * registers * registers / harmonic;
        let empty = self.0.iter().filter(|&&rank| rank == 0).count() as f64;
        // While many registers are empty, their number is the better measure.
        let small = raw <= 2.5 * registers && empty > 0.0;
        (if small { registers * (registers / empty).ln() } else { raw }).round() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Cid, FingerprintKey};

    fn of(numbers: std::ops::Range<u64>) -> Sketch {
        let mut sketch = Sketch::default();
        let key = FingerprintKey([3; 16]);
        numbers.for_each(|number| sketch.add(key.fingerprint(&Cid::of(&number.to_le_bytes()))));
        sketch
    }

    #[test]
    fn overlapping_sketches_merge_to_about_their_union() {
        for distinct in [0, 3, 200, 30_000] {
            let mut sketch = of(0..distinct * 2 / 3);
            sketch.merge(&of(distinct / 3..distinct));
            assert!(sketch.estimate().abs_diff(distinct) <= distinct / 6, "{distinct}");
        }
    }
}
