//! What the WAL holds, in memory: each group's state, where its entries are, and the newest ones.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;

use super::record::{Entry, EntryKind, Memory, Record, State};
use super::segment::Location;
use crate::GroupId;
use crate::codec::Position;

/// Charged for each entry on top of its data, so that limits in bytes also bound tiny entries.
const ENTRY_OVERHEAD: usize = 64;

#[derive(Default)]
pub struct Index {
    pub groups: BTreeMap<GroupId, GroupIndex>,
}

#[derive(Default)]
pub struct GroupIndex {
    pub state: State,
    /// The index of `slots[0]`.
    first: u64,
    slots: VecDeque<Slot>,
    /// The last entries, as many as there are here. It covers all that are not yet written.
    cache: VecDeque<(EntryKind, Bytes)>,
    cached_bytes: usize,
    /// The size of the frames of all slots.
    live_bytes: u64,
    /// The entries from this index on came after the writer took its batch, which may hold others
    /// that had their positions.
    taken_end: u64,
}

struct Slot {
    term: u64,
    location: Option<Location>,
}

impl Slot {
    fn bytes(&self) -> u64 {
        self.location.map_or(0, |location| location.length.into())
    }
}

/// An entry, or where to read it.
pub enum Found {
    Cached(Entry),
    Stored(Position, Location),
}

/// An entry that does not follow the last one of its group.
pub struct OutOfOrder;

pub fn weight(data: &[u8]) -> usize {
    data.len() + ENTRY_OVERHEAD
}

impl Index {
    /// Takes in a record: a new one, or one that recovery found at `location`.
    pub fn apply(
        &mut self,
        group: GroupId,
        record: &Record,
        location: Option<Location>,
    ) -> Result<(), OutOfOrder> {
        let index = self.groups.entry(group).or_default();
        match record {
            Record::Entry(entry) => return index.push(entry, location),
            Record::Truncate(from) => index.truncate(*from),
            Record::State(state) => index.set_state(state),
            Record::Forget => drop(self.groups.remove(&group)),
        }
        Ok(())
    }

    /// Notes that the writer has taken all records so far.
    pub fn take_batch(&mut self) {
        self.groups.values_mut().for_each(|group| group.taken_end = group.range().end);
    }

    /// The oldest segment that holds a live entry.
    pub fn oldest_segment(&self) -> Option<u64> {
        self.groups.values().filter_map(|group| group.segment_of(group.first)).min()
    }

    pub fn live_bytes(&self) -> u64 {
        self.groups.values().map(|group| group.live_bytes).sum()
    }

    /// Drops the oldest written entries from the cache until it fits in `limit`.
    pub fn evict(&mut self, limit: usize) {
        let mut total: usize = self.groups.values().map(|group| group.cached_bytes).sum();
        while total > limit {
            let candidates = self.groups.values_mut().filter_map(|group| {
                let location = group.slots.get(group.slots.len() - group.cache.len())?.location?;
                Some(((location.segment, location.offset), group))
            });
            let Some((_, group)) = candidates.min_by_key(|(age, _)| *age) else { return };
            total -= group.uncache(VecDeque::pop_front);
        }
    }
}

impl GroupIndex {
    /// The indexes of the entries that are present.
    pub fn range(&self) -> Range<u64> {
        self.first..self.first + self.slots.len() as u64
    }

    /// The end of the log, which is the purge mark if no entry is left.
    pub fn last(&self) -> Option<Position> {
        let last = self.range().next_back().and_then(|index| self.position(index));
        last.or(self.state.purged)
    }

    pub fn position(&self, index: u64) -> Option<Position> {
        self.slot(index).map(|slot| Position { term: slot.term, index })
    }

    pub fn segment_of(&self, index: u64) -> Option<u64> {
        Some(self.slot(index)?.location?.segment)
    }

    /// The entries in `range` that fit in `max_bytes`, and at least one if any is present.
    pub fn find(&self, range: Range<u64>, max_bytes: usize) -> Vec<Found> {
        let present = self.range();
        let first_cached = present.end - self.cache.len() as u64;
        let (mut found, mut bytes) = (Vec::new(), 0);
        for index in range.start.max(present.start)..range.end.min(present.end) {
            let slot = &self.slots[(index - self.first) as usize];
            let position = Position { term: slot.term, index };
            let (size, item) = if index >= first_cached {
                let (kind, data) = self.cache[(index - first_cached) as usize].clone();
                (weight(&data), Found::Cached(Entry { position, kind, data }))
            } else {
                let location = slot.location.expect("only written entries leave the cache");
                (location.length as usize, Found::Stored(position, location))
            };
            bytes += size;
            if bytes > max_bytes && !found.is_empty() {
                break;
            }
            found.push(item);
        }
        found
    }

    /// Notes where an entry was written, unless it has been removed or replaced meanwhile.
    pub fn written(&mut self, position: Position, location: Location) {
        if position.index < self.taken_end && self.position(position.index) == Some(position) {
            let slot = &mut self.slots[(position.index - self.first) as usize];
            self.live_bytes = self.live_bytes - slot.bytes() + u64::from(location.length);
            slot.location = Some(location);
        }
    }

    fn slot(&self, index: u64) -> Option<&Slot> {
        self.slots.get(usize::try_from(index.checked_sub(self.first)?).ok()?)
    }

    fn push(&mut self, entry: &Entry, location: Option<Location>) -> Result<(), OutOfOrder> {
        if self.slots.is_empty() {
            self.first = entry.position.index;
        } else if entry.position.index != self.range().end {
            return Err(OutOfOrder);
        }
        let slot = Slot { term: entry.position.term, location };
        self.live_bytes += slot.bytes();
        self.slots.push_back(slot);
        if location.is_none() {
            self.cached_bytes += weight(&entry.data);
            self.cache.push_back((entry.kind, entry.data.clone()));
        }
        Ok(())
    }

    fn truncate(&mut self, from: u64) {
        self.taken_end = self.taken_end.min(from);
        while self.range().end > from
            && let Some(slot) = self.slots.pop_back()
        {
            self.live_bytes -= slot.bytes();
            self.uncache(VecDeque::pop_back);
        }
    }

    fn set_state(&mut self, state: &State) {
        if matches!(state.memory, Memory::Lost(_)) {
            *self = Self::default();
        }
        self.state = state.clone();
        while state.purged.is_some_and(|purged| self.first <= purged.index)
            && let Some(slot) = self.slots.pop_front()
        {
            self.first += 1;
            self.live_bytes -= slot.bytes();
            if self.cache.len() > self.slots.len() {
                self.uncache(VecDeque::pop_front);
            }
        }
    }

    /// Returns the bytes freed.
    fn uncache(
        &mut self,
        pop: impl FnOnce(&mut VecDeque<(EntryKind, Bytes)>) -> Option<(EntryKind, Bytes)>,
    ) -> usize {
        let freed = pop(&mut self.cache).map_or(0, |(_, data)| weight(&data));
        self.cached_bytes -= freed;
        freed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_that_is_replaced_while_it_is_written_is_not_read_in_place_of_the_new_one() {
        let position = Position { term: 1, index: 0 };
        let entry = |data| Entry { position, kind: EntryKind::Command, data: Bytes::from(data) };
        let lost = State { memory: Memory::Lost(vec![1]), ..State::default() };
        for removal in [Record::Truncate(0), Record::Forget, Record::State(lost)] {
            let mut index = Index::default();
            assert!(index.apply(0, &Record::Entry(entry("old")), None).is_ok());
            index.take_batch();
            for record in [removal, Record::Entry(entry("new"))] {
                assert!(index.apply(0, &record, None).is_ok());
            }

            let location = Location { segment: 1, offset: 100, length: 50 };
            index.groups.get_mut(&0).unwrap().written(position, location);
            index.evict(0);

            let found = index.groups[&0].find(0..1, usize::MAX);
            assert!(matches!(&found[..], [Found::Cached(found)] if *found == entry("new")));
        }
    }
}
