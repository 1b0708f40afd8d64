//! An empty history breaks no rule, so a run also has to give every checker something to judge.

use crate::chaos::workloads::history::{Call, Id, Operation, Read, Reply, When, Workload};

/// What the history lacks. The writes before `settled` must have been read, and watched.
pub fn unexercised(history: &[Operation], settled: Id) -> Vec<String> {
    let acknowledged = history[..settled].iter().filter(|op| op.is_acknowledged_write());
    let last_tx = acknowledged.filter_map(Operation::tx).max().unwrap_or(u64::MAX);
    let mut lacking = Vec::new();
    for workload in Workload::ALL {
        let mut need = |what: &str, test: &dyn Fn(&Operation) -> bool| {
            if !history.iter().any(|op| op.workload == workload && test(op)) {
                lacking.push(format!("{workload:?} has {what}"));
            }
        };
        let read = |test: fn(Read) -> bool| {
            move |op: &Operation| op.answer().is_some_and(|(read, ..)| test(read))
        };
        need("an acknowledged write", &Operation::is_acknowledged_write);
        need("a keyed read", &read(|read| read.key.is_some()));
        need("a read of the past", &read(|read| matches!(read.when, When::AsOf(_))));
        need("a final read", &|op| {
            op.answer().is_some_and(|(read, tx, _)| read == Read::default() && tx >= last_tx)
        });
        match workload {
            Workload::Registers | Workload::Transfers => need("a guarded write", &|op| {
                op.tx().is_some() && op.write().is_some_and(|write| write.guard.is_some())
            }),
            Workload::Sets | Workload::RawSets => {
                need("a membership test", &read(|read| read.value.is_some()));
                need("a remove", &|op| {
                    op.tx().is_some() && op.write().is_some_and(|write| !write.remove.is_empty())
                });
            }
            Workload::Counters => {
                need("a resend", &|op| op.tx().is_some() && matches!(op.call, Call::Resend(_)));
            }
        }
        if Workload::WATCHED.contains(&workload) {
            need(
                "a watch that has caught up",
                &|op| matches!(op.reply, Reply::Changes { complete_tx, .. } if complete_tx >= last_tx),
            );
        }
    }
    lacking
}

#[cfg(test)]
mod tests {
    use super::super::story::*;
    use super::*;

    fn of_sets(history: &[Operation]) -> Vec<String> {
        unexercised(history, 1).into_iter().filter(|line| line.starts_with("Sets")).collect()
    }

    #[test]
    fn a_history_is_not_enough_without_any_one_sort_of_operation() {
        let watched = |complete_tx| Reply::Changes { complete_tx, changes: Vec::new() };
        let past = Read { when: When::AsOf(1), ..Read::default() };
        let whole = Story::default()
            .change(&[], &[(0, 1)], done(2))
            .ask(Read { value: Some(1), ..Read::of(0) }, 2, &[])
            .ask(past, 1, &[])
            .read(2, &[])
            .then(Call::Watch, watched(2));
        whole.passes(of_sets);
        let spoilt = [
            (refused(), "an acknowledged write"),
            (refused(), "a membership test"),
            (refused(), "a read of the past"),
            (done(1), "a final read"),
            (watched(1), "a watch that has caught up"),
        ];
        for (id, (reply, lacking)) in spoilt.into_iter().enumerate() {
            let mut story = whole.clone();
            story.0[id].reply = reply;
            story.fails(of_sets, lacking);
        }
    }
}
