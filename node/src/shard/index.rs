//! How triples of ids lie in the trees, and how one pattern becomes one range of one index.

use std::iter::Peekable;
use std::ops::Bound;

use tercet_btree::{Cursor, Pair, Snapshot, Tree};
use tercet_model::{Pattern, Triple};

use super::dictionary::TermId;
use crate::error::StateResult;

/// (stamp, subject) to (predicate, object): every real change, in commit order.
pub(super) const LOG: Tree<2, 2> = Tree::new("log");

/// A triple's ids in the order of one index.
pub(super) type Key = [TermId; 3];

/// One of the three indexes. Each is a rotation of subject, predicate, object.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Index {
    Spo,
    Pos,
    Osp,
}

impl Index {
    pub const ALL: [Self; 3] = [Self::Spo, Self::Pos, Self::Osp];

    /// The first two ids to (the third, the transaction that asserted it).
    pub fn current(self) -> Tree<2, 2> {
        Tree::new(["spo", "pos", "osp"][self as usize])
    }

    /// The same for retracted triples, followed by the transaction that retracted it.
    pub fn history(self) -> Tree<2, 3> {
        Tree::new(["spo_history", "pos_history", "osp_history"][self as usize])
    }

    pub fn key<T>(self, Triple { subject, predicate, object }: Triple<T>) -> [T; 3] {
        match self {
            Self::Spo => [subject, predicate, object],
            Self::Pos => [predicate, object, subject],
            Self::Osp => [object, subject, predicate],
        }
    }

    pub fn triple(self, [first, second, third]: Key) -> Triple<TermId> {
        match self {
            Self::Spo => Triple::new(first, second, third),
            Self::Pos => Triple::new(third, first, second),
            Self::Osp => Triple::new(second, third, first),
        }
    }
}

/// A tree entry whose value starts with the key's third id, and is otherwise all `fill`.
pub(super) fn entry<const V: usize>([first, second, third]: Key, fill: u64) -> Pair<2, V> {
    let mut value = [fill; V];
    value[0] = third;
    Pair::new([first, second], value)
}

pub(super) fn key_of<const V: usize>(pair: &Pair<2, V>) -> Key {
    [pair.key[0], pair.key[1], pair.value[0]]
}

/// The part of an index that holds exactly a pattern's matches.
#[derive(Debug, Clone, Copy)]
pub(super) struct Span {
    pub index: Index,
    start: Bound<Key>,
    last: Key,
}

impl Span {
    /// The matches of `pattern`, or those of them that come after a position in the index.
    pub fn new(pattern: Pattern<TermId>, after: Option<Key>) -> Self {
        let index = match pattern.map(|term| term.is_some()).into_array() {
            [false, true, _] => Index::Pos,
            [_, false, true] => Index::Osp,
            _ => Index::Spo,
        };
        let prefix = index.key(pattern);
        let first = prefix.map(|id| id.unwrap_or(0));
        let last = prefix.map(|id| id.unwrap_or(TermId::MAX));
        let start = match after {
            Some(after) if after >= first => Bound::Excluded(after.min(last)),
            _ => Bound::Included(first),
        };
        Self { index, start, last }
    }

    fn bounds<const V: usize>(&self) -> (Bound<Pair<2, V>>, Bound<Pair<2, V>>) {
        let fill = if matches!(self.start, Bound::Excluded(_)) { u64::MAX } else { 0 };
        (self.start.map(|key| entry(key, fill)), Bound::Included(entry(self.last, u64::MAX)))
    }

    pub fn count_current(&self, trees: &Snapshot) -> StateResult<u64> {
        Ok(trees.count_range(self.index.current(), self.bounds())?)
    }

    pub fn count_history(&self, trees: &Snapshot) -> StateResult<u64> {
        Ok(trees.count_range(self.index.history(), self.bounds())?)
    }

    /// The span's triples in key order. A triple that came and went has a version for each stay.
    pub fn versions(&self, trees: &Snapshot, with_history: bool) -> Versions {
        let history = with_history.then(|| trees.range(self.index.history(), self.bounds()));
        Versions {
            current: trees.range(self.index.current(), self.bounds()).peekable(),
            history: history.map(Iterator::peekable),
        }
    }
}

/// One stay of a triple in the store.
#[derive(Debug, Clone, Copy)]
pub(super) struct Version {
    pub key: Key,
    pub asserted: u64,
    pub retracted: Option<u64>,
}

impl Version {
    pub fn is_visible(&self, as_of: u64) -> bool {
        self.asserted <= as_of && self.retracted.is_none_or(|retracted| retracted > as_of)
    }
}

/// The sorted merge of an index and its history twin.
pub(super) struct Versions {
    current: Peekable<Cursor<2, 2>>,
    history: Option<Peekable<Cursor<2, 3>>>,
}

impl Iterator for Versions {
    type Item = tercet_btree::Result<Version>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(history) = &mut self.history {
            let comes_first = |past: &tercet_btree::Result<_>| match (past, self.current.peek()) {
                (Ok(past), Some(Ok(current))) => key_of(past) <= key_of(current),
                (Ok(_), Some(Err(_))) => false,
                (Err(_), _) | (_, None) => true,
            };
            if let Some(past) = history.next_if(comes_first) {
                return Some(past.map(|pair| Version {
                    key: key_of(&pair),
                    asserted: pair.value[1],
                    retracted: Some(pair.value[2]),
                }));
            }
        }
        let version = |pair: Pair<2, 2>| Version {
            key: key_of(&pair),
            asserted: pair.value[1],
            retracted: None,
        };
        Some(self.current.next()?.map(version))
    }
}

/// Looks up ascending targets in one pass over a tree.
pub(super) struct Probe<const V: usize> {
    cursor: Cursor<2, V>,
    /// The last pair read, which may answer later targets too.
    ahead: Option<Pair<2, V>>,
}

impl<const V: usize> Probe<V> {
    pub fn new(trees: &Snapshot, tree: Tree<2, V>) -> Self {
        Self { cursor: trees.range(tree, ..), ahead: None }
    }

    /// The first pair at or after `target`.
    pub fn first_from(&mut self, target: Pair<2, V>) -> StateResult<Option<Pair<2, V>>> {
        if self.ahead.is_none_or(|ahead| ahead < target) {
            self.cursor.seek(&target);
            self.ahead = self.cursor.next().transpose()?;
        }
        Ok(self.ahead)
    }

    /// The first pair with exactly this key.
    pub fn find(&mut self, key: Key) -> StateResult<Option<Pair<2, V>>> {
        Ok(self.first_from(entry(key, 0))?.filter(|pair| key_of(pair) == key))
    }
}
