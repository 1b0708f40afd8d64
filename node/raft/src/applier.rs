//! The thread that owns a group's machine: it applies entries, checkpoints and installs snapshots.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread;

use bytes::Bytes;
use futures::executor::block_on;
use openraft::EntryPayload;
use openraft::storage::EntryResponder;
use tokio::sync::{oneshot, watch};

use crate::buffers::Share;
use crate::codec::Position;
use crate::error::At;
use crate::folder::Folder;
use crate::types::{RaftState, StoredMembership, Types, decode_raft_state, encode_raft_state};
use crate::wal::{Log, weight};
use crate::{Error, Machine, OpenMachine, Purpose, Saved};

/// Makes a checkpoint one that tidies, and is held until its job ends.
type TurnToTidy = tokio::sync::OwnedSemaphorePermit;

/// How far the machine has come.
#[derive(Clone, Default)]
pub struct Progress {
    pub applied: Option<Position>,
    /// The size of all entries applied since the start.
    pub applied_bytes: u64,
    /// The last durable checkpoint.
    pub saved: RaftState,
    pub checkpointing: bool,
    /// [`Machine::is_untidy`], as of that checkpoint.
    pub untidy: bool,
    pub failure: Option<String>,
}

/// A request is answered once it is done. A failure drops it, and ends the thread.
enum Request {
    Apply(Vec<EntryResponder<Types>>, oneshot::Sender<()>),
    /// Starts a checkpoint, unless one is running.
    BeginCheckpoint(Option<TurnToTidy>),
    /// The checkpoint's job has ended.
    JobEnded,
    /// Saves everything that is applied.
    Checkpoint(oneshot::Sender<()>),
    Saved(oneshot::Sender<Option<Saved>>),
    Install(PathBuf, RaftState, oneshot::Sender<()>),
    Stop,
}

/// The handle to the thread, which ends when this is dropped.
pub struct Applier {
    requests: mpsc::Sender<Request>,
    pub progress: watch::Receiver<Progress>,
    pub folder: Folder,
}

impl Applier {
    /// Opens the machine and starts its thread. It blocks.
    pub fn open(
        folder: Folder,
        open: OpenMachine,
        log: Log,
        share: Share,
    ) -> Result<Arc<Self>, Error> {
        folder.prepare()?;
        let (requests, inbox) = mpsc::channel();
        let (publisher, progress) = watch::channel(Progress::default());
        let mut worker = Worker {
            folder: folder.clone(),
            open,
            log,
            share,
            state: RaftState::default(),
            job: None,
            largest_step: 0,
            requests: requests.clone(),
            progress: publisher,
        };
        let machine = worker.open_machine()?;
        let thread = thread::Builder::new().name("apply".into());
        thread.spawn(move || worker.run(machine, &inbox)).at(&folder.dir)?;
        Ok(Arc::new(Self { requests, progress, folder }))
    }

    pub async fn apply(&self, entries: Vec<EntryResponder<Types>>) -> Result<(), Error> {
        self.call(|done| Request::Apply(entries, done)).await
    }

    pub fn begin_checkpoint(&self, turn: Option<TurnToTidy>) {
        let _ = self.requests.send(Request::BeginCheckpoint(turn));
    }

    pub async fn checkpoint(&self) -> Result<(), Error> {
        self.call(Request::Checkpoint).await
    }

    pub async fn saved(&self) -> Result<Option<Saved>, Error> {
        self.call(Request::Saved).await
    }

    /// Replaces the machine with the checkpoint in `dir`, which is moved.
    pub async fn install(&self, dir: PathBuf, state: RaftState) -> Result<(), Error> {
        self.call(|done| Request::Install(dir, state, done)).await
    }

    /// Returns once the machine is dropped and no job is running.
    pub async fn stop(&self) {
        let _ = self.requests.send(Request::Stop);
        let _ = self.progress.clone().wait_for(|_| false).await;
    }

    async fn call<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Result<T, Error> {
        let (sender, receiver) = oneshot::channel();
        if self.requests.send(request(sender)).is_ok()
            && let Ok(answer) = receiver.await
        {
            return Ok(answer);
        }
        let mut progress = self.progress.clone();
        let failed = progress.wait_for(|progress| progress.failure.is_some()).await;
        let failure = failed.ok().and_then(|progress| progress.failure.clone());
        Err(Error::Stopped(failure.unwrap_or_else(|| "the replica is shut down".to_owned())))
    }
}

impl Drop for Applier {
    fn drop(&mut self) {
        let _ = self.requests.send(Request::Stop);
    }
}

struct Job {
    state: RaftState,
    /// The size of the buffer that it saves.
    bytes: usize,
    outcome: mpsc::Receiver<Result<(), Error>>,
}

struct Worker {
    folder: Folder,
    open: OpenMachine,
    log: Log,
    share: Share,
    /// As of the last applied entry.
    state: RaftState,
    job: Option<Job>,
    /// The most that one batch of entries has added to the buffer since a checkpoint began.
    largest_step: usize,
    requests: mpsc::Sender<Request>,
    progress: watch::Sender<Progress>,
}

/// Turns a machine's panic into its failure.
fn guarded(work: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Error::Machine("the state machine panicked".into())))
}

impl Worker {
    fn run(mut self, machine: Box<dyn Machine>, inbox: &mpsc::Receiver<Request>) {
        if let Err(error) = guarded(|| self.serve(machine, inbox)) {
            self.progress.send_modify(|progress| progress.failure = Some(error.to_string()));
        }
        // Whoever waits for this thread may reopen the folder next.
        if let Some(job) = self.job.take() {
            let _ = job.outcome.recv();
        }
    }

    fn serve(
        &mut self,
        mut machine: Box<dyn Machine>,
        inbox: &mpsc::Receiver<Request>,
    ) -> Result<(), Error> {
        for request in inbox {
            match request {
                Request::Apply(entries, done) => {
                    if self.is_full(&*machine) {
                        // The push-back: the buffer filled again before the last one was saved.
                        self.await_job(&mut *machine)?;
                        self.begin_checkpoint(&mut *machine, None)?;
                    }
                    if self.share.is_node_full()
                        && self.saving_bytes() > self.share.checkpoint_bytes() / 2
                    {
                        self.await_job(&mut *machine)?;
                    }
                    let before = machine.buffered_bytes();
                    self.apply(&mut *machine, entries)?;
                    let step = machine.buffered_bytes().saturating_sub(before);
                    self.largest_step = self.largest_step.max(step);
                    self.weigh(&*machine);
                    let _ = done.send(());
                }
                Request::BeginCheckpoint(turn) => self.begin_checkpoint(&mut *machine, turn)?,
                Request::JobEnded => {
                    if let Some(outcome) = self.job.as_ref().and_then(|j| j.outcome.try_recv().ok())
                    {
                        self.finish_checkpoint(&mut *machine, outcome)?;
                    }
                }
                Request::Checkpoint(done) => {
                    self.await_job(&mut *machine)?;
                    self.begin_checkpoint(&mut *machine, None)?;
                    self.await_job(&mut *machine)?;
                    let _ = done.send(());
                }
                Request::Saved(done) => drop(done.send(machine.saved())),
                Request::Install(dir, state, done) => {
                    machine = self.install(machine, dir, &state)?;
                    let _ = done.send(());
                }
                Request::Stop => break,
            }
            if self.is_full(&*machine) || machine.wants_checkpoint() {
                self.begin_checkpoint(&mut *machine, None)?;
            }
        }
        self.await_job(&mut *machine)
    }

    /// A buffer that one step has nearly filled counts as full, since the next would double it.
    fn is_full(&self, machine: &dyn Machine) -> bool {
        machine.buffered_bytes() + self.largest_step / 4 >= self.share.checkpoint_bytes()
    }

    fn saving_bytes(&self) -> usize {
        self.job.as_ref().map_or(0, |job| job.bytes)
    }

    fn weigh(&mut self, machine: &dyn Machine) {
        self.share.hold(self.saving_bytes() + machine.buffered_bytes() + machine.expected_bytes());
    }

    fn open_machine(&mut self) -> Result<Box<dyn Machine>, Error> {
        let dir = &self.folder.dir;
        let machine = (self.open)(dir).map_err(Error::Machine)?;
        let saved = machine.saved().map(|saved| decode_raft_state(&saved.raft_state, dir));
        self.state = saved.transpose()?.unwrap_or_default();
        self.weigh(&*machine);
        self.progress.send_modify(|progress| {
            progress.applied = self.state.last_log_id.map(Into::into);
            progress.saved = self.state.clone();
            progress.untidy = machine.is_untidy();
        });
        Ok(machine)
    }

    fn apply(
        &mut self,
        machine: &mut dyn Machine,
        entries: Vec<EntryResponder<Types>>,
    ) -> Result<(), Error> {
        let mut commands = Vec::with_capacity(entries.len());
        let mut responders = Vec::with_capacity(entries.len());
        for (entry, responder) in entries {
            self.state.last_log_id = Some(entry.log_id);
            responders.push((matches!(entry.payload, EntryPayload::Normal(_)), responder));
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Normal(command) => commands.push(command.0),
                EntryPayload::Membership(members) => {
                    self.state.last_membership = StoredMembership::new(Some(entry.log_id), members);
                }
            }
        }
        let replies = match commands.as_slice() {
            [] => Vec::new(),
            commands => machine.apply(commands).map_err(Error::Machine)?,
        };
        if replies.len() != commands.len() {
            return Err(Error::Machine("the state machine did not reply once per command".into()));
        }
        // Published before any reply, so that a read that follows a write waits for nothing less.
        self.progress.send_modify(|progress| {
            progress.applied = self.state.last_log_id.map(Into::into);
            progress.applied_bytes += commands.iter().map(|data| weight(data) as u64).sum::<u64>();
        });
        let mut replies = replies.into_iter();
        for (is_command, responder) in responders {
            let reply = if is_command { replies.next() } else { None };
            if let Some(responder) = responder {
                responder.send(reply.unwrap_or_else(Bytes::new));
            }
        }
        Ok(())
    }

    /// Does nothing if a checkpoint is running, or there is nothing to save or tidy.
    fn begin_checkpoint(
        &mut self,
        machine: &mut dyn Machine,
        turn: Option<TurnToTidy>,
    ) -> Result<(), Error> {
        let Some(last) = self.state.last_log_id else { return Ok(()) };
        // A command may have dropped what was untidy. Then this saves, and so corrects `Progress`.
        let turn = turn.filter(|_| machine.is_untidy());
        let is_saved = self.progress.borrow().saved.last_log_id == Some(last);
        if self.job.is_some() || is_saved && turn.is_none() {
            return Ok(());
        }
        let purpose = if turn.is_some() { Purpose::Tidy } else { Purpose::Save };
        let bytes = machine.buffered_bytes();
        let job = machine.begin_checkpoint(last.index, encode_raft_state(&self.state), purpose);
        self.largest_step = 0;
        // A majority can commit an entry before this node has synced it. A checkpoint must not get
        // ahead of the log, or a crash would leave it beside entries that it has replaced.
        let durable = self.log.flush();
        let (report, outcome) = mpsc::channel();
        let requests = self.requests.clone();
        let run = move || {
            let _ = report.send(guarded(|| {
                block_on(durable)?;
                job().map_err(Error::Machine)
            }));
            drop(turn);
            let _ = requests.send(Request::JobEnded);
        };
        thread::Builder::new().name("checkpoint".into()).spawn(run).at(&self.folder.dir)?;
        self.job = Some(Job { state: self.state.clone(), bytes, outcome });
        self.progress.send_modify(|progress| progress.checkpointing = true);
        Ok(())
    }

    fn await_job(&mut self, machine: &mut dyn Machine) -> Result<(), Error> {
        let Some(job) = &self.job else { return Ok(()) };
        let outcome = job.outcome.recv().expect("a job reports its outcome, even after a panic");
        self.finish_checkpoint(machine, outcome)
    }

    fn finish_checkpoint(
        &mut self,
        machine: &mut dyn Machine,
        outcome: Result<(), Error>,
    ) -> Result<(), Error> {
        let Some(job) = self.job.take() else { return Ok(()) };
        outcome?;
        machine.finish_checkpoint().map_err(Error::Machine)?;
        self.weigh(machine);
        self.progress.send_modify(|progress| {
            progress.saved = job.state;
            progress.checkpointing = false;
            progress.untidy = machine.is_untidy();
        });
        Ok(())
    }

    fn install(
        &mut self,
        mut machine: Box<dyn Machine>,
        dir: PathBuf,
        expected: &RaftState,
    ) -> Result<Box<dyn Machine>, Error> {
        self.await_job(&mut *machine)?;
        // Entries that conflict with the snapshot were truncated, and must not outlive a crash.
        block_on(self.log.flush())?;
        drop(machine);
        self.folder.replace_with(&dir)?;
        let machine = self.open_machine()?;
        if self.state != *expected {
            let problem = "the received snapshot is not the one that the leader announced";
            return Err(Error::damaged(&self.folder.dir, problem));
        }
        Ok(machine)
    }
}
