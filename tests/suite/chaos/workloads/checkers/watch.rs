//! A watch delivers each write once, whole and in order, and adds up to what reads see.

use std::collections::{BTreeMap, BTreeSet};

use crate::chaos::workloads::history::{Change, Fact, Id, Operation, Reply};

pub fn check(history: &[Operation]) -> Vec<String> {
    let (mut violations, mut stream, mut complete) = (Vec::new(), Vec::<Change>::new(), 0);
    for Operation { id, reply, .. } in history {
        let Reply::Changes { complete_tx, changes } = reply else { continue };
        let late = changes.iter().any(|change| change.tx <= complete);
        if late || *complete_tx < complete || !changes.is_sorted_by_key(|change| change.tx) {
            violations.push(format!("watch update {id} goes back, after transaction {complete}"));
        }
        complete = complete.max(*complete_tx);
        stream.extend(changes);
    }
    stream.sort_unstable();
    violations.extend(against_writes(history, &stream, complete));
    violations.extend(against_reads(history, &stream, complete));
    violations
}

fn against_writes(history: &[Operation], stream: &[Change], complete: u64) -> Vec<String> {
    let (mut violations, mut delivered) = (Vec::new(), BTreeMap::<Id, Vec<Change>>::new());
    stream.iter().for_each(|change| delivered.entry(change.write).or_default().push(*change));
    for operation in history.iter().filter(|operation| !operation.certainly_failed()) {
        let Some(write) = operation.write() else { continue };
        let (id, found) = (operation.id, delivered.remove(&operation.id).unwrap_or_default());
        let tx = operation.tx().or(found.first().map(|change| change.tx));
        let mut expected = Vec::new();
        if let Some(tx) = tx.filter(|&tx| tx <= complete) {
            for (added, facts) in [(true, &write.add), (false, &write.remove)] {
                expected.extend(facts.iter().map(|&fact| Change { tx, write: id, added, fact }));
            }
        }
        expected.sort_unstable();
        if found != expected {
            let fault = if found.len() < expected.len() { "a gap" } else { "a repeat or an error" };
            let changes = format!("{found:?}");
            violations.push(format!("the watch has {fault} at write {id}: {changes:.300}"));
        }
    }
    let stray = |id| format!("the watch has changes of {id}, which wrote nothing");
    violations.extend(delivered.into_keys().map(stray));
    violations
}

fn against_reads(history: &[Operation], stream: &[Change], complete: u64) -> Vec<String> {
    let answers = history.iter().filter_map(|op| Some((op.id, op.answer()?)));
    let mut answers: Vec<_> = answers.filter(|(_, (_, tx, _))| *tx <= complete).collect();
    answers.sort_by_key(|(_, (_, tx, _))| *tx);

    let (mut state, mut stream) = (BTreeSet::<Fact>::new(), stream.iter().peekable());
    let mut violations = Vec::new();
    for (id, (read, tx, facts)) in answers {
        while let Some(Change { added, fact, .. }) = stream.next_if(|change| change.tx <= tx) {
            _ = if *added { state.insert(*fact) } else { state.remove(fact) };
        }
        if !state.iter().filter(|&&fact| read.covers(fact)).eq(facts) {
            violations.push(format!("the watch does not add up to read {id} at transaction {tx}"));
        }
    }
    violations
}

#[cfg(test)]
mod tests {
    use super::super::story::*;
    use super::*;
    use crate::chaos::workloads::history::Call;

    const FIRST: Change = Change { tx: 1, write: 0, added: true, fact: (0, 1) };
    const ADD: Change = Change { tx: 2, write: 1, added: true, fact: (1, 2) };
    const REMOVE: Change = Change { added: false, fact: FIRST.fact, ..ADD };

    fn watched(second: Reply, updates: &[(u64, &[Change])]) -> Story {
        let writes = Story::default().add(&[FIRST.fact], done(1));
        let writes = writes.change(&[ADD.fact], &[REMOVE.fact], second);
        updates.iter().fold(writes, |story, &(complete_tx, changes)| {
            story.then(Call::Watch, Reply::Changes { complete_tx, changes: changes.into() })
        })
    }

    #[test]
    fn a_watch_has_each_acknowledged_write_once_and_in_order() {
        watched(done(2), &[(1, &[FIRST])]).passes(check);
        watched(done(2), &[(1, &[FIRST]), (3, &[ADD, REMOVE])]).passes(check);
        watched(done(2), &[(2, &[ADD, REMOVE])]).fails(check, "a gap at write 0");
        watched(done(2), &[(2, &[FIRST, ADD])]).fails(check, "a gap at write 1");
        watched(done(2), &[(1, &[FIRST]), (1, &[FIRST])]).fails(check, "a repeat");
        watched(done(2), &[(2, &[ADD, REMOVE, FIRST])]).fails(check, "goes back");
        watched(done(2), &[(1, &[]), (2, &[FIRST, ADD, REMOVE])]).fails(check, "goes back");
    }

    #[test]
    fn a_watch_agrees_with_reads_about_a_failed_write() {
        let (with, without) = ([FIRST, ADD, REMOVE], [FIRST]);
        watched(in_doubt(), &[(2, &with)]).read(2, &[ADD.fact]).passes(check);
        watched(in_doubt(), &[(2, &without)]).read(2, &[FIRST.fact]).passes(check);
        watched(in_doubt(), &[(2, &without)]).read(2, &[ADD.fact]).fails(check, "add up");
        watched(refused(), &[(2, &with)]).fails(check, "wrote nothing");
    }
}
