//! How triples of ids lie in the trees, and the ways to read such trees.

use std::iter::Peekable;

use tercet_btree::{Cursor, Pair, Snapshot, Tree};
use tercet_model::{Operation, Triple, TxId};
use tercet_proto::keys::stamp;

use super::dictionary::TermId;
use crate::error::StateResult;

/// (stamp, subject) to (predicate, object): every real change, in commit order.
pub(super) const LOG: Tree<2, 2> = Tree::new("log");

/// The most entries that one step of a read looks at, whether or not they match.
pub(super) const STEP_ENTRIES: usize = 1 << 17;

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

    pub fn name(self) -> &'static str {
        ["SPO", "POS", "OSP"][self as usize]
    }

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

    /// The entries that these versions have in this index and in its history twin.
    pub fn entries<'a>(
        self,
        versions: impl Iterator<Item = &'a Version>,
    ) -> (Vec<Pair<2, 2>>, Vec<Pair<2, 3>>) {
        let (mut current, mut history) =
            (Vec::with_capacity(versions.size_hint().1.unwrap_or(0)), Vec::new());
        for version in versions {
            let [a, b, c] = self.key(version.item);
            match version.retracted {
                None => current.push(Pair::new([a, b], [c, version.asserted])),
                Some(retracted) => {
                    history.push(Pair::new([a, b], [c, version.asserted, retracted]))
                }
            }
        }
        (current, history)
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

/// One stay of a triple or a pair in the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Version<T = Triple<TermId>> {
    pub item: T,
    pub asserted: u64,
    pub retracted: Option<u64>,
}

impl<T: Copy> Version<T> {
    pub fn new(item: T, asserted: u64) -> Self {
        Self { item, asserted, retracted: None }
    }

    pub fn with<U>(self, item: U) -> Version<U> {
        Version { item, asserted: self.asserted, retracted: self.retracted }
    }

    /// The stay as it was before any retraction.
    pub fn opened(self) -> Self {
        Self { retracted: None, ..self }
    }

    pub fn closed(self, tx: u64) -> Self {
        Self { retracted: Some(tx), ..self }
    }

    pub fn is_current(&self) -> bool {
        self.retracted.is_none()
    }

    pub fn is_visible(&self, as_of: u64) -> bool {
        self.asserted <= as_of && self.retracted.is_none_or(|retracted| retracted > as_of)
    }

    /// Whether it began or ended in the transactions (since, until].
    pub fn changed_in(&self, since: u64, until: u64) -> bool {
        let within = |tx| since < tx && tx <= until;
        within(self.asserted) || self.retracted.is_some_and(within)
    }
}

impl Version {
    /// The log's entry for the start or the end of this stay.
    pub fn logged(&self, operation: Operation) -> Option<Pair<2, 2>> {
        let tx = if operation == Operation::Assert { self.asserted } else { self.retracted? };
        let Triple { subject, predicate, object } = self.item;
        Some(Pair::new([stamp(TxId(tx), operation), subject], [predicate, object]))
    }
}

/// The sorted merge of a tree and its history twin, whose values have `C` and `H` = `C` + 1 words.
///
/// A value ends with the transaction that asserted it, and in history then the one that retracted it.
/// Each item is the entry with zero in place of those.
pub(super) struct Stays<const K: usize, const C: usize, const H: usize> {
    current: Peekable<Cursor<K, C>>,
    history: Option<Peekable<Cursor<K, H>>>,
}

impl<const K: usize, const C: usize, const H: usize> Stays<K, C, H> {
    pub fn new(current: Cursor<K, C>, history: Option<Cursor<K, H>>) -> Self {
        Self { current: current.peekable(), history: history.map(Iterator::peekable) }
    }

    fn version<const V: usize>(pair: &Pair<K, V>) -> Version<Pair<K, C>> {
        let value = std::array::from_fn(|word| if word < C - 1 { pair.value[word] } else { 0 });
        let (asserted, retracted) = (pair.value[C - 1], pair.value.get(C).copied());
        Version { item: Pair::new(pair.key, value), asserted, retracted }
    }
}

impl<const K: usize, const C: usize, const H: usize> Iterator for Stays<K, C, H> {
    type Item = tercet_btree::Result<Version<Pair<K, C>>>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(history) = &mut self.history {
            let comes_first = |past: &tercet_btree::Result<_>| match (past, self.current.peek()) {
                (Ok(past), Some(Ok(current))) => Self::version(past) <= Self::version(current),
                (Ok(_), Some(Err(_))) => false,
                (Err(_), _) | (_, None) => true,
            };
            if let Some(past) = history.next_if(comes_first) {
                return Some(past.map(|pair| Self::version(&pair)));
            }
        }
        Some(self.current.next()?.map(|pair| Self::version(&pair)))
    }
}

/// One bounded step through some versions.
pub(super) struct Walk<T> {
    pub versions: Vec<Version<T>>,
    /// The last item passed, if there are more.
    pub stopped_at: Option<T>,
    pub seen: usize,
}

impl<T: Copy + PartialEq> Walk<T> {
    /// Gathers wanted versions until it has `limit`, or has looked at a step's worth.
    pub fn over(
        all: impl Iterator<Item = tercet_btree::Result<Version<T>>>,
        limit: usize,
        wanted: impl Fn(&Version<T>) -> bool,
    ) -> StateResult<Self> {
        let (mut walk, mut last) = (Self { versions: Vec::new(), stopped_at: None, seen: 0 }, None);
        for version in all {
            let version = version?;
            // A position names an item, so a step must not end among one item's versions.
            let full = walk.versions.len() >= limit || walk.seen >= STEP_ENTRIES;
            if full && last.is_some_and(|last| last != version.item) {
                walk.stopped_at = last;
                break;
            }
            walk.seen += 1;
            if wanted(&version) {
                walk.versions.push(version);
            }
            last = Some(version.item);
        }
        Ok(walk)
    }
}

/// Looks up ascending targets in one pass over a tree.
pub(super) struct Probe<const K: usize, const V: usize> {
    cursor: Cursor<K, V>,
    /// The last pair read, which may answer later targets too.
    ahead: Option<Pair<K, V>>,
}

impl<const K: usize, const V: usize> Probe<K, V> {
    pub fn new(trees: &Snapshot, tree: Tree<K, V>) -> Self {
        Self { cursor: trees.range(tree, ..), ahead: None }
    }

    /// The first pair at or after `target`.
    pub fn first_from(&mut self, target: Pair<K, V>) -> StateResult<Option<Pair<K, V>>> {
        if self.ahead.is_none_or(|ahead| ahead < target) {
            self.cursor.seek(&target);
            self.ahead = self.cursor.next().transpose()?;
        }
        Ok(self.ahead)
    }

    /// The first pair that has the target's key and the first `words` words of its value.
    pub fn find(&mut self, target: Pair<K, V>, words: usize) -> StateResult<Option<Pair<K, V>>> {
        let same = |pair: &Pair<K, V>| {
            pair.key == target.key && pair.value[..words] == target.value[..words]
        };
        Ok(self.first_from(target)?.filter(same))
    }
}

impl Probe<2, 2> {
    /// The current version of a triple, from a probe of SPO.
    pub fn current(&mut self, triple: Triple<TermId>) -> StateResult<Option<Version>> {
        Ok(self
            .find(entry(triple.into_array(), 0), 1)?
            .map(|pair| Version::new(triple, pair.value[1])))
    }
}
