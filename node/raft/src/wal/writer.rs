//! The thread that makes queued records durable, one fsync for all that are waiting.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::time::Instant;

use super::manifest::{self, Watermark};
use super::record::{Record, State};
use super::tail::Tail;
use super::{Listed, MAX_SEGMENT_BYTES, Queue, Shared};
use crate::error::At;
use crate::{Config, Error, GroupId};

pub struct Writer {
    pub config: Config,
    pub shared: Arc<Shared>,
    pub tail: Tail,
    pub watermark: Watermark,
    /// The first segment in the manifest.
    pub first: u64,
    /// Each group's state as of the end of the tail. The index can be ahead of it.
    pub states: BTreeMap<GroupId, State>,
}

impl Writer {
    /// Runs until the WAL is closed or fails. A failure is final: after a failed fsync nobody knows
    /// what the file holds, and a second one could succeed without writing it.
    pub fn run(mut self) -> Result<(), Error> {
        let mut batch = Queue::default();
        let result = self.serve(&mut batch);
        if let Err(error) = &result {
            let reason = format!("the WAL failed: {error}");
            tracing::error!("{reason}");
            let late = {
                let mut inner = self.shared.inner.lock();
                inner.stopped = Some(reason.clone());
                mem::take(&mut inner.queue)
            };
            for waiter in batch.waiters.into_iter().chain(late.waiters) {
                waiter(Err(Error::Stopped(reason.clone())));
            }
        }
        result
    }

    fn serve(&mut self, batch: &mut Queue) -> Result<(), Error> {
        loop {
            let (oldest, live_bytes, closing) = {
                let mut inner = self.shared.inner.lock();
                inner.busy_since = None;
                while inner.queue.is_empty() && inner.stopped.is_none() {
                    self.shared.wake.wait(&mut inner);
                }
                inner.busy_since = Some(Instant::now());
                mem::swap(batch, &mut inner.queue);
                inner.index.take_batch();
                // Read with the batch, these reflect no purge that will not be durable with it.
                (inner.index.oldest_segment(), inner.index.live_bytes(), inner.stopped.is_some())
            };
            let has_entries = batch.records.iter().any(|(_, r)| matches!(r, Record::Entry(_)));
            let needed = oldest.or(has_entries.then_some(self.number()));
            let live_bytes = live_bytes + batch.bytes as u64;
            let sets_state =
                batch.records.iter().any(|(_, r)| matches!(r, Record::State(_) | Record::Forget));

            self.commit(batch)?;
            // A mostly dead tail is closed early, so that a quiet node gives its disk back.
            let length = u64::from(self.tail.length());
            if sets_state && length >= self.config.idle_wal_bytes / 2 && live_bytes < length / 2 {
                self.roll()?;
            }
            self.remove_before(needed.unwrap_or(self.number()))?;
            if closing {
                self.tail.close()?;
                return self.watermark.sync();
            }
        }
    }

    fn commit(&mut self, batch: &mut Queue) -> Result<(), Error> {
        let mut written = Vec::with_capacity(batch.records.len());
        for (group, record) in batch.records.drain(..) {
            if u64::from(self.tail.length()) >= self.config.segment_bytes.min(MAX_SEGMENT_BYTES) {
                self.roll()?;
            }
            let location = self.tail.append(group, &record)?;
            match record {
                Record::Entry(entry) => written.push((group, entry.position, location)),
                Record::State(state) => drop(self.states.insert(group, state)),
                Record::Forget => drop(self.states.remove(&group)),
                Record::Truncate(_) => {}
            }
        }
        self.tail.pad()?;
        self.tail.sync()?;
        self.watermark.set(self.tail.segment.header.salt, self.tail.length())?;
        {
            let mut inner = self.shared.inner.lock();
            inner.segments.insert(self.number(), self.listed());
            for (group, position, location) in written {
                if let Some(group) = inner.index.groups.get_mut(&group) {
                    group.written(position, location);
                }
            }
            inner.index.evict(self.config.cache_bytes);
        }
        batch.bytes = 0;
        batch.waiters.drain(..).for_each(|waiter| waiter(Ok(())));
        Ok(())
    }

    /// Starts a segment that restates every group's state, so that it needs none before it.
    fn roll(&mut self) -> Result<(), Error> {
        let (disk, dir) = (&*self.config.disk, &self.config.wal_dir);
        self.tail.close()?;
        let (closed, number) = (self.listed(), self.number() + 1);
        let mut next = Tail::create(disk, dir, number, closed.length)?;
        for (&group, state) in &self.states {
            next.append(group, &Record::State(state.clone()))?;
        }
        next.sync()?;
        disk.sync_dir(dir).at(dir)?;
        manifest::write(disk, dir, self.first..=number)?;
        self.watermark.set(next.segment.header.salt, next.length())?;
        self.tail = next;
        self.shared.inner.lock().segments.extend([(number - 1, closed), (number, self.listed())]);
        Ok(())
    }

    fn remove_before(&mut self, first: u64) -> Result<(), Error> {
        if first <= self.first {
            return Ok(());
        }
        let disk = &*self.config.disk;
        manifest::write(disk, &self.config.wal_dir, first..=self.number())?;
        self.first = first;
        let dead = {
            let segments = &mut self.shared.inner.lock().segments;
            let live = segments.split_off(&first);
            mem::replace(segments, live)
        };
        dead.values().try_for_each(|dead| disk.remove(&dead.segment.path).at(&dead.segment.path))
    }

    fn number(&self) -> u64 {
        self.tail.segment.header.number
    }

    fn listed(&self) -> Listed {
        Listed { segment: self.tail.segment.clone(), length: self.tail.length() }
    }
}
