//! Moments and durations, as people type them.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Span, SpanRelativeTo, Timestamp};
use tercet_client::{Snapshot, TxId};

/// A point in the store's history.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    Tx(TxId),
    Time(SystemTime),
    /// The latest transaction, whatever this machine's clock says.
    Now,
}

impl Moment {
    fn parse(text: &str, now: Timestamp) -> Result<Self, String> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("now") {
            return Ok(Self::Now);
        }
        // Before dates, because ISO 8601 would read 20260131 as one.
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            return parse_tx(text).map(Self::Tx);
        }
        instant(text, now, "a transaction number, or a time").map(Self::Time)
    }
}

/// Reads a time where a transaction would make no sense.
pub fn parse_time(text: &str) -> Result<SystemTime, String> {
    instant(text.trim(), Timestamp::now(), "a time")
}

fn instant(text: &str, now: Timestamp, expected: &str) -> Result<SystemTime, String> {
    let time = if text.eq_ignore_ascii_case("now") {
        now
    } else if let Some(span) = text.strip_suffix(" ago") {
        ago(span.trim(), now).ok_or("write it like `10m ago` or `2 days ago`")?
    } else if let Ok(time) = text.parse::<Timestamp>() {
        time
    } else if let Some(date) = text.parse::<Date>().ok().filter(|d| d.to_string() == text) {
        date.to_zoned(TimeZone::UTC).map_err(|error| error.to_string())?.timestamp()
    } else if text.contains(':') && text.parse::<DateTime>().is_ok() {
        return Err("a time of day needs its zone: end it with Z or an offset like +02:00".into());
    } else {
        let forms = "2026-01-31T09:30:00Z, 2026-01-31, `10m ago` or `now`";
        return Err(format!("expected {expected} like {forms}"));
    };
    Ok(time.into())
}

fn ago(span: &str, now: Timestamp) -> Option<Timestamp> {
    let span = span.parse::<Span>().ok().filter(|span| !span.is_negative())?;
    Some(now.to_zoned(TimeZone::UTC).checked_sub(span).ok()?.timestamp())
}

impl FromStr for Moment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text, Timestamp::now())
    }
}

impl From<Moment> for Snapshot {
    fn from(moment: Moment) -> Self {
        match moment {
            Moment::Tx(tx) => Self::AsOf(tx),
            Moment::Time(time) => Self::AsOfTime(time),
            Moment::Now => Self::Strict,
        }
    }
}

pub fn parse_tx(text: &str) -> Result<TxId, String> {
    text.parse().map(TxId).map_err(|_| "expected a transaction number".into())
}

/// Reads a positive duration with its unit. A day is 24 hours.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let span = text.trim().parse::<Span>().ok();
    span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok())
        .and_then(|duration| Duration::try_from(duration).ok())
        .filter(|duration| !duration.is_zero())
        .ok_or("expected a duration above zero, like 500ms, 90s, 10m, 12h, 30d or 2w".into())
}

/// Reads a duration, or a bare number of seconds.
pub fn parse_timeout(text: &str) -> Result<Duration, String> {
    parse_duration(text).or_else(|error| parse_duration(&format!("{text}s")).map_err(|_| error))
}

/// A duration in a form that [`parse_duration`] reads.
pub fn show_duration(duration: Duration) -> String {
    const DAY: u64 = 24 * 3600;
    let days = duration.as_secs() / DAY;
    let rest =
        SignedDuration::new((duration.as_secs() % DAY) as i64, duration.subsec_nanos() as i32);
    match days {
        0 => format!("{rest:#}"),
        _ if rest.is_zero() => format!("{days}d"),
        _ => format!("{days}d {rest:#}"),
    }
}

/// A time in RFC 3339, exact enough to give back to `--as-of`.
pub fn show_time(time: SystemTime) -> String {
    // A `Timestamp` ends a day before the year 9999 does, and a sample may be later.
    let civil = SignedDuration::system_until(SystemTime::UNIX_EPOCH, time)
        .and_then(|since| DateTime::constant(1970, 1, 1, 0, 0, 0, 0).checked_add(since));
    format!("{:.6}Z", civil.unwrap_or(DateTime::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moment(text: &str) -> Result<Moment, String> {
        Moment::parse(text, "2026-03-31T12:00:00Z".parse().unwrap())
    }

    #[test]
    fn each_way_to_write_a_time_names_its_instant() {
        for (text, expected) in [
            ("2026-01-31T09:30:00.000001Z", "2026-01-31T09:30:00.000001Z"),
            ("2026-01-31 09:30:00+02:00", "2026-01-31T07:30:00.000000Z"),
            ("2026-01-31", "2026-01-31T00:00:00.000000Z"),
            ("1960-01-01", "1960-01-01T00:00:00.000000Z"),
            ("10m ago", "2026-03-31T11:50:00.000000Z"),
            ("2 days 1h ago", "2026-03-29T11:00:00.000000Z"),
            ("1 month ago", "2026-02-28T12:00:00.000000Z"),
        ] {
            let Ok(Moment::Time(time)) = moment(text) else { panic!("{text} is not a time") };
            assert_eq!(show_time(time), expected);
        }
    }

    #[test]
    fn digits_alone_are_always_a_transaction() {
        assert_eq!(moment("20260131"), Ok(Moment::Tx(TxId(20260131))));
        assert_eq!(moment("now"), Ok(Moment::Now));
    }

    #[test]
    fn ambiguous_or_impossible_times_are_refused() {
        assert!(moment("2026-01-31T09:30").unwrap_err().contains("zone"));
        for text in
            ["", "10m", "-10m ago", "19000y ago", "2026-02-30", "01/02/2026", "-1", &"9".repeat(30)]
        {
            assert!(moment(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_read_back_as_they_are_shown() {
        for text in ["500ms", "1m 30s", "30d", "1d 12h"] {
            assert_eq!(show_duration(parse_duration(text).unwrap()), text);
        }
        for text in ["30", "0s", "-1s", "1mo", "1h ago"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        assert_eq!(parse_timeout("1.5"), Ok(Duration::from_millis(1500)));
    }
}
