//! What `--resume` needs to know of a load, in a file that lasts until the load succeeds.
//!
//! Only the plan is vital, as its seed gives the blank nodes their labels: with the same labels,
//! sending a triple again changes nothing. The record of commits merely saves time, so it is not
//! synced, and a line that a crash tore is ignored.

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::prefix::Prefix;
use super::settings::Settings;

const VERSION: u32 = 1;
const ID_DIGITS: usize = 8;
/// How long the journal of a load that sent nothing is kept.
const IDLE_LIFETIME: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Plan {
    pub seed: u64,
    /// As they were given, but absolute.
    pub paths: Vec<OsString>,
    /// The files that they held, in order. A file's index is part of its blank nodes' labels.
    pub files: Vec<OsString>,
    pub settings: Settings,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Commit {
    /// The file's index in the load.
    pub file: usize,
    pub prefix: Prefix,
    pub tx: u64,
    /// The CIDs of the last triple, by which a store can show that it has this commit.
    pub witness: [String; 3],
}

/// One line of JSON.
#[derive(Serialize, Deserialize)]
pub enum Record {
    Version(u32),
    Plan(Plan),
    /// From here on, triples may be in the store.
    Sending,
    Committed(Commit),
    /// The store turned out not to have the commits so far.
    Forgotten,
}

/// What a journal says.
#[derive(Default)]
pub struct Past {
    pub plan: Plan,
    pub committed: BTreeMap<usize, Prefix>,
    pub last: Option<Commit>,
    has_sent: bool,
}

pub struct Journal {
    pub id: String,
    /// Locked while the load runs. A load goes on without one, but cannot then be resumed.
    file: Result<File, String>,
    sending: Once,
}

impl Journal {
    pub fn create(plan: &Plan) -> Self {
        let id = format!("{:0ID_DIGITS$x}", rand::random::<u32>());
        let create = || -> Result<File> {
            let folder = folder()?;
            let made = DirBuilder::new().recursive(true).mode(0o700).create(&folder);
            let file = made.and_then(|()| File::create_new(folder.join(&id)));
            let file = file.with_context(|| format!("cannot write in {}", folder.display()))?;
            _ = file.try_lock();
            append(&file, &Record::Version(VERSION))?;
            append(&file, &Record::Plan(plan.clone()))?;
            Ok(file)
        };
        let file = create().map_err(|error| format!("{error:#}"));
        Self { id, file, sending: Once::new() }
    }

    /// Opens the journal with this id, or else the one of these paths.
    pub fn reopen(id: Option<&str>, paths: &[OsString]) -> Result<(Self, Past)> {
        let id = id.map_or_else(|| find(paths), |id| Ok(id.into()))?;
        let path = folder()?.join(&id);
        let file = File::options().read(true).append(true).open(&path).with_context(|| {
            format!("there is no unfinished load {id}: cannot open {}", path.display())
        })?;
        let is_running = matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock));
        ensure!(!is_running, "load {id} is still running");
        let past = read(&file).with_context(|| format!("cannot read {}", path.display()))?;
        Ok((Self { id, file: Ok(file), sending: Once::new() }, past))
    }

    /// A record that is lost costs only time.
    pub fn record(&self, record: &Record) {
        if let Ok(file) = &self.file {
            _ = append(file, record);
        }
    }

    /// Makes the plan durable before the first triples leave.
    pub fn before_sending(&self) {
        self.sending.call_once(|| {
            self.record(&Record::Sending);
            _ = self.file.as_ref().map(File::sync_data);
        });
    }

    /// How to go on after a failure.
    pub fn advice(&self, is_the_files_fault: bool) -> String {
        let start = if is_the_files_fault { "Fix that and continue" } else { "Continue" };
        match &self.file {
            Ok(_) => format!("{start} with --resume {}.", self.id),
            Err(cause) => format!(
                "The load cannot be resumed ({cause}), and a new one adds its blank nodes anew."
            ),
        }
    }

    pub fn remove(&self) {
        _ = folder().map(|folder| fs::remove_file(folder.join(&self.id)));
    }

    /// Removes the journals of loads that sent nothing, if they are old or were of these paths.
    pub fn sweep(paths: &[OsString]) {
        for (path, file, past) in all() {
            let age = file.metadata().and_then(|metadata| metadata.modified());
            let is_old = age.is_ok_and(|time| time.elapsed().is_ok_and(|age| age > IDLE_LIFETIME));
            if !past.has_sent && (is_old || past.plan.paths == paths) && file.try_lock().is_ok() {
                _ = fs::remove_file(path);
            }
        }
    }
}

pub fn is_id(text: &str) -> bool {
    text.len() == ID_DIGITS && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn folder() -> Result<PathBuf> {
    let state = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let state = state.or_else(|| Some(env::home_dir()?.join(".local/state")));
    Ok(state.context("neither HOME nor XDG_STATE_HOME is set")?.join("tercet/loads"))
}

/// Every journal that can be read.
fn all() -> impl Iterator<Item = (PathBuf, File, Past)> {
    let entries = folder().ok().and_then(|folder| fs::read_dir(folder).ok());
    entries.into_iter().flatten().filter_map(|entry| {
        let path = entry.ok()?.path();
        let file = File::open(&path).ok()?;
        let past = read(&file).ok()?;
        Some((path, file, past))
    })
}

/// The id of the unfinished load of these paths, or of any if there are none.
fn find(paths: &[OsString]) -> Result<String> {
    let id = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let found = all().filter(|(.., past)| paths.is_empty() || past.plan.paths == paths);
    let mut found = Vec::from_iter(found.map(|(path, _, past)| (id(&path), past)));
    if found.iter().any(|(_, past)| past.has_sent) {
        found.retain(|(_, past)| past.has_sent);
    }
    let describe = |(id, past): &(String, Past)| {
        let triples: u64 = past.committed.values().map(|prefix| prefix.triples).sum();
        let first = past.plan.paths.first().cloned().unwrap_or_default();
        format!("\n--resume {id}: {triples} triples committed, from {}", first.display())
    };
    match &found[..] {
        [] => bail!("there is no unfinished load of these files: to start one, leave out --resume"),
        [(id, _)] => Ok(id.clone()),
        _ => {
            bail!("several loads are unfinished:{}", String::from_iter(found.iter().map(describe)))
        }
    }
}

fn append(mut file: &File, record: &Record) -> io::Result<()> {
    // The first newline ends a line that a crash tore.
    file.write_all(&[b"\n".as_slice(), &serde_json::to_vec(record)?].concat())
}

fn read(file: &File) -> Result<Past> {
    let (mut past, mut has_plan) = (Past::default(), false);
    for line in BufReader::new(file).split(b'\n') {
        match serde_json::from_slice(&line?) {
            Ok(Record::Version(version)) => {
                ensure!(version <= VERSION, "a newer version of tercet wrote it");
            }
            Ok(Record::Plan(plan)) => (past.plan, has_plan) = (plan, true),
            Ok(Record::Sending) => past.has_sent = true,
            Ok(Record::Committed(commit)) => {
                past.committed.insert(commit.file, commit.prefix);
                past.last = Some(commit);
            }
            Ok(Record::Forgotten) => (past.committed, past.last) = Default::default(),
            Err(_) => {}
        }
    }
    ensure!(has_plan, "it is damaged");
    Ok(past)
}
