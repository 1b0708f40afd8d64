//! Conversions between public messages and the model.
//!
//! Terms, triples and patterns are checked on the way in. A packed batch is checked for shape
//! only: whoever takes it from a client calls [`Batch::canonicalize`].

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tercet_model::{
    Batch, BatchError, Change, Cid, Operation, Pattern, Term, TermError, TermRef, Terms, Triple,
};

use crate::v1;

/// A message that does not describe a value of the model.
#[derive(Debug, thiserror::Error)]
pub enum Malformed {
    /// A term is not valid.
    #[error(transparent)]
    Term(#[from] TermError),
    /// A packed batch does not hold together.
    #[error(transparent)]
    Batch(#[from] BatchError),
    /// Anything else.
    #[error("{0}")]
    Message(&'static str),
}

impl From<Malformed> for tonic::Status {
    fn from(error: Malformed) -> Self {
        Self::invalid_argument(error.to_string())
    }
}

impl From<TermRef<'_>> for v1::Term {
    fn from(term: TermRef<'_>) -> Self {
        let value = match term.bare_cid() {
            Some(cid) => v1::term::Value::Cid(cid.0.to_vec()),
            None => v1::term::Value::Text(term.as_str().to_owned()),
        };
        Self { value: Some(value) }
    }
}

impl TryFrom<v1::Term> for Term {
    type Error = Malformed;

    fn try_from(term: v1::Term) -> Result<Self, Malformed> {
        match term.value {
            Some(v1::term::Value::Text(text)) => Ok(text.parse()?),
            Some(v1::term::Value::Cid(bytes)) => Ok(Cid::from_bytes(&bytes)?.into()),
            None => Err(Malformed::Message("a term has neither text nor a CID")),
        }
    }
}

impl From<Triple<TermRef<'_>>> for v1::Triple {
    fn from(triple: Triple<TermRef<'_>>) -> Self {
        let Triple { subject, predicate, object } = triple.map(|term| Some(term.into()));
        Self { subject, predicate, object }
    }
}

impl TryFrom<v1::Triple> for Triple {
    type Error = Malformed;

    fn try_from(triple: v1::Triple) -> Result<Self, Malformed> {
        const INCOMPLETE: &str = "a triple needs a subject, a predicate and an object";
        Triple::new(triple.subject, triple.predicate, triple.object)
            .try_map(|term| term.ok_or(Malformed::Message(INCOMPLETE))?.try_into())
    }
}

impl From<&Pattern> for v1::Pattern {
    fn from(pattern: &Pattern) -> Self {
        let Triple { subject, predicate, object } = pattern.map_bound(|term| term.as_ref().into());
        Self { subject, predicate, object }
    }
}

impl TryFrom<v1::Pattern> for Pattern {
    type Error = Malformed;

    fn try_from(pattern: v1::Pattern) -> Result<Self, Malformed> {
        Triple::new(pattern.subject, pattern.predicate, pattern.object)
            .try_map(|term| term.map(Term::try_from).transpose())
    }
}

impl From<Batch> for v1::PackedTriples {
    fn from(batch: Batch) -> Self {
        let (terms, rows) = batch.into_parts();
        let (text, lengths) = terms.into_parts();
        Self { text, lengths, indexes: rows.into_flattened() }
    }
}

impl TryFrom<v1::PackedTriples> for Batch {
    type Error = Malformed;

    fn try_from(packed: v1::PackedTriples) -> Result<Self, Malformed> {
        let (rows, []) = packed.indexes.as_chunks() else {
            return Err(BatchError("the number of indexes is not a multiple of three").into());
        };
        Ok(Self::from_parts(Terms::from_parts(packed.text, packed.lengths)?, rows.to_vec())?)
    }
}

impl From<Batch> for v1::Triples {
    fn from(batch: Batch) -> Self {
        Self { plain: Vec::new(), packed: Some(batch.into()) }
    }
}

impl TryFrom<v1::Triples> for Batch {
    type Error = Malformed;

    fn try_from(triples: v1::Triples) -> Result<Self, Malformed> {
        let packed = Self::try_from(triples.packed.unwrap_or_default())?;
        if triples.plain.is_empty() {
            return Ok(packed);
        }
        let plain = triples.plain.into_iter().map(Triple::try_from);
        let plain = plain.collect::<Result<Vec<Triple>, _>>()?;
        // The packed rows keep their indexes. Looking their terms up again would cost by the row.
        let (mut terms, packed_rows) = packed.into_parts();
        let (plain_terms, mut rows) =
            Self::from_iter(plain.iter().map(Triple::as_ref)).into_parts();
        let moved: Vec<_> = plain_terms.iter().map(|term| terms.push(term)).collect();
        rows.as_flattened_mut().iter_mut().for_each(|index| *index = moved[*index as usize]);
        rows.extend(packed_rows);
        Ok(Self::from_parts(terms, rows)?)
    }
}

impl From<Change<TermRef<'_>>> for v1::Change {
    fn from(change: Change<TermRef<'_>>) -> Self {
        let operation = match change.operation {
            Operation::Assert => v1::Operation::Assert,
            Operation::Retract => v1::Operation::Retract,
        };
        Self { operation: operation.into(), triple: Some(change.triple.into()) }
    }
}

impl TryFrom<v1::Change> for Change {
    type Error = Malformed;

    fn try_from(change: v1::Change) -> Result<Self, Malformed> {
        let operation = match change.operation() {
            v1::Operation::Assert => Operation::Assert,
            v1::Operation::Retract => Operation::Retract,
            v1::Operation::Unspecified => return Err(Malformed::Message("unknown operation")),
        };
        Ok(Self { operation, triple: change.triple.unwrap_or_default().try_into()? })
    }
}

/// A commit time, which is kept in microseconds since 1970, as a timestamp.
pub fn timestamp(micros: u64) -> prost_types::Timestamp {
    (UNIX_EPOCH + Duration::from_micros(micros)).into()
}

/// A sample's time, in microseconds before or after 1970, as a timestamp.
pub fn signed_timestamp(micros: i64) -> prost_types::Timestamp {
    let (seconds, rest) = (micros.div_euclid(1_000_000), micros.rem_euclid(1_000_000));
    prost_types::Timestamp { seconds, nanos: rest as i32 * 1000 }
}

/// A time in whole microseconds since 1970. Earlier times are 0.
pub fn micros(time: SystemTime) -> u64 {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_micros().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_triples_come_before_packed_ones_and_leave_their_table_alone() {
        let triple = |terms: [&'static str; 3]| Triple::from(terms.map(TermRef::trusted));
        let (plain, packed) = (triple(["a", "p", "b"]), triple(["c", "p", "c"]));
        let both = v1::Triples {
            plain: vec![plain.into()],
            packed: Some(Batch::from_iter([packed]).into()),
        };
        let batch = Batch::try_from(both).unwrap();
        assert_eq!(Vec::from_iter(batch.iter()), [plain, packed]);
        assert_eq!(batch.rows()[1], [0, 1, 0]);
    }
}
