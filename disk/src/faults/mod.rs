//! A disk that fails on command, for the chaos suite. Release builds do not have it.
//!
//! [`FaultyDisk`] writes through to real files, with real fsyncs, and remembers how to undo whatever
//! is not durable yet: `content` for writes and sizes, and `names` for creations, renames and
//! removals. A power cut undoes some of that and kills the process. `site` says where to strike.
//!
//! Each fault that takes effect logs a line that starts with `fault:`. What an earlier process left
//! unsynced counts as durable.

mod content;
mod file;
mod names;
mod site;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io, thread};

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rustix::io::Errno;
use rustix::process::{Signal, getpid, kill_process};
use tracing::warn;

use self::content::Contents;
use self::file::FaultyFile;
use self::names::Names;
pub use self::site::Site;
use self::site::{Action, Step};
use crate::{Disk, File, OsDisk, Room};

/// What a power cut does to all that is not durable.
#[derive(Debug, Clone, Copy)]
pub enum Loss {
    /// None of it survives.
    Total,
    /// This seed chooses the sectors and the changes of name that survive.
    Torn(u64),
}

/// The disk under one data folder. Its clones are the same disk.
#[derive(Debug, Clone)]
pub struct FaultyDisk(Arc<Mutex<State>>);

#[derive(Debug)]
struct State {
    root: PathBuf,
    /// Numbers the steps. An fsync covers only those that came before it began.
    steps: u64,
    contents: Contents,
    names: Names,
    faults: Faults,
}

#[derive(Debug, Default)]
struct Faults {
    /// With the number of steps at that site that may still be taken.
    cut: Option<(Site, u32, Loss)>,
    /// How many more steps succeed.
    steps_left: Option<u32>,
    failing_sync: Option<Site>,
    sync_delay: Duration,
    /// The bytes that are left, if the disk has been filled.
    free: Option<u64>,
}

impl FaultyDisk {
    /// A sound disk. Files whose removal is not durable wait in the folder `ROOT.limbo`.
    pub fn new(root: &Path) -> io::Result<Self> {
        let names = Names::new(&root.with_added_extension("limbo"))?;
        let (contents, faults) = Default::default();
        let state = State { root: root.to_owned(), steps: 0, contents, names, faults };
        Ok(Self(Arc::new(Mutex::new(state))))
    }

    /// Cuts the power now.
    pub fn cut_power(&self, loss: Loss) -> ! {
        self.0.lock().cut_power(loss, "at once")
    }

    /// Lets `steps` more steps be taken at a site, and cuts the power just before the next.
    pub fn cut_power_at(&self, site: Site, steps: u32, loss: Loss) {
        self.0.lock().faults.cut = Some((site, steps, loss));
    }

    /// Fails every step after this many more. With [`FaultyDisk::power_cycle`], that is a power cut
    /// for a test that must outlive it.
    pub fn die_after(&self, steps: u32) {
        self.0.lock().faults.steps_left = Some(steps);
    }

    /// Loses what is not durable, and calls off every fault. No file may be in use.
    pub fn power_cycle(&self, loss: Loss) -> io::Result<()> {
        self.heal();
        self.0.lock().lose(loss)
    }

    /// Makes every fsync take this much longer.
    pub fn slow_syncs(&self, delay: Duration) {
        self.0.lock().faults.sync_delay = delay;
    }

    /// Fails the next fsync at a site. If it is a file's, what it should have saved is lost.
    pub fn fail_sync(&self, site: Site) {
        self.0.lock().faults.failing_sync = Some(site);
    }

    /// Leaves no room but what is freed from now on.
    pub fn fill(&self) {
        self.leave_room(0);
    }

    /// The same, with `bytes` to spare.
    pub fn leave_room(&self, bytes: u64) {
        self.0.lock().faults.free = Some(bytes);
    }

    /// Calls off every fault.
    pub fn heal(&self) {
        self.0.lock().faults = Faults::default();
    }

    /// Runs an fsync, while other steps go on. Returns the number of the last step that it covers.
    fn sync(&self, step: Step, sync: impl FnOnce() -> io::Result<()>) -> io::Result<u64> {
        let (number, delay) = {
            let mut state = self.0.lock();
            let number = state.begin(step)?;
            let State { root, faults, .. } = &mut *state;
            if faults.failing_sync.take_if(|site| site.includes(step, root)).is_some() {
                warn!("fault: failed {step}");
                return Err(Errno::IO.into());
            }
            (number, faults.sync_delay)
        };
        if !delay.is_zero() {
            warn!("fault: slow {step}");
            thread::sleep(delay);
        }
        sync().map(|()| number)
    }
}

impl State {
    /// Numbers a step, unless the disk or the power fails first.
    fn begin(&mut self, step: Step) -> io::Result<u64> {
        if let Some(left) = &mut self.faults.steps_left {
            *left = left.checked_sub(1).ok_or(Errno::IO)?;
        }
        if let Some((site, steps, loss)) = &mut self.faults.cut
            && site.includes(step, &self.root)
        {
            site.narrow_to(step);
            let loss = *loss;
            match steps.checked_sub(1) {
                Some(left) => *steps = left,
                None => self.cut_power(loss, &format!("before {step}")),
            }
        }
        self.steps += 1;
        Ok(self.steps)
    }

    /// The lock is never released, so no other thread sees the disk again.
    fn cut_power(&mut self, loss: Loss, when: &str) -> ! {
        self.lose(loss).expect("a power cut can undo what is not durable");
        warn!("fault: power cut {when}, {loss:?}");
        kill_process(getpid(), Signal::KILL).expect("a process can kill itself");
        loop {
            thread::park();
        }
    }

    fn lose(&mut self, loss: Loss) -> io::Result<()> {
        let mut luck = match loss {
            Loss::Total => None,
            Loss::Torn(seed) => Some(StdRng::seed_from_u64(seed)),
        };
        self.contents.lose_all(luck.as_mut())?;
        self.names.lose_all(luck.as_mut())
    }

    /// Takes up to `bytes` of room, and returns how many there were.
    fn take_room(&mut self, bytes: u64, step: Step) -> u64 {
        let Some(free) = &mut self.faults.free else { return bytes };
        let taken = bytes.min(*free);
        *free -= taken;
        if taken < bytes {
            warn!("fault: no room for {step}");
        }
        taken
    }

    fn give_room(&mut self, bytes: u64) {
        self.faults.free = self.faults.free.map(|free| free + bytes);
    }
}

impl Disk for FaultyDisk {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let _powered = self.0.lock();
        FaultyFile::boxed(self, path, fs::File::open(path)?)
    }

    fn open_for_write(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let mut state = self.0.lock();
        if !path.try_exists()? {
            let number = state.begin(Step(Action::Create, path))?;
            state.names.create(number, path)?;
        }
        FaultyFile::boxed(self, path, fs::File::options().read(true).write(true).open(path)?)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        let (number, replaced) = (state.begin(Step(Action::Rename, from))?, bytes_under(to));
        state.names.rename(number, from, to).map(|()| state.give_room(replaced))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        let (number, removed) = (state.begin(Step(Action::Remove, path))?, bytes_under(path));
        state.names.remove(number, path).map(|()| state.give_room(removed))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let folder = fs::File::open(dir)?;
        let through = self.sync(Step(Action::SyncFolder, dir), || folder.sync_all())?;
        let mut state = self.0.lock();
        state.names.synced(&folder, through)?;
        state.contents.forget_deleted();
        Ok(())
    }

    fn room(&self, path: &Path) -> io::Result<Room> {
        let real = OsDisk.room(path)?;
        Ok(Room { free: self.0.lock().faults.free.unwrap_or(real.free), ..real })
    }
}

/// The size of a file, or of all that a folder holds. Zero if there is neither.
fn bytes_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_under(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}
