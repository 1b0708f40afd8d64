//! The literal that holds a sample: `"2026-01-31T09:30:00Z#TAG VALUE"^^<urn:tercet:sample>`.

use std::ops::Range;

use jiff::SignedDuration;
use jiff::civil::DateTime;
use tercet_model::{Term, TermRef};

use crate::literal::Literal;
use crate::{Refusal, scalar};

const DATATYPE: &str = "urn:tercet:sample";
/// The years 1 to 9999, which are all that the API's timestamps can hold.
const TIMES: Range<i64> = -62_135_596_800_000_000..253_402_300_800_000_000;

/// A value at a time.
pub struct Sample {
    /// Microseconds since 1970.
    pub micros: i64,
    /// Any term.
    pub value: Term,
}

impl Sample {
    /// The sample that an object holds, if it is one.
    pub fn of(object: TermRef<'_>) -> Option<Self> {
        let literal = Literal::of(object).filter(|literal| literal.datatype() == Some(DATATYPE))?;
        let text = literal.value()?;
        let (stamp, value) = text.split_once(' ')?;
        let (seconds, fraction) = scalar::instant(stamp.split('#').next()?)?;
        let fraction = scalar::take_digits(&mut fraction.bytes(), 6);
        let micros = seconds.checked_mul(1_000_000)?.checked_add_unsigned(fraction)?;
        TIMES.contains(&micros).then_some(Self { micros, value: value.parse().ok()? })
    }
}

/// The object for a sample.
pub fn spell(micros: i64, value: TermRef<'_>, tag: u64) -> Result<Term, Refusal> {
    let epoch = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
    let time = epoch.checked_add(SignedDuration::from_micros(micros)).ok();
    let time = time
        .filter(|_| TIMES.contains(&micros))
        .ok_or_else(|| Refusal::new("a sample's time must be in the years 1 to 9999"))?;
    let bare = Literal::of(value)
        .filter(|literal| matches!(literal.xsd_type(), Some("integer" | "decimal" | "double")))
        .and_then(|literal| literal.value())
        .filter(|bare| bare.parse::<Term>().is_ok_and(|term| term.as_ref() == value));
    let text = format!("{time}Z#{tag:x} {}", bare.as_deref().unwrap_or(value.as_str()));
    Term::literal(&text)
        .and_then(|string| format!("{string}^^<{DATATYPE}>").parse())
        .map_err(|_| Refusal::new("a sample, with its time, must fit in a term of 16 MiB"))
}
