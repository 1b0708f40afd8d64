//! Joins a state machine and its trees to a Raft group: commands in, views and checkpoints out.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tercet_btree::{Checkpointed, Options, Store};
use tercet_proto::internal::{Checkpoint, Mark};
use tercet_raft::{CheckpointJob, Machine, MachineError, Pin, Purpose, Saved};
use tokio::sync::watch;

use crate::error::{StateResult, Unopened};
use crate::inspection::Watchers;
use crate::versioned;

/// A deterministic function from a state and a command to a state and a reply.
pub(crate) trait StateMachine: Send + Sized + 'static {
    /// What it is told.
    type Command: Message + Default;
    /// What it keeps outside its trees.
    type State: Message + Default + 'static;
    /// An immutable picture of it, for readers.
    type View: Send + Sync + 'static;

    fn apply(&mut self, command: Self::Command) -> StateResult<Bytes>;
    /// The mark that a command carries, if any.
    fn mark(command: &Self::Command) -> Option<Mark>;
    fn view(&mut self) -> Self::View;
    fn state(&self) -> Self::State;
    fn store(&self) -> &Store;
    fn store_mut(&mut self) -> &mut Store;
    fn garbage(&self) -> &Garbage;
    fn garbage_mut(&mut self) -> &mut Garbage;
    /// See [`Machine::expected_bytes`].
    fn expected_bytes(&self) -> usize {
        0
    }
    /// A checkpoint has replaced the buffer, so older snapshots should be let go.
    fn checkpointed(&mut self) {}
}

/// Decides when purged data is worth a checkpoint that rewrites the trees to be rid of it.
///
/// It is local to a replica and affects no answer.
#[derive(Default)]
pub(crate) struct Garbage {
    entries: u64,
    demanded: bool,
    due: bool,
}

impl Garbage {
    /// An operator asked for history to go, so scrub after the purge however little it frees.
    pub fn demand_scrub(&mut self) {
        self.demanded = true;
    }

    /// One step of a purge removed `entries` and left `live`.
    pub fn purged(&mut self, entries: usize, unfinished: bool, live: u64) {
        self.entries += entries as u64;
        // A horizon that moves every second must not rewrite a large store every second.
        self.due = !unfinished && (self.demanded || self.entries > live / 8);
    }
}

/// A replica's latest view. The channel outlives a machine that a snapshot replaces.
pub(crate) type Published<V> = watch::Sender<Option<Arc<V>>>;

/// A checkpoint that is on disk, with the Raft state that it holds.
type Written = (Checkpointed, Vec<u8>);

pub(crate) struct Replicated<M: StateMachine> {
    machine: M,
    published: Published<M::View>,
    watchers: Arc<Watchers<M::State>>,
    saved_raft_state: Vec<u8>,
    /// Filled by the checkpoint's job, on another thread.
    written: Arc<Mutex<Option<Written>>>,
}

impl<M: StateMachine> Replicated<M> {
    /// Opens the trees in `dir`, and builds the machine from them and from any saved state.
    pub fn open(
        dir: &Path,
        options: Options,
        published: Published<M::View>,
        watchers: Arc<Watchers<M::State>>,
        build: impl FnOnce(Store, Option<M::State>) -> StateResult<M>,
    ) -> Result<Self, MachineError> {
        let store = Store::open(dir, options)?;
        let restore = || -> StateResult<_> {
            let Some(saved) = store.saved() else { return Ok((Vec::new(), build(store, None)?)) };
            let checkpoint: Checkpoint = versioned::decode(saved.state()?.into())?;
            let state = versioned::decode(checkpoint.machine.into())?;
            Ok((checkpoint.raft, build(store, Some(state))?))
        };
        let (saved_raft_state, machine) =
            restore().map_err(|error| Unopened { dir: dir.to_owned(), error })?;
        watchers.dismiss();
        let mut this =
            Self { machine, published, watchers, saved_raft_state, written: Arc::default() };
        this.publish();
        Ok(this)
    }

    fn publish(&mut self) {
        self.published.send_replace(Some(Arc::new(self.machine.view())));
    }
}

impl<M: StateMachine> Machine for Replicated<M> {
    fn apply(&mut self, commands: &[Bytes]) -> Result<Vec<Bytes>, MachineError> {
        let apply = |command: &Bytes| {
            let command = versioned::decode(command.clone())?;
            let mark = M::mark(&command);
            let reply = self.machine.apply(command)?;
            if let Some(mark) = mark {
                self.watchers.reach(mark, &self.machine);
            }
            Ok(reply)
        };
        let replies = commands.iter().map(apply).collect::<StateResult<_>>()?;
        self.publish();
        Ok(replies)
    }

    fn buffered_bytes(&self) -> usize {
        self.machine.store().buffered_bytes()
    }

    fn expected_bytes(&self) -> usize {
        self.machine.expected_bytes()
    }

    fn wants_checkpoint(&self) -> bool {
        self.machine.garbage().due
    }

    fn is_untidy(&self) -> bool {
        self.machine.store().is_untidy()
    }

    fn begin_checkpoint(&mut self, index: u64, raft: Vec<u8>, purpose: Purpose) -> CheckpointJob {
        let machine = versioned::encode(&self.machine.state());
        let state = versioned::encode(&Checkpoint { raft: raft.clone(), machine });
        let mut checkpoint = self.machine.store_mut().begin_checkpoint(index, state);
        if self.wants_checkpoint() {
            *self.machine.garbage_mut() = Garbage::default();
            checkpoint = checkpoint.compacting();
        } else if purpose == Purpose::Tidy {
            checkpoint = checkpoint.tidying();
        }
        let written = self.written.clone();
        Box::new(move || {
            let done = checkpoint.write()?;
            *written.lock() = Some((done, raft));
            Ok(())
        })
    }

    fn finish_checkpoint(&mut self) -> Result<(), MachineError> {
        let (done, raft) = self.written.lock().take().ok_or("no checkpoint has been written")?;
        self.machine.store_mut().finish_checkpoint(done)?;
        self.saved_raft_state = raft;
        // Views from before the checkpoint would keep its buffer and its dead segments alive.
        self.machine.checkpointed();
        self.publish();
        Ok(())
    }

    fn saved(&self) -> Option<Saved> {
        let saved = self.machine.store().saved()?;
        let raft_state = self.saved_raft_state.clone();
        Some(Saved { raft_state, files: saved.files(), pin: Arc::new(Held(saved)) })
    }
}

struct Held(tercet_btree::Saved);

impl Pin for Held {
    fn verify(&self) -> Result<(), MachineError> {
        Ok(self.0.verify_files()?)
    }
}
