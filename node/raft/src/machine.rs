//! What a group replicates.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

/// A machine's failure. It stops the replica for good.
pub type MachineError = Box<dyn std::error::Error + Send + Sync>;

/// The slow half of a checkpoint, which runs on its own thread while commands are applied.
pub type CheckpointJob = Box<dyn FnOnce() -> Result<(), MachineError> + Send>;

/// Opens or creates the machine in a folder.
///
/// It is called when the group starts, and again whenever a received snapshot has replaced the
/// folder. The previous machine is dropped before the folder is touched.
pub type OpenMachine = Arc<dyn Fn(&Path) -> Result<Box<dyn Machine>, MachineError> + Send + Sync>;

/// What a checkpoint is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// To free memory or log. Its index is greater than that of the last.
    Save,
    /// To do some of an untidy machine's optional work as well. Its index may be that of the last.
    Tidy,
}

/// A deterministic state machine. It has a thread to itself, and may block on the disk.
pub trait Machine: Send + 'static {
    /// Applies commands in log order, and returns one reply for each.
    fn apply(&mut self, commands: &[Bytes]) -> Result<Vec<Bytes>, MachineError>;

    /// Memory held since the last checkpoint began.
    fn buffered_bytes(&self) -> usize;

    /// About how much the buffer will grow by when work that the machine has put by is done.
    fn expected_bytes(&self) -> usize;

    /// Whether the commands just applied call for a checkpoint, however little is buffered.
    fn wants_checkpoint(&self) -> bool;

    /// Whether its files would gain from work that can wait until the group is quiet. Only a
    /// checkpoint makes it so.
    fn is_untidy(&self) -> bool;

    /// Freezes the state at log `index`, quickly, and returns the job that saves it atomically with
    /// `raft_state`. Checkpoints never overlap.
    fn begin_checkpoint(
        &mut self,
        index: u64,
        raft_state: Vec<u8>,
        purpose: Purpose,
    ) -> CheckpointJob;

    /// Called soon after the job has succeeded.
    fn finish_checkpoint(&mut self) -> Result<(), MachineError>;

    /// The last durable checkpoint.
    fn saved(&self) -> Option<Saved>;
}

/// A durable checkpoint.
#[derive(Clone)]
pub struct Saved {
    /// What [`Machine::begin_checkpoint`] was given.
    pub raft_state: Vec<u8>,
    /// Immutable files directly in the group's folder. In an empty folder they are the whole state.
    pub files: Vec<PathBuf>,
    /// The files are kept while this lives.
    pub pin: Arc<dyn Pin>,
}

/// A hold on a checkpoint's files.
pub trait Pin: Send + Sync {
    /// Reads the files against their checksums. It blocks.
    fn verify(&self) -> Result<(), MachineError>;
}

/// For files that need no hold and have no checksums.
impl Pin for () {
    fn verify(&self) -> Result<(), MachineError> {
        Ok(())
    }
}
