//! One group's part of the WAL, as openraft's log storage.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};

use futures::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};

use crate::Error;
use crate::types::{Entry, LogId, Types, Vote, decode_entry, encode_entry};
use crate::wal::Log;

/// The most that one append request or one step of a replay carries, unless it is a single entry.
pub const BATCH_BYTES: usize = 2 << 20;

/// With this much waiting for the writer, an append waits too. Followers can commit entries
/// without the leader's disk, so nothing else would stop its queue from growing.
const QUEUE_BYTES: usize = 64 << 20;

/// The commit index is not saved: a restarted replica learns it from the leader.
#[derive(Clone)]
pub struct LogStore(pub Log);

impl LogStore {
    async fn read(&self, range: Range<u64>, max_bytes: usize) -> io::Result<Vec<Entry>> {
        let entries = self.0.read(range, max_bytes).await?;
        let malformed = || Error::damaged(self.0.dir(), "a membership entry is malformed").into();
        entries.into_iter().map(|entry| decode_entry(entry).ok_or_else(malformed)).collect()
    }
}

fn half_open(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(end) => end.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read(half_open(range), usize::MAX).await
    }

    /// A stream that openraft has replaced runs on for a moment, and may ask for purged entries. It
    /// would send whatever it got as the next ones, so it gets none, which makes a heartbeat.
    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let entries = self.read(start..end, BATCH_BYTES).await?;
        let is_next = entries.first().is_some_and(|first| first.log_id.index == start);
        Ok(if is_next { entries } else { Vec::new() })
    }

    /// Reads in batches, because after a restart the range is the whole log.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let store = &*self;
        let batches = stream::try_unfold(half_open(range), move |range| async move {
            if range.is_empty() {
                return Ok(None);
            }
            let entries = store.read(range.clone(), BATCH_BYTES).await?;
            let rest = entries.last().map(|last| last.log_id.index + 1..range.end);
            io::Result::Ok(rest.map(|rest| (stream::iter(entries.into_iter().map(Ok)), rest)))
        });
        batches.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.0.ballot().map(Into::into))
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        Ok(LogState {
            last_purged_log_id: self.0.state().purged.map(Into::into),
            last_log_id: self.0.last().map(Into::into),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.0.update(|state| state.ballot = Some((*vote).into()))?;
        Ok(self.0.flush().await?)
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let queued = self.0.append(entries.into_iter().map(encode_entry))?;
        self.0.on_durable(|result| callback.io_completed(result.map_err(Into::into)));
        if queued > QUEUE_BYTES {
            self.0.flush().await?;
        }
        Ok(())
    }

    // Neither removal waits for the disk: whatever depends on one is queued behind it.
    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        Ok(self.0.truncate(last.map_or(0, |last| last.index + 1))?)
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        Ok(self.0.update(|state| state.purged = state.purged.max(Some(last.into())))?)
    }
}
