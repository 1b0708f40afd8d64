//! The write-ahead log that all groups of a node share.
//!
//! A change enters the in-memory `index` and a queue under one lock, so it is readable at once and
//! reaches the disk in the order in which it was made. The `writer` thread appends all queued
//! `record`s to the `tail` `segment`, syncs once, and tells the waiters. It deletes segments from
//! the front once no live entry is in them, and keeps the `manifest` that `recovery` starts from.

mod index;
mod manifest;
mod record;
mod recovery;
mod segment;
mod tail;
mod writer;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

pub use self::index::weight;
use self::index::{Found, GroupIndex, Index};
use self::record::Record;
pub use self::record::{Entry, EntryKind, Memory, State};
use self::segment::Segment;
use self::writer::Writer;
use crate::codec::{Ballot, Position};
use crate::error::{At, blocking};
use crate::{Config, Error, GroupId};

/// Offsets are 32 bits, and the last record can run past the limit.
const MAX_SEGMENT_BYTES: u64 = 1 << 30;

/// No working disk takes this long over one batch.
const STALL: Duration = Duration::from_secs(5);

/// Told whether everything queued before it is durable. It runs on the writer's thread.
type Waiter = Box<dyn FnOnce(Result<(), Error>) + Send>;

pub struct Wal {
    dir: PathBuf,
    shared: Arc<Shared>,
    writer: Mutex<Option<JoinHandle<Result<(), Error>>>>,
}

struct Shared {
    inner: Mutex<Inner>,
    wake: Condvar,
}

struct Inner {
    index: Index,
    segments: BTreeMap<u64, Listed>,
    queue: Queue,
    /// When the writer took the batch that it is working on.
    busy_since: Option<Instant>,
    /// Why no more changes are taken.
    stopped: Option<String>,
}

struct Listed {
    segment: Arc<Segment>,
    length: u32,
}

#[derive(Default)]
struct Queue {
    records: Vec<(GroupId, Record)>,
    waiters: Vec<Waiter>,
    bytes: usize,
}

impl Queue {
    fn is_empty(&self) -> bool {
        self.records.is_empty() && self.waiters.is_empty()
    }
}

impl Inner {
    fn push(&mut self, group: GroupId, record: Record) -> Result<(), Error> {
        if let Some(reason) = &self.stopped {
            return Err(Error::Stopped(reason.clone()));
        }
        self.index.apply(group, &record, None).map_err(|_| {
            Error::Invalid(format!("an entry would leave a hole in the log of group {group}"))
        })?;
        if let Record::Entry(entry) = &record {
            self.queue.bytes += weight(&entry.data);
        }
        self.queue.records.push((group, record));
        Ok(())
    }
}

impl Wal {
    /// Recovers or creates the WAL. It blocks.
    pub fn open(config: &Config) -> Result<Arc<Self>, Error> {
        let dir = config.wal_dir.clone();
        let recovery::Recovered { index, segments, tail, watermark } =
            recovery::recover(&*config.disk, &dir)?;
        let first = segments.keys().next().copied().unwrap_or(tail.segment.header.number);
        let states = index.groups.iter().map(|(&id, group)| (id, group.state.clone())).collect();
        let inner =
            Inner { index, segments, queue: Queue::default(), busy_since: None, stopped: None };
        let shared = Arc::new(Shared { inner: Mutex::new(inner), wake: Condvar::new() });
        let writer = Writer {
            config: config.clone(),
            shared: shared.clone(),
            tail,
            watermark,
            first,
            states,
        };
        let writer = thread::Builder::new().name("wal".into()).spawn(|| writer.run()).at(&dir)?;
        Ok(Arc::new(Self { dir, shared, writer: Mutex::new(Some(writer)) }))
    }

    pub fn log(self: &Arc<Self>, group: GroupId) -> Log {
        Log { wal: self.clone(), group }
    }

    /// The groups that have a record, in ascending order.
    pub fn groups(&self) -> Vec<GroupId> {
        self.shared.inner.lock().index.groups.keys().copied().collect()
    }

    /// Writes what is queued, seals the WAL and refuses all later changes. It blocks.
    pub fn close(&self) -> Result<(), Error> {
        self.shared.inner.lock().stopped.get_or_insert_with(|| "the WAL is closed".to_owned());
        self.shared.wake.notify_one();
        let mut writer = self.writer.lock();
        let ended = writer.take().map_or(Ok(Ok(())), JoinHandle::join);
        ended.unwrap_or_else(|_| Err(Error::Stopped("the WAL's writer panicked".to_owned())))
    }
}

impl Drop for Wal {
    fn drop(&mut self) {
        // The writer has logged its failure, and nobody is left to tell.
        let _ = self.close();
    }
}

/// What a group's entries, from some index on, keep from being deleted.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Pinned {
    pub entries: u64,
    /// The size of the segment that holds the first of them, and of all later segments.
    pub bytes: u64,
}

impl Pinned {
    /// Whether the files stay within `limit`, with the padding that may follow the last frame.
    /// Under a tiny limit that would leave room for no entry, so they still get half of it.
    pub fn fits_in(&self, limit: u64) -> bool {
        self.bytes <= limit.saturating_sub(tail::PADDING_BYTES as u64).max(limit / 2)
    }
}

/// One group's log. Changes are readable at once, and durable after [`Log::flush`].
#[derive(Clone)]
pub struct Log {
    wal: Arc<Wal>,
    group: GroupId,
}

impl Log {
    pub fn dir(&self) -> &Path {
        &self.wal.dir
    }

    /// Whether the WAL has any record of this group.
    pub fn exists(&self) -> bool {
        self.inspect(|_| Some(())).is_some()
    }

    pub fn state(&self) -> State {
        self.inspect(|group| Some(group.state.clone())).unwrap_or_default()
    }

    pub fn ballot(&self) -> Option<Ballot> {
        self.inspect(|group| group.state.ballot)
    }

    /// The end of the log, which is the purge mark if no entry is left.
    pub fn last(&self) -> Option<Position> {
        self.inspect(GroupIndex::last)
    }

    /// The indexes of the entries that are present.
    pub fn range(&self) -> Range<u64> {
        self.inspect(|group| Some(group.range())).unwrap_or_default()
    }

    pub fn position(&self, index: u64) -> Option<Position> {
        self.inspect(|group| group.position(index))
    }

    pub fn pinned_from(&self, index: u64) -> Pinned {
        let inner = self.wal.shared.inner.lock();
        let pinned = inner.index.groups.get(&self.group).and_then(|group| {
            let index = index.max(group.range().start);
            let segments = inner.segments.range(group.segment_of(index)?..);
            let bytes = segments.map(|(_, listed)| u64::from(listed.length)).sum();
            Some(Pinned { entries: group.range().end - index, bytes })
        });
        pinned.unwrap_or_default()
    }

    /// Why the WAL takes no more changes.
    pub fn stopped(&self) -> Option<String> {
        self.wal.shared.inner.lock().stopped.clone()
    }

    pub fn is_stalled(&self) -> bool {
        self.wal.shared.inner.lock().busy_since.is_some_and(|since| since.elapsed() > STALL)
    }

    /// Queues entries, and returns how many bytes of all groups now wait for the writer.
    pub fn append(&self, entries: impl IntoIterator<Item = Entry>) -> Result<usize, Error> {
        let mut inner = self.wal.shared.inner.lock();
        entries.into_iter().try_for_each(|entry| inner.push(self.group, Record::Entry(entry)))?;
        Ok(inner.queue.bytes)
    }

    /// Removes the entries from index `from` on.
    pub fn truncate(&self, from: u64) -> Result<(), Error> {
        self.wal.shared.inner.lock().push(self.group, Record::Truncate(from))
    }

    /// Changes the state. Raising the purge mark removes the entries up to it.
    pub fn update(&self, change: impl FnOnce(&mut State)) -> Result<(), Error> {
        let mut inner = self.wal.shared.inner.lock();
        let group = inner.index.groups.get(&self.group);
        let mut state = group.map(|group| group.state.clone()).unwrap_or_default();
        change(&mut state);
        inner.push(self.group, Record::State(state))?;
        self.wal.shared.wake.notify_one();
        Ok(())
    }

    /// Removes the group, with its state and its entries.
    pub fn forget(&self) -> Result<(), Error> {
        self.wal.shared.inner.lock().push(self.group, Record::Forget)
    }

    /// Calls `waiter` once every change so far is durable, or never will be.
    pub fn on_durable(&self, waiter: impl FnOnce(Result<(), Error>) + Send + 'static) {
        let mut inner = self.wal.shared.inner.lock();
        if let Some(reason) = inner.stopped.clone() {
            drop(inner);
            return waiter(Err(Error::Stopped(reason)));
        }
        inner.queue.waiters.push(Box::new(waiter));
        self.wal.shared.wake.notify_one();
    }

    /// Resolves once every change made before this call is durable.
    pub fn flush(&self) -> impl Future<Output = Result<(), Error>> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.on_durable(|result| drop(sender.send(result)));
        async { receiver.await.map_err(|_| Error::Stopped("the WAL's writer panicked".into()))? }
    }

    /// The entries in `range` that fit in `max_bytes`, and at least one if any is present.
    pub async fn read(&self, range: Range<u64>, max_bytes: usize) -> Result<Vec<Entry>, Error> {
        let mut segments = BTreeMap::new();
        let found = {
            let inner = self.wal.shared.inner.lock();
            let group = inner.index.groups.get(&self.group);
            let found = group.map(|group| group.find(range, max_bytes)).unwrap_or_default();
            for item in &found {
                if let Found::Stored(_, location) = item {
                    // An open file stays readable if a purge deletes it meanwhile.
                    let open = || inner.segments[&location.segment].segment.clone();
                    segments.entry(location.segment).or_insert_with(open);
                }
            }
            found
        };
        let (group, all_cached) = (self.group, segments.is_empty());
        let load = move || found.into_iter().map(|item| load(group, item, &segments)).collect();
        if all_cached { load() } else { blocking(load).await }
    }

    fn inspect<T>(&self, look: impl FnOnce(&GroupIndex) -> Option<T>) -> Option<T> {
        self.wal.shared.inner.lock().index.groups.get(&self.group).and_then(look)
    }
}

fn load(
    group: GroupId,
    item: Found,
    segments: &BTreeMap<u64, Arc<Segment>>,
) -> Result<Entry, Error> {
    let (position, location) = match item {
        Found::Cached(entry) => return Ok(entry),
        Found::Stored(position, location) => (position, location),
    };
    let segment = &segments[&location.segment];
    match segment.read(location)? {
        (owner, Record::Entry(entry)) if (owner, entry.position) == (group, position) => Ok(entry),
        _ => Err(segment.bad_record(location.offset)),
    }
}
