//! Chooses an answer's format by HTTP's `Accept`.

use tercet_sparql::Format;
use tonic::Status;

/// Starts the message of a refusal, so that HTTP can give it a status of its own.
pub(super) const UNACCEPTABLE: &str = "no acceptable format";

/// The weight that the most specific range gives a format, and then how specific and early that is.
fn weight(accept: &str, format: Format) -> Option<(u32, u8, isize)> {
    let (own, others) = format.media_types().split_first()?;
    let matches = accept.split(',').zip(0..).filter_map(|(item, place): (_, isize)| {
        let mut parts = item.split(';').map(|part| part.trim().to_ascii_lowercase());
        let range = parts.next()?;
        let precision = match range.strip_suffix('*') {
            None if range == *own => 3,
            None if others.contains(&range.as_str()) => 2,
            Some("*/" | "") => 0,
            Some(family) if own.starts_with(family) => 1,
            _ => return None,
        };
        let weight = parts.find_map(|part| part.strip_prefix("q=")?.parse::<f32>().ok());
        Some((precision, (weight.unwrap_or(1.0).clamp(0.0, 1.0) * 1000.0) as u32, -place))
    });
    matches
        .max()
        .map(|(precision, weight, place)| (weight, precision, place))
        .filter(|one| one.0 > 0)
}

/// The best of `offered`, or of equals the first.
pub(super) fn choose(accept: &str, offered: &[Format]) -> Result<Format, Status> {
    let accept = if accept.trim().is_empty() { "*/*" } else { accept };
    let weighed =
        offered.iter().rev().filter_map(|&format| Some((weight(accept, format)?, format)));
    weighed.max_by_key(|(weight, _)| *weight).map(|(_, format)| format).ok_or_else(|| {
        let names: Vec<_> = offered.iter().map(|format| format.media_types()[0]).collect();
        Status::invalid_argument(format!("{UNACCEPTABLE}: this answer can be {}", names.join(", ")))
    })
}
