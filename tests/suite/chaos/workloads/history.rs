//! What clients asked and what they were told.

use std::fs::{self, File};
use std::io::Write as _;
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;

use serde::{Serialize, Serializer};
use tercet_client::{Error, ErrorKind, Outcome};

/// Each has a predicate of its own, except that `RawSets` has a range of raw keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub enum Workload {
    Registers,
    Sets,
    RawSets,
    Transfers,
    Counters,
}

impl Workload {
    pub const ALL: [Self; 5] =
        [Self::Registers, Self::Sets, Self::RawSets, Self::Transfers, Self::Counters];
    pub const WATCHED: [Self; 2] = [Self::Sets, Self::Transfers];
}

pub type Key = u32;
/// A key and one of its values.
pub type Fact = (Key, i64);
/// An operation's place in the history.
pub type Id = usize;

#[derive(Debug, Clone, Serialize)]
pub struct Operation {
    pub id: Id,
    pub workload: Workload,
    pub route: Route,
    /// Microseconds into the run.
    pub start: u64,
    /// `u64::MAX` while there is no reply.
    pub end: u64,
    pub call: Call,
    pub reply: Reply,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub enum Route {
    /// One router, with a short deadline.
    Pinned(usize),
    /// Whichever router answers.
    Roaming,
}

#[derive(Debug, Clone, Serialize)]
pub enum Call {
    Read(Read),
    Write(Write),
    /// An acknowledged write once more, under the same request id.
    Resend(Id),
    /// Takes the next updates of the workload's watch.
    Watch,
    /// Gives the workload's predicate this kind.
    Define(&'static str),
}

/// Without a key, it fans out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Read {
    pub key: Option<Key>,
    pub value: Option<i64>,
    pub when: When,
    /// Asks the index of the predicate's kind, which it may not have at the moment.
    pub by_index: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub enum When {
    #[default]
    Strict,
    Stale,
    AsOf(u64),
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct Write {
    /// For a counter, the value is the increment.
    pub add: Vec<Fact>,
    pub remove: Vec<Fact>,
    /// It commits only if no key of `add` has changed since this transaction.
    pub guard: Option<u64>,
}

#[derive(Debug, Clone, Serialize)]
pub enum Reply {
    Pending,
    /// `facts` are a read's answer, or the counters after an increment.
    Done {
        tx: u64,
        facts: Vec<Fact>,
    },
    Changes {
        complete_tx: u64,
        changes: Vec<Change>,
    },
    Failed(Failure),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Change {
    pub tx: u64,
    /// The write that the transaction's note names.
    pub write: Id,
    pub added: bool,
    pub fact: Fact,
}

#[derive(Debug, Clone, Serialize)]
pub struct Failure {
    #[serde(serialize_with = "by_name")]
    pub kind: ErrorKind,
    pub may_have_happened: bool,
    pub message: String,
}

fn by_name<S: Serializer>(kind: &ErrorKind, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&format_args!("{kind:?}"))
}

impl Failure {
    /// Whether a fault explains it.
    pub fn is_transient(&self) -> bool {
        use ErrorKind::*;
        matches!(self.kind, Unreachable | Unavailable | Overloaded | DiskFull | DeadlineExceeded)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let may_have_happened = error.outcome() == Outcome::Unknown;
        Self { kind: error.kind(), may_have_happened, message: error.to_string() }
    }
}

impl Read {
    pub fn of(key: Key) -> Self {
        Self { key: Some(key), ..Self::default() }
    }

    pub fn covers(&self, (key, value): Fact) -> bool {
        self.key.is_none_or(|own| own == key) && self.value.is_none_or(|own| own == value)
    }
}

impl Operation {
    pub fn tx(&self) -> Option<u64> {
        match self.reply {
            Reply::Done { tx, .. } => Some(tx),
            _ => None,
        }
    }

    /// A read that was answered: the question, the transaction that it saw, and the answer.
    pub fn answer(&self) -> Option<(Read, u64, &[Fact])> {
        match (&self.call, &self.reply) {
            (Call::Read(read), Reply::Done { tx, facts }) => Some((*read, *tx, facts)),
            _ => None,
        }
    }

    pub fn write(&self) -> Option<&Write> {
        match &self.call {
            Call::Write(write) => Some(write),
            _ => None,
        }
    }

    pub fn is_acknowledged_write(&self) -> bool {
        self.write().is_some() && self.tx().is_some()
    }

    pub fn certainly_failed(&self) -> bool {
        matches!(self.reply, Reply::Failed(Failure { may_have_happened: false, .. }))
    }
}

/// Keeps the history in memory, and in `history.jsonl`. The file has two lines for an operation,
/// one from its start and one from its end, so it is whole however the run ends.
pub struct Recorder {
    began: Instant,
    kept: Mutex<(Vec<Operation>, File)>,
}

impl Recorder {
    pub fn create(folder: &Path) -> Self {
        fs::create_dir_all(folder).unwrap();
        let file = File::create(folder.join("history.jsonl")).unwrap();
        Self { began: Instant::now(), kept: Mutex::new((Vec::new(), file)) }
    }

    pub fn begin(&self, workload: Workload, route: Route, call: Call) -> Id {
        let (history, file) = &mut *self.kept.lock().unwrap();
        let (id, start, end) = (history.len(), self.now(), u64::MAX);
        history.push(Operation { id, workload, route, start, end, call, reply: Reply::Pending });
        append(file, &history[id]);
        id
    }

    pub fn end(&self, id: Id, reply: Reply) {
        let (history, file) = &mut *self.kept.lock().unwrap();
        (history[id].end, history[id].reply) = (self.now(), reply);
        append(file, &history[id]);
    }

    /// Shows `look` the history so far, in the order of the starts.
    pub fn with<T>(&self, look: impl FnOnce(&[Operation]) -> T) -> T {
        look(&self.kept.lock().unwrap().0)
    }

    fn now(&self) -> u64 {
        self.began.elapsed().as_micros() as u64
    }
}

fn append(file: &mut File, operation: &Operation) {
    file.write_all((serde_json::to_string(operation).unwrap() + "\n").as_bytes()).unwrap();
}
