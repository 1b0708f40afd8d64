//! Content identifiers, and the shorter fingerprints that stand for them inside a cluster.

use std::fmt;
use std::str::FromStr;

use siphasher::sip128::SipHasher13;

use crate::TermError;

/// The 256-bit identity of a term, most significant byte first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cid(pub [u8; 32]);

impl Cid {
    /// The least CID.
    pub const MIN: Self = Self([0; 32]);
    /// The greatest CID.
    pub const MAX: Self = Self([0xFF; 32]);

    /// Its four 64-bit words, high first. They sort as the CID does.
    pub fn words(&self) -> [u64; 4] {
        std::array::from_fn(|word| u64::from_be_bytes(self.0.as_chunks().0[word]))
    }

    /// The inverse of [`Cid::words`].
    pub fn from_words(words: [u64; 4]) -> Self {
        Self(std::array::from_fn(|byte| words[byte / 8].to_be_bytes()[byte % 8]))
    }

    /// The SHA-256 of `content`.
    pub fn of(content: &[u8]) -> Self {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, content).as_ref());
        Self(bytes)
    }

    /// The SHA-256 of each of `contents`.
    pub(crate) fn of_all(contents: &[&[u8]]) -> Vec<Self> {
        #[cfg(target_arch = "x86_64")]
        if let Some(cids) = crate::sha_lanes::hash_all(contents) {
            return cids;
        }
        contents.iter().map(|content| Self::of(content)).collect()
    }

    /// Reads 32 bytes, or 16 bytes as the low half of a CID whose high half is zero.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, TermError> {
        if !matches!(bytes.len(), 16 | 32) {
            let cause = format!("a CID has 16 or 32 bytes, not {}", bytes.len());
            return Err(TermError::new(&hex::encode(&bytes[..bytes.len().min(40)]), cause));
        }
        let mut cid = [0; 32];
        cid[32 - bytes.len()..].copy_from_slice(bytes);
        Ok(Self(cid))
    }
}

impl FromStr for Cid {
    type Err = TermError;

    /// Reads 32 or 64 hexadecimal digits.
    fn from_str(digits: &str) -> Result<Self, TermError> {
        match hex::decode(digits) {
            Ok(bytes) if matches!(bytes.len(), 16 | 32) => Self::from_bytes(&bytes),
            _ => Err(TermError::new(digits, "a CID is 32 or 64 hexadecimal digits")),
        }
    }
}

impl fmt::Display for Cid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for Cid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cid:{self}")
    }
}

/// A keyed 128-bit hash of a CID, by which shards know a term in place of all 256 bits.
///
/// Clients choose bare CIDs freely, so a prefix would not do. The key never leaves the cluster, so
/// nobody can search for a collision.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fingerprint(pub [u64; 2]);

/// The secret under which one cluster computes its fingerprints.
#[derive(Clone, Copy)]
pub struct FingerprintKey(pub [u8; 16]);

impl FingerprintKey {
    /// SipHash-1-3 of the CID's 32 bytes.
    pub fn fingerprint(&self, cid: &Cid) -> Fingerprint {
        let hash = SipHasher13::new_with_key(&self.0).hash(&cid.0);
        Fingerprint([hash.h1, hash.h2])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_cid_is_zero_extended() {
        let short: Cid = "0123456789ABCDEF0123456789abcdef".parse().unwrap();
        assert_eq!(short.to_string(), "0".repeat(32) + &"0123456789abcdef".repeat(2));
    }

    #[test]
    fn other_lengths_and_digits_are_refused() {
        for digits in ["", "abc", &"a".repeat(48), &"g".repeat(64), &"é".repeat(32)] {
            assert!(digits.parse::<Cid>().is_err(), "{digits}");
        }
        assert!(Cid::from_bytes(&[0; 31]).is_err());
    }

    #[test]
    fn fingerprints_are_pinned_and_depend_on_the_key() {
        let cid = Cid::of(b"alice");
        let pinned = Fingerprint([18129678318479404524, 15488707068210763572]);
        assert_eq!(FingerprintKey([7; 16]).fingerprint(&cid), pinned);
        assert_ne!(FingerprintKey([8; 16]).fingerprint(&cid), pinned);
    }
}
