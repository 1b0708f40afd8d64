//! How terms, pairs and positions are written in internal messages.

use bytes::Bytes;
use tercet_model::{Change, Cid, Fingerprint, Operation, Pattern, Position, Triple, TxId};

use crate::convert::Malformed;
use crate::internal::{Horizon, KeyPattern};

impl Horizon {
    /// Whether this has moved beyond `other` in any way.
    pub fn is_past(&self, other: &Self) -> bool {
        self.tx > other.tx || self.scrub_tx > other.scrub_tx
    }
}

/// A fingerprint as it is sent: both words, little-endian.
pub fn encode_fingerprint(Fingerprint([first, second]): Fingerprint) -> [u8; 16] {
    (u128::from(second) << 64 | u128::from(first)).to_le_bytes()
}

/// The reverse of [`encode_fingerprint`].
pub fn decode_fingerprint(bytes: &[u8; 16]) -> Fingerprint {
    let both = u128::from_le_bytes(*bytes);
    Fingerprint([both as u64, (both >> 64) as u64])
}

impl From<Pattern<Fingerprint>> for KeyPattern {
    fn from(pattern: Pattern<Fingerprint>) -> Self {
        let Triple { subject, predicate, object } =
            pattern.map(|term| term.map_or_else(Vec::new, |term| encode_fingerprint(term).into()));
        Self { subject, predicate, object }
    }
}

impl TryFrom<&KeyPattern> for Pattern<Fingerprint> {
    type Error = Malformed;

    fn try_from(pattern: &KeyPattern) -> Result<Self, Malformed> {
        let positions = Triple::new(&pattern.subject, &pattern.predicate, &pattern.object);
        positions.try_map(|bytes| match bytes.as_slice().try_into() {
            Ok(bytes) => Ok(Some(decode_fingerprint(bytes))),
            Err(_) if bytes.is_empty() => Ok(None),
            Err(_) => Err(Malformed::Message("a fingerprint has 16 bytes")),
        })
    }
}

/// Reads joined fingerprints.
pub fn decode_fingerprints(bytes: &[u8]) -> Result<Vec<Fingerprint>, Malformed> {
    match bytes.as_chunks() {
        (all, []) => Ok(all.iter().map(decode_fingerprint).collect()),
        _ => Err(Malformed::Message("a fingerprint has 16 bytes")),
    }
}

/// A column of a slice.
pub fn encode_numbers(numbers: &[u32]) -> Bytes {
    Vec::from_iter(numbers.iter().map(|number| number.to_le_bytes())).into_flattened().into()
}

/// Reads a column of a slice as rows of `N` numbers.
pub fn decode_numbers<const N: usize>(bytes: &[u8]) -> Result<Vec<[u32; N]>, Malformed> {
    if !bytes.len().is_multiple_of(4 * N) {
        return Err(Malformed::Message("a column of a slice ends within a row"));
    }
    let rows = bytes.as_chunks::<4>().0.as_chunks::<N>().0;
    Ok(rows.iter().map(|row| row.map(u32::from_le_bytes)).collect())
}

/// A key and a value of the raw key space. Pairs sort as their bytes do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RawPair {
    /// The key.
    pub key: Cid,
    /// The value.
    pub value: Cid,
}

impl RawPair {
    /// The entry that marks a key's metadata.
    pub fn marker(key: Cid) -> Self {
        Self { key, value: key }
    }

    /// Whether this entry marks its key's metadata.
    pub fn is_marker(&self) -> bool {
        self.key == self.value
    }

    /// The key's bytes, then the value's.
    pub fn to_bytes(self) -> Vec<u8> {
        [self.key.0, self.value.0].concat()
    }

    /// Its place in a shard's pairs, from which a read goes on.
    pub fn position(&self) -> Vec<u64> {
        [self.key.words(), self.value.words()].concat()
    }

    /// Reads joined pairs.
    pub fn decode_all(bytes: &[u8]) -> Result<Vec<Self>, Malformed> {
        if !bytes.len().is_multiple_of(64) {
            return Err(Malformed::Message("a pair has 64 bytes"));
        }
        let pairs = bytes.as_chunks().0.as_chunks().0.iter();
        Ok(pairs.map(|&[key, value]| Self { key: Cid(key), value: Cid(value) }).collect())
    }

    /// Reads exactly one pair.
    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        match Self::decode_all(bytes)?.as_slice() {
            [pair] => Ok(*pair),
            _ => Err(Malformed::Message("a pair has 64 bytes")),
        }
    }
}

/// A position of `N` numbers, or none if `numbers` is empty.
pub fn position<const N: usize>(numbers: &[u64]) -> Result<Option<[u64; N]>, Malformed> {
    let position = (!numbers.is_empty()).then(|| numbers.try_into()).transpose();
    position.map_err(|_| Malformed::Message("a position has the wrong length"))
}

/// The first number of a change's position. It sorts by transaction, with retracts first.
pub fn stamp(tx: TxId, operation: Operation) -> u64 {
    tx.0 << 1 | u64::from(operation == Operation::Assert)
}

/// The transaction and the change, in term ids, at a position in a shard's changes.
pub fn change_at([stamp, subject, predicate, object]: [u64; 4]) -> (TxId, Change<u64>) {
    let operation = if stamp & 1 == 1 { Operation::Assert } else { Operation::Retract };
    (TxId(stamp >> 1), Change { operation, triple: Triple::new(subject, predicate, object) })
}

/// A 32-bit stand-in for a term, or for any term, in one position of a triple.
///
/// The catalog compares the marks of guards with those of recent writes. Equal marks prove nothing,
/// but different ones prove that the terms differ.
pub fn mark(position: Position, term: Option<Fingerprint>) -> u32 {
    // Bit 2 is set for every term, so that none is taken for "any".
    term.map_or(0, |term| (term.0[0] as u32) << 3 | 4) | position as u32
}

/// The mark of a subject and a predicate together, or of any such key.
pub fn key_mark(key: Option<(Fingerprint, Fingerprint)>) -> u32 {
    key.map_or(0, |(subject, predicate)| {
        ((subject.0[1] ^ predicate.0[1].rotate_left(32)) as u32) << 3 | 4
    }) | 3
}

/// The marks of a pattern's three positions, and of its key.
pub fn marks(pattern: Pattern<Fingerprint>) -> [u32; 4] {
    let terms = pattern.into_array();
    let [subject, predicate, object] =
        Position::ALL.map(|position| mark(position, terms[position as usize]));
    [subject, predicate, object, key_mark(pattern.subject.zip(pattern.predicate))]
}
