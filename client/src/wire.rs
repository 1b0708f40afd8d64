//! Terms, keys and times, to and from the fields of messages.

use std::time::SystemTime;

use tercet_model::{Cid, Term};
use tercet_proto::convert::Malformed;
use tercet_proto::{Timestamp, v1};

use crate::{Error, Result};

pub(crate) fn encode_term(term: &Term) -> v1::Term {
    term.as_ref().into()
}

pub(crate) fn decode_term(term: Option<v1::Term>) -> Result<Term> {
    term.unwrap_or_default().try_into().map_err(Error::malformed)
}

pub(crate) fn decode_cid(bytes: &[u8]) -> Result<Cid> {
    Cid::from_bytes(bytes).map_err(|error| Error::malformed(error.into()))
}

pub(crate) fn decode_time(time: Option<Timestamp>) -> Result<SystemTime> {
    required(time.and_then(|time| time.try_into().ok()), "a time is missing or out of range")
}

/// A field that the server must have sent.
pub(crate) fn required<T>(field: Option<T>, complaint: &'static str) -> Result<T> {
    field.ok_or_else(|| Error::malformed(Malformed::Message(complaint)))
}
