//! Each increment counts once.
//!
//! A counter's increments are distinct powers of 4, so its digits in base 4 say how often each was
//! applied. That makes it a set of increments, which is checked as any other.

use super::sets;
use crate::chaos::workloads::history::{Call, Fact, Operation, Read, Reply};

pub fn check(history: &[Operation]) -> Vec<String> {
    let mut as_sets = Vec::new();
    for operation in history {
        let Reply::Done { tx, facts } = &operation.reply else {
            as_sets.push(operation.clone());
            continue;
        };
        let reply = Reply::Done { tx: *tx, facts: facts.iter().flat_map(increments).collect() };
        let decoded = Operation { reply, ..operation.clone() };
        // The value that an increment returns is a read at its transaction.
        if let Some(write) = operation.write() {
            let call = Call::Read(Read::of(write.add[0].0));
            as_sets.push(Operation { call, ..decoded.clone() });
        }
        as_sets.push(decoded);
    }
    let mut violations = sets::check(&as_sets);
    violations.dedup();
    violations
}

fn increments(&(key, value): &Fact) -> impl Iterator<Item = Fact> + use<> {
    let times = move |shift: u32| (value >> shift & 3) as usize;
    (0..i64::BITS).step_by(2).flat_map(move |shift| vec![(key, 1 << shift); times(shift)])
}

#[cfg(test)]
mod tests {
    use super::super::story::*;
    use super::*;

    #[test]
    fn an_increment_counts_once_even_beside_one_in_doubt() {
        let returning = |tx, value| Reply::Done { tx, facts: vec![(0, value)] };
        let story = Story::default().add(&[(0, 1)], returning(1, 1)).add(&[(0, 4)], in_doubt());
        story.read(2, &[(0, 1)]).add(&[(0, 16)], returning(4, 21)).passes(check);
        story.read(2, &[(0, 2)]).fails(check, "twice");
        story.read(3, &[(0, 9)]).fails(check, "twice");
        story.read(2, &[(0, 4)]).fails(check, "lost");
        story.read(2, &[(0, -1)]).fails(check, "invented");
        story.add(&[(0, 16)], returning(4, 16)).fails(check, "lost");
    }
}
