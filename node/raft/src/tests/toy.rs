//! A machine that keeps a list of its commands, and replies with the list's length.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use bytes::{Buf, BufMut, Bytes};
use parking_lot::Mutex;
use tercet_disk::Disk;

use crate::{CheckpointJob, Machine, MachineError, OpenMachine, Pin, Purpose, Saved};

/// After this command the machine wants a checkpoint.
pub const SAVE: &str = "save";

/// A test's view of, and hold on, one replica's machine.
#[derive(Default)]
pub struct Probe {
    pub commands: Mutex<Vec<Bytes>>,
    /// More than one in a run means that a snapshot was installed.
    pub opens: AtomicUsize,
    pub checkpoints: AtomicUsize,
    /// How many more checkpoints it takes to be tidy.
    pub mess: AtomicUsize,
    /// What the machine says that its buffer will grow by.
    pub expected: AtomicUsize,
    pub fail_apply: AtomicBool,
    pub panic_in_job: AtomicBool,
    /// The checkpoint fails its checksum.
    pub rotten: AtomicBool,
    /// Checkpoint jobs wait for this.
    pub gate: tokio::sync::Mutex<()>,
}

impl Pin for Probe {
    fn verify(&self) -> Result<(), MachineError> {
        if self.rotten.load(Ordering::SeqCst) { Err("the toy is rotten".into()) } else { Ok(()) }
    }
}

/// Each checkpoint adds one file: the Raft state, then the commands since the last.
struct Toy {
    dir: PathBuf,
    disk: Arc<dyn Disk>,
    probe: Arc<Probe>,
    unsaved: Vec<Bytes>,
    saved: Option<Saved>,
    saving: Option<(PathBuf, Vec<u8>)>,
}

pub fn opener(disk: Arc<dyn Disk>, probe: Arc<Probe>) -> OpenMachine {
    Arc::new(move |dir| Ok(Box::new(Toy::open(dir, disk.clone(), probe.clone())?)))
}

impl Toy {
    fn open(dir: &Path, disk: Arc<dyn Disk>, probe: Arc<Probe>) -> Result<Self, MachineError> {
        let mut files: Vec<_> = fs::read_dir(dir)?.map(|entry| entry.unwrap().path()).collect();
        files.retain(|file| file.extension().is_some_and(|extension| extension == "toy"));
        files.sort();
        let dir = dir.to_owned();
        let mut toy = Self { dir, disk, probe, unsaved: Vec::new(), saved: None, saving: None };
        let mut commands = Vec::new();
        for file in files {
            let mut content = Bytes::from(fs::read(&file)?);
            let mut items = std::iter::from_fn(|| {
                let length = content.try_get_u32().ok()?;
                Some(content.split_to(length as usize))
            });
            toy.add_file(file, items.next().unwrap().to_vec());
            commands.extend(items);
        }
        *toy.probe.commands.lock() = commands;
        toy.probe.opens.fetch_add(1, Ordering::SeqCst);
        Ok(toy)
    }

    fn add_file(&mut self, file: PathBuf, raft_state: Vec<u8>) {
        let mut files = self.saved.take().map(|saved| saved.files).unwrap_or_default();
        files.push(file);
        self.saved = Some(Saved { raft_state, files, pin: self.probe.clone() });
    }
}

impl Machine for Toy {
    fn apply(&mut self, commands: &[Bytes]) -> Result<Vec<Bytes>, MachineError> {
        if self.probe.fail_apply.load(Ordering::SeqCst) {
            return Err("the toy broke".into());
        }
        self.unsaved.extend_from_slice(commands);
        let mut list = self.probe.commands.lock();
        let push = |command: &Bytes| {
            list.push(command.clone());
            list.len().to_string().into()
        };
        Ok(commands.iter().map(push).collect())
    }

    fn buffered_bytes(&self) -> usize {
        self.unsaved.iter().map(Bytes::len).sum()
    }

    fn expected_bytes(&self) -> usize {
        self.probe.expected.load(Ordering::SeqCst)
    }

    fn wants_checkpoint(&self) -> bool {
        self.unsaved.iter().any(|command| command == SAVE)
    }

    fn is_untidy(&self) -> bool {
        self.probe.mess.load(Ordering::SeqCst) > 0
    }

    fn begin_checkpoint(
        &mut self,
        index: u64,
        raft_state: Vec<u8>,
        purpose: Purpose,
    ) -> CheckpointJob {
        let number = self.saved.as_ref().map_or(0, |saved| saved.files.len());
        let path = self.dir.join(format!("{index:08}-{number:08}.toy"));
        if purpose == Purpose::Tidy {
            assert!(self.probe.mess.fetch_sub(1, Ordering::SeqCst) > 0, "it is tidy already");
        }
        let mut items = vec![Bytes::from(raft_state.clone())];
        items.append(&mut self.unsaved);
        assert!(self.saving.replace((path.clone(), raft_state)).is_none(), "checkpoints overlap");
        let (disk, probe) = (self.disk.clone(), self.probe.clone());
        Box::new(move || {
            drop(probe.gate.blocking_lock());
            assert!(!probe.panic_in_job.load(Ordering::SeqCst), "asked to panic");
            let mut content = Vec::new();
            for item in items {
                content.put_u32(item.len() as u32);
                content.extend_from_slice(&item);
            }
            Ok(disk.replace(&path, &content)?)
        })
    }

    fn finish_checkpoint(&mut self) -> Result<(), MachineError> {
        let (file, raft_state) = self.saving.take().unwrap();
        self.add_file(file, raft_state);
        self.probe.checkpoints.fetch_add(1, Ordering::SeqCst);
        Ok(())
    }

    fn saved(&self) -> Option<Saved> {
        self.saved.clone()
    }
}
