//! Made-up histories, for the tests of the checkers.

use tercet_client::ErrorKind;

use super::Checker;
use crate::chaos::workloads::history::*;

/// Operations that follow one another, unless they are made to overlap.
#[derive(Default, Clone)]
pub struct Story(pub Vec<Operation>);

pub fn done(tx: u64) -> Reply {
    Reply::Done { tx, facts: Vec::new() }
}

pub fn failed(kind: ErrorKind, may_have_happened: bool) -> Reply {
    Reply::Failed(Failure { kind, may_have_happened, message: String::new() })
}

pub fn refused() -> Reply {
    failed(ErrorKind::Unavailable, false)
}

pub fn in_doubt() -> Reply {
    failed(ErrorKind::DeadlineExceeded, true)
}

impl Story {
    pub fn then(&self, call: Call, reply: Reply) -> Self {
        let (id, workload, route) = (self.0.len(), Workload::Sets, Route::Roaming);
        let (start, mut story) = (10 * id as u64, self.clone());
        story.0.push(Operation { id, workload, route, start, end: start + 5, call, reply });
        story
    }

    /// Has the latest operation start before the one before it ends.
    pub fn overlapping(mut self) -> Self {
        self.0.last_mut().unwrap().start -= 8;
        self
    }

    pub fn change(&self, add: &[Fact], remove: &[Fact], reply: Reply) -> Self {
        self.then(Call::Write(Write { add: add.into(), remove: remove.into(), guard: None }), reply)
    }

    pub fn add(&self, facts: &[Fact], reply: Reply) -> Self {
        self.change(facts, &[], reply)
    }

    pub fn ask(&self, read: Read, tx: u64, facts: &[Fact]) -> Self {
        self.then(Call::Read(read), Reply::Done { tx, facts: facts.into() })
    }

    /// A strict fan-out.
    pub fn read(&self, tx: u64, facts: &[Fact]) -> Self {
        self.ask(Read::default(), tx, facts)
    }

    #[track_caller]
    pub fn passes(&self, checker: Checker) {
        assert_eq!(checker(&self.0), [""; 0]);
    }

    #[track_caller]
    pub fn fails(&self, checker: Checker, phrase: &str) {
        let found = checker(&self.0);
        assert!(found.iter().any(|line| line.contains(phrase)), "{phrase:?} is not in {found:?}");
    }
}
