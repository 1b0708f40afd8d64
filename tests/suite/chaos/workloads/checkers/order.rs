//! `TxId`s follow real time, across all keys and routers.

use std::collections::BTreeMap;

use crate::chaos::workloads::history::{Call, Operation, When};

pub fn check(history: &[Operation]) -> Vec<String> {
    let done = || history.iter().filter_map(|operation| Some((operation, operation.tx()?)));
    let mut ended: Vec<_> = done().collect();
    ended.sort_by_key(|(operation, _)| operation.end);
    let mut ended = ended.into_iter().peekable();

    let (mut violations, mut owners) = (Vec::new(), BTreeMap::new());
    let mut newest = (0, 0);
    for (Operation { id, start, call, .. }, tx) in done() {
        while let Some((earlier, tx)) = ended.next_if(|(earlier, _)| earlier.end < *start) {
            newest = newest.max((tx, earlier.id));
        }
        let (what, least) = match call {
            Call::Read(read) if read.when == When::Strict => ("stale read", newest.0),
            Call::Write(_) => {
                if let Some(other) = owners.insert(tx, id) {
                    violations.push(format!("writes {other} and {id} are both transaction {tx}"));
                }
                ("write into the past", newest.0 + 1)
            }
            _ => continue,
        };
        if tx < least {
            violations.push(format!(
                "{what}: {id} is at transaction {tx}, and began after {} had ended at {}",
                newest.1, newest.0
            ));
        }
    }
    violations
}

#[cfg(test)]
mod tests {
    use super::super::story::*;
    use super::*;
    use crate::chaos::workloads::history::Read;

    #[test]
    fn a_strict_read_is_never_behind_what_had_ended() {
        let written = Story::default().add(&[], done(5));
        written.read(5, &[]).add(&[], done(6)).passes(check);
        written.read(4, &[]).overlapping().passes(check);
        written.ask(Read { when: When::Stale, ..Read::default() }, 4, &[]).passes(check);
        written.read(4, &[]).fails(check, "stale read");
        written.read(9, &[]).read(8, &[]).fails(check, "stale read");
    }

    #[test]
    fn a_write_has_a_new_transaction() {
        Story::default().read(5, &[]).add(&[], done(5)).fails(check, "into the past");
        Story::default().add(&[], done(5)).add(&[], done(5)).overlapping().fails(check, "both");
    }
}
