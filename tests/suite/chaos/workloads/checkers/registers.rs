//! Each register is linearizable, by real time alone. `todc_utils` is the judge.

use std::collections::BTreeSet;

use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action, History};
use todc_utils::specifications::Specification;

use crate::chaos::workloads::history::{Fact, Key, Operation, When};

/// A register's content is a list, so that a read which finds two values matches no state.
#[derive(Debug, Clone)]
enum Step {
    Read(Vec<Fact>),
    Write(Fact),
    Swap { from: Vec<Fact>, to: Fact },
}

struct Register;

impl Specification for Register {
    type State = Vec<Fact>;
    type Operation = Step;

    fn init() -> Self::State {
        Vec::new()
    }

    fn apply(step: &Step, state: &Self::State) -> (bool, Self::State) {
        match step {
            Step::Read(found) => (found == state, state.clone()),
            Step::Write(to) => (true, vec![*to]),
            Step::Swap { from, to } => (from == state, vec![*to]),
        }
    }
}

pub fn check(history: &[Operation]) -> Vec<String> {
    let written = history.iter().filter_map(Operation::write).flat_map(|write| &write.add);
    let read = history.iter().filter_map(Operation::answer).flat_map(|(_, _, facts)| facts);
    let keys: BTreeSet<Key> = written.chain(read).map(|&(key, _)| key).collect();
    let broken = keys.into_iter().filter(|&key| !is_linearizable(history, key));
    broken.map(|key| format!("register {key} is not linearizable")).collect()
}

fn is_linearizable(history: &[Operation], key: Key) -> bool {
    let mut events = Vec::new();
    let steps = history.iter().filter_map(|op| Some((op.start, step(history, op, key)?)));
    for (process, (start, (step, end))) in steps.enumerate() {
        events.push((start, process, Action::Call(step.clone())));
        events.push((end, process, Action::Response(step)));
    }
    // Operations that touch in time count as concurrent.
    events.sort_by_key(|(time, _, action)| (*time, matches!(action, Action::Response(_))));
    let actions: Vec<_> =
        events.into_iter().map(|(_, process, action)| (process, action)).collect();
    actions.is_empty() || WGLChecker::<Register>::is_linearizable(History::from_actions(actions))
}

/// What an operation did to one register, and by when.
fn step(history: &[Operation], operation: &Operation, key: Key) -> Option<(Step, u64)> {
    if let Some((read, _, facts)) = operation.answer() {
        let found = facts.iter().copied().filter(|fact| fact.0 == key).collect();
        let counts = read.when == When::Strict && read.key.is_none_or(|own| own == key);
        return counts.then_some((Step::Read(found), operation.end));
    }
    let write = operation.write().filter(|_| !operation.certainly_failed())?;
    let to = write.add.iter().copied().find(|fact| fact.0 == key)?;
    let step = match write.guard {
        Some(_) => Step::Swap { from: write.remove.clone(), to },
        None => Step::Write(to),
    };
    if operation.tx().is_some() {
        return Some((step, operation.end));
    }
    // Values are unique. So a write in doubt had happened when its value was first read, and if it
    // never was, the history is as valid without it.
    let saw_it = |other: &&Operation| other.answer().is_some_and(|answer| answer.2.contains(&to));
    let seen = history.iter().filter(saw_it).map(|reader| reader.end).min()?;
    Some((step, seen.max(operation.start)))
}

#[cfg(test)]
mod tests {
    use super::super::story::*;
    use super::*;
    use crate::chaos::workloads::history::{Call, Write};

    const A: Fact = (0, 1);
    const B: Fact = (0, 2);
    const C: Fact = (0, 3);

    #[test]
    fn a_read_has_the_latest_write() {
        let story = Story::default().read(0, &[]).add(&[A], done(1)).add(&[B], done(2));
        story.read(2, &[B]).passes(check);
        story.read(2, &[A]).overlapping().passes(check);
        for wrong in [&[A][..], &[], &[C], &[A, B], &[B, (1, 1)]] {
            story.read(2, wrong).fails(check, "not linearizable");
        }
    }

    #[test]
    fn of_two_swaps_from_one_value_only_one_succeeds() {
        let swap = |to| Call::Write(Write { add: vec![to], remove: vec![A], guard: Some(1) });
        let story = Story::default().add(&[A], done(1)).then(swap(B), done(2));
        story.then(swap(C), refused()).overlapping().read(2, &[B]).passes(check);
        story.then(swap(C), done(3)).overlapping().fails(check, "not linearizable");
    }

    #[test]
    fn a_write_in_doubt_may_happen_late_but_only_once() {
        let story = Story::default().add(&[A], in_doubt()).add(&[B], done(1)).read(1, &[B]);
        story.passes(check);
        story.read(2, &[A]).passes(check);
        story.read(2, &[A]).read(2, &[B]).fails(check, "not linearizable");
        Story::default().add(&[A], refused()).read(1, &[A]).fails(check, "not linearizable");
        Story::default().read(1, &[A]).add(&[A], in_doubt()).fails(check, "not linearizable");
    }
}
