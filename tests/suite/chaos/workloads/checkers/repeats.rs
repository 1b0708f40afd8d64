//! Asking again gives the same answer: for a resent write, and for a read of the same state.

use std::collections::BTreeMap;

use crate::chaos::workloads::history::{Call, Operation, Reply, When};

pub fn check(history: &[Operation]) -> Vec<String> {
    let (mut violations, mut writes, mut reads) = (Vec::new(), BTreeMap::new(), BTreeMap::new());
    for Operation { id, call, reply, .. } in history {
        let Reply::Done { tx, facts } = reply else { continue };
        let (first, earlier) = match call {
            Call::Write(_) => *writes.entry(id).or_insert((id, (tx, facts))),
            Call::Resend(first) => writes[first],
            Call::Read(read) => {
                if matches!(read.when, When::AsOf(wanted) if wanted != *tx) {
                    violations.push(format!("read {id} is {:?}, but saw {tx}", read.when));
                }
                *reads.entry((tx, read.key, read.value)).or_insert((id, (tx, facts)))
            }
            Call::Watch | Call::Define(_) => continue,
        };
        if earlier != (tx, facts) {
            let answers = format!("{:?}, not {earlier:?}", (tx, facts));
            violations.push(format!("{id} repeats {first}, but was answered {answers:.300}"));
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
    fn a_resent_write_gets_its_first_answer() {
        let story = Story::default().add(&[(0, 1)], done(1));
        story.then(Call::Resend(0), done(1)).then(Call::Resend(0), in_doubt()).passes(check);
        story.then(Call::Resend(0), done(2)).fails(check, "1 repeats 0");
        let recounted = Reply::Done { tx: 1, facts: vec![(0, 2)] };
        story.then(Call::Resend(0), recounted).fails(check, "1 repeats 0");
    }

    #[test]
    fn the_past_does_not_change() {
        let story = Story::default().read(1, &[(0, 1)]).read(2, &[(0, 2)]);
        let past = Read { when: When::AsOf(1), ..Read::default() };
        story.ask(past, 1, &[(0, 1)]).passes(check);
        story.ask(past, 1, &[(0, 2)]).fails(check, "2 repeats 0");
        story.ask(past, 2, &[(0, 2)]).fails(check, "but saw 2");
    }
}
