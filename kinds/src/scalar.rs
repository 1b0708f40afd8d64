//! Numbers and `xsd:dateTime` values, in one order that index keys keep.
//!
//! A key is a class and a 128-bit fixed-point number: a whole part, and 18 decimal places followed
//! by one bit that says whether any were cut off. A number is first scaled by the power of ten,
//! nearest to 1, that leaves it 1 to 19 whole digits, and that power goes into the class. So the
//! integers of everyday size have small, dense keys, and every number keeps at least 19 digits.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use jiff::civil::Date;
use tercet_model::TermRef;

use crate::IndexKey;
use crate::literal::Literal;

/// The class of zero. Other numbers are `UNSCALED` plus their scale above or below it.
const ZERO: u64 = 1 << 33;
const UNSCALED: i64 = 1 << 31;
/// A scale that no term is long enough to reach.
const INFINITE: i64 = 1 << 30;
const DATE_TIME: u64 = 1 << 34;

const WHOLE_DIGITS: i64 = 19;
const PLACES: usize = 18;

/// The keys of all numbers. No key has a class below these.
pub const NUMBERS: RangeInclusive<IndexKey> = [1 << 32, 0, 0]..=[DATE_TIME - 1, u64::MAX, u64::MAX];
/// The keys of all `xsd:dateTime` values.
pub const DATE_TIMES: RangeInclusive<IndexKey> =
    [DATE_TIME, 0, 0]..=[DATE_TIME, u64::MAX, u64::MAX];

/// A number or an instant, exactly.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Scalar {
    /// A key that is in the order of the values, though it may not tell close ones apart.
    pub key: IndexKey,
    /// The digits that the key has no room for, less trailing zeros.
    rest: Vec<u8>,
}

impl Scalar {
    /// The value of a term, unless it is of another type, ill-formed or NaN.
    pub fn of(term: TermRef<'_>) -> Option<Self> {
        let literal = Literal::of(term)?;
        match literal.xsd_type()? {
            "integer" | "long" | "int" | "short" | "byte" | "nonNegativeInteger"
            | "positiveInteger" | "nonPositiveInteger" | "negativeInteger" | "unsignedLong"
            | "unsignedInt" | "unsignedShort" | "unsignedByte" => {
                Self::decimal(&literal.value().filter(|text| !text.contains('.'))?, 0)
            }
            "decimal" => Self::decimal(&literal.value()?, 0),
            "double" => Self::float::<f64>(&literal.value()?),
            "float" => Self::float::<f32>(&literal.value()?),
            "dateTime" | "dateTimeStamp" => {
                let text = literal.value()?;
                let (seconds, fraction) = instant(&text)?;
                let (low, rest) = places(fraction.bytes());
                Some(Self { key: [DATE_TIME, ordered(seconds), low], rest })
            }
            _ => None,
        }
    }

    /// Whether no other value has this key.
    pub fn is_exact(&self) -> bool {
        self.rest.is_empty()
    }

    /// The number that `text` spells, times ten to the `exponent`.
    fn decimal(text: &str, exponent: i64) -> Option<Self> {
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let digits = whole.bytes().chain(fraction.bytes());
        if whole.len() + fraction.len() == 0 || !digits.clone().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let Some(zeros) = digits.clone().position(|digit| digit != b'0') else {
            return Some(Self { key: [ZERO, 0, 0], rest: Vec::new() });
        };
        let magnitude = whole.len() as i64 - zeros as i64 + exponent;
        let whole_digits = magnitude.clamp(1, WHOLE_DIGITS);
        let mut digits = digits.skip(zeros);
        let high = take_digits(&mut digits, whole_digits as usize);
        let (low, rest) = places(digits);
        let distance = (UNSCALED + magnitude - whole_digits) as u64;
        let key = if text.starts_with('-') {
            [ZERO - distance, !high, !low]
        } else {
            [ZERO + distance, high, low]
        };
        Some(Self { key, rest })
    }

    /// A float stands for the shortest decimal that reads back as it, so that `1e-1` equals `0.1`.
    fn float<F: std::str::FromStr + std::fmt::LowerExp>(text: &str) -> Option<Self> {
        // Rust also reads "inf" and "infinity", which XML Schema does not.
        if text.contains(char::is_alphabetic)
            && !text.contains(['e', 'E'])
            && !text.ends_with("INF")
        {
            return None;
        }
        let shortest = format!("{:e}", text.parse::<F>().ok()?);
        match shortest.as_str() {
            "inf" => Self::decimal("1", INFINITE),
            "-inf" => Self::decimal("-1", INFINITE),
            finite => {
                let (mantissa, exponent) = finite.split_once('e')?;
                Self::decimal(mantissa, exponent.parse().ok()?)
            }
        }
    }
}

impl Ord for Scalar {
    fn cmp(&self, other: &Self) -> Ordering {
        let rest = self.rest.cmp(&other.rest);
        self.key.cmp(&other.key).then(if self.key[0] < ZERO { rest.reverse() } else { rest })
    }
}

impl PartialOrd for Scalar {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A word that sorts as the signed number does.
pub fn ordered(number: i64) -> u64 {
    number.cast_unsigned() ^ (1 << 63)
}

/// The number that the next `count` digits spell. Missing ones are zeros.
pub fn take_digits(digits: &mut impl Iterator<Item = u8>, count: usize) -> u64 {
    (0..count).fold(0, |sum, _| sum * 10 + digits.next().map_or(0, |digit| u64::from(digit - b'0')))
}

/// The low word for a fraction's digits, and the digits left over.
fn places(mut digits: impl Iterator<Item = u8>) -> (u64, Vec<u8>) {
    let kept = take_digits(&mut digits, PLACES);
    let mut rest: Vec<u8> = digits.collect();
    rest.truncate(rest.iter().rposition(|&digit| digit != b'0').map_or(0, |last| last + 1));
    (kept << 1 | u64::from(!rest.is_empty()), rest)
}

/// An `xsd:dateTime` as whole seconds since 1970 and the digits of a fraction. No zone means UTC.
pub fn instant(text: &str) -> Option<(i64, &str)> {
    let (date, time) = text.split_once('T')?;
    let (time, zone) = time.split_at(time.find(['Z', '+', '-']).unwrap_or(time.len()));
    let (clock, fraction) = time.split_once('.').unwrap_or((time, "0"));
    let (hours_and_minutes, seconds) = clock.rsplit_once(':')?;
    let seconds = minutes(hours_and_minutes)? * 60 + field(seconds, 2..=2).filter(|&s| s < 60)?;
    let ends_the_day = seconds == 86_400 && fraction.bytes().all(|digit| digit == b'0');
    let is_fraction = !fraction.is_empty() && fraction.bytes().all(|byte| byte.is_ascii_digit());
    let offset = match zone.split_at_checked(1) {
        None | Some(("Z", "")) => 0,
        Some(("+", offset)) => minutes(offset)?,
        Some(("-", offset)) => -minutes(offset)?,
        Some(_) => return None,
    };
    let valid = is_fraction && (seconds < 86_400 || ends_the_day) && offset.abs() <= 14 * 60;
    valid.then_some((days(date)? * 86_400 + seconds - offset * 60, fraction))
}

/// The days from 1970 to a date.
fn days(date: &str) -> Option<i64> {
    let mut fields = date.rsplitn(3, '-');
    let (day, month) = (field(fields.next()?, 2..=2)?, field(fields.next()?, 2..=2)?);
    let year = fields.next()?;
    let year = match year.strip_prefix('-') {
        Some(year) => -field(year, 4..=11)?,
        None => field(year, 4..=11)?,
    };
    // The calendar repeats every 400 years, which takes it past the library's year 9999.
    let date = Date::new(year.rem_euclid(400) as i16, month as i8, day as i8).ok()?;
    let in_cycle = date.duration_since(Date::constant(1970, 1, 1)).as_hours() / 24;
    Some(year.div_euclid(400) * 146_097 + in_cycle)
}

/// `HH:MM` in minutes.
fn minutes(text: &str) -> Option<i64> {
    let (hours, minutes) = text.split_once(':')?;
    Some(field(hours, 2..=2)? * 60 + field(minutes, 2..=2).filter(|&minutes| minutes < 60)?)
}

fn field(text: &str, length: RangeInclusive<usize>) -> Option<i64> {
    let valid = length.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|_| valid)
}
