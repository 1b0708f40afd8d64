//! Pure functions from a history to its violations, which name operations by their `id`.
//!
//! `order` shows that `TxId`s follow real time. The others, but for `registers`, then show that the
//! answers are those of the writes in `TxId` order. Together that is strict serializability.

mod counters;
mod coverage;
mod errors;
mod order;
mod registers;
mod repeats;
mod sets;
mod story;
mod transfers;
mod watch;

pub use coverage::unexercised;

use super::history::{Operation, Workload};

/// One fault in the store is often seen by every later read.
const MOST_REPORTED: usize = 3;

type Checker = fn(&[Operation]) -> Vec<String>;

pub fn check(history: &[Operation]) -> Vec<String> {
    let mut violations = Vec::new();
    let mut report = |subject: &str, found: Vec<String>| {
        let more = found.len().saturating_sub(MOST_REPORTED);
        let lines = found.into_iter().take(MOST_REPORTED);
        let lines = lines.chain((more > 0).then(|| format!("and {more} more")));
        violations.extend(lines.map(|line| format!("{subject}: {line}")));
    };
    report("order", order::check(history));
    for workload in Workload::ALL {
        let own: Vec<_> = history.iter().filter(|op| op.workload == workload).cloned().collect();
        let special: Checker = match workload {
            Workload::Registers => registers::check,
            Workload::Sets | Workload::RawSets => sets::check,
            Workload::Transfers => transfers::check,
            Workload::Counters => counters::check,
        };
        for checker in [special, repeats::check, watch::check, errors::check] {
            report(&format!("{workload:?}"), checker(&own));
        }
    }
    violations
}
