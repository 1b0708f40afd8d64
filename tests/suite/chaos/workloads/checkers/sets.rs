//! A read has exactly the writes up to its `TxId`, each of them whole.
//!
//! No fact is added twice, or removed twice, and only an acknowledged add is removed. So a fact's
//! presence or absence in a read says on which side of that read one write lies. A write whose
//! outcome is unknown may lie anywhere, or nowhere, but all reads must agree on it.

use std::collections::{BTreeMap, BTreeSet};

use crate::chaos::workloads::history::{Fact, Id, Operation};

/// A read, the transaction that it saw, and the fact that was telling.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Witness {
    tx: u64,
    read: Id,
    fact: Fact,
}

/// The earliest read that a write is in, and the latest that it is not in.
#[derive(Default)]
struct Evidence {
    seen: Option<Witness>,
    missed: Option<Witness>,
}

pub fn check(history: &[Operation]) -> Vec<String> {
    let (mut adds, mut removes) = (BTreeMap::new(), BTreeMap::new());
    for (operation, write) in history.iter().filter_map(|op| Some((op, op.write()?))) {
        adds.extend(write.add.iter().map(|&fact| (fact, operation)));
        removes.extend(write.remove.iter().map(|&fact| (fact, operation)));
    }

    let (mut violations, mut evidence) = (Vec::new(), BTreeMap::<Id, Evidence>::new());
    for (reader, (read, tx, facts)) in history.iter().filter_map(|op| Some((op, op.answer()?))) {
        let (id, mut present) = (reader.id, BTreeSet::new());
        for &fact in facts {
            if !present.insert(fact) {
                violations.push(format!("repeated: read {id} has {fact:?} twice"));
            } else if !read.covers(fact) || !adds.contains_key(&fact) {
                violations.push(format!("invented: read {id} has {fact:?}"));
            }
        }
        for (&fact, &add) in adds.iter().filter(|(fact, _)| read.covers(**fact)) {
            let here = present.contains(&fact);
            let remove = removes.get(&fact).filter(|_| add.tx().is_some_and(|added| added <= tx));
            let (write, seen) = remove.map_or((add, here), |&remove| (remove, !here));
            if seen && write.start > reader.end {
                violations.push(format!(
                    "lost or invented: read {id} is wrong about {fact:?}, as if write {} had begun",
                    write.id
                ));
            }
            let (known, witness) =
                (evidence.entry(write.id).or_default(), Witness { tx, read: id, fact });
            if seen {
                known.seen = Some(known.seen.map_or(witness, |other| other.min(witness)));
            } else {
                known.missed = known.missed.max(Some(witness));
            }
        }
    }
    violations.extend(history.iter().filter_map(|write| judge(write, evidence.get(&write.id)?)));
    violations
}

fn judge(write: &Operation, evidence: &Evidence) -> Option<String> {
    let id = write.id;
    let tell = |Witness { tx, read, fact }, seen: bool| {
        let added = write.write().is_some_and(|write| write.add.contains(&fact));
        let has = if added == seen { "has" } else { "lacks" };
        format!("read {read} at transaction {tx} {has} {fact:?}")
    };
    Some(match (write.tx(), evidence.seen, evidence.missed) {
        (None, Some(seen), _) if write.certainly_failed() => {
            format!("write {id} certainly failed, yet {}", tell(seen, true))
        }
        (Some(tx), _, Some(missed)) if missed.tx >= tx => {
            format!("lost: write {id} is transaction {tx}, yet {}", tell(missed, false))
        }
        (Some(tx), Some(seen), _) if seen.tx < tx => {
            format!("too early: write {id} is transaction {tx}, yet {}", tell(seen, true))
        }
        (None, Some(seen), Some(missed)) if missed.tx >= seen.tx => {
            format!(
                "torn or undone: of write {id}, {}, yet {}",
                tell(seen, true),
                tell(missed, false)
            )
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::super::story::*;
    use super::*;
    use crate::chaos::workloads::history::Read;

    const A: Fact = (1, 10);
    const B: Fact = (2, 20);

    #[test]
    fn every_read_has_the_acknowledged_adds_up_to_its_transaction() {
        let added = Story::default().add(&[A, B], done(2));
        added.read(1, &[]).read(2, &[A, B]).ask(Read::of(2), 3, &[B]).passes(check);
        added.read(2, &[A]).read(3, &[A, B]).fails(check, "lost");
        added.ask(Read { value: Some(10), ..Read::of(1) }, 2, &[]).fails(check, "lost");
        added.read(1, &[A, B]).fails(check, "too early");
    }

    #[test]
    fn nothing_is_invented_or_repeated() {
        let added = Story::default().add(&[A], done(1));
        added.read(1, &[A, B]).fails(check, "invented");
        added.ask(Read::of(2), 1, &[A]).fails(check, "invented");
        added.read(1, &[A, B]).add(&[B], in_doubt()).fails(check, "invented");
        added.read(1, &[A, A]).fails(check, "repeated");
    }

    #[test]
    fn what_was_removed_stays_removed() {
        let removed = Story::default().add(&[A], done(1)).change(&[], &[A], done(3));
        removed.read(0, &[]).read(2, &[A]).read(3, &[]).passes(check);
        removed.read(3, &[]).read(4, &[A]).fails(check, "at transaction 4 has (1, 10)");
        removed.read(2, &[]).fails(check, "at transaction 2 lacks (1, 10)");
    }

    #[test]
    fn a_refused_write_never_shows() {
        let story = Story::default().add(&[A], done(1)).change(&[B], &[A], refused());
        story.read(5, &[A]).passes(check);
        story.read(5, &[A, B]).fails(check, "certainly failed");
        story.read(5, &[]).fails(check, "certainly failed");
    }

    #[test]
    fn a_write_in_doubt_happens_whole_and_for_good_or_never() {
        let story = Story::default().add(&[A], done(1)).change(&[B], &[A], in_doubt());
        story.read(5, &[A]).passes(check);
        story.read(5, &[A]).read(6, &[B]).passes(check);
        story.read(5, &[A, B]).fails(check, "torn");
        story.read(5, &[B]).read(6, &[A]).fails(check, "undone");
    }
}
