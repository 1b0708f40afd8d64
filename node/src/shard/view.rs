//! Reads of a shard's triples, as of any transaction that it has reached.
//!
//! Each read does a bounded step and returns a position to go on from. Nothing is held between
//! steps, so a slow reader pins no memory or files, and another replica can take over at any one.

use std::sync::Arc;

use tercet_btree::Snapshot;
use tercet_model::{Batch, Fingerprint, Pattern};
use tercet_proto::internal::Horizon;

use super::dictionary;
use super::index::{Index, Key, Span};
use crate::error::StateResult;

/// The most entries that one step looks at, whether or not they match.
pub(super) const STEP_ENTRIES: usize = 1 << 17;

/// What a shard's machine publishes after each batch of commands.
pub(crate) struct ShardView {
    pub(super) latest: Arc<Contents>,
    /// Oldest first.
    pub(super) recent: Vec<Arc<Contents>>,
    pub(super) horizon: Horizon,
    pub(super) purging: bool,
    pub(super) staged_bytes: usize,
    pub(super) first_expiry: Option<u64>,
}

impl ShardView {
    /// The oldest contents at hand that have every commit up to `need`.
    pub(super) fn reaching(&self, need: u64) -> Option<&Arc<Contents>> {
        self.recent.iter().find(|contents| contents.through >= need)
    }
}

/// The trees at one moment.
pub(super) struct Contents {
    pub trees: Snapshot,
    pub through: u64,
    pub last_change: u64,
    pub last_retraction: u64,
}

/// A search that has got as far as `after`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Search {
    pub pattern: Pattern<Fingerprint>,
    pub as_of: u64,
    pub after: Option<Key>,
}

/// One step's matches.
#[derive(Default)]
pub(super) struct Page {
    pub triples: Batch,
    /// The position of each triple.
    pub keys: Vec<Key>,
    pub count: u64,
    /// Where to go on, if there may be more.
    pub next: Option<Key>,
}

impl Contents {
    pub fn triples(&self) -> u64 {
        self.trees.len(Index::Spo.current())
    }

    fn span(&self, search: &Search) -> StateResult<Option<Span>> {
        let pattern = dictionary::resolve(&self.trees, search.pattern)?;
        Ok(pattern.map(|pattern| Span::new(pattern, search.after)))
    }

    /// The next matches, at most `limit` and at least 1, with their text.
    pub fn read(&self, search: &Search, limit: usize) -> StateResult<Page> {
        let Some(span) = self.span(search)? else { return Ok(Page::default()) };
        let (mut keys, mut next) = self.visible(&span, search.as_of, limit)?;
        let ids: Vec<_> = keys.iter().map(|&key| span.index.triple(key)).collect();
        let triples = dictionary::spell(&self.trees, &ids)?;
        if triples.len() < keys.len() {
            keys.truncate(triples.len());
            next = keys.last().copied();
        }
        Ok(Page { count: keys.len() as u64, triples, keys, next })
    }

    /// The number of the next matches.
    pub fn count(&self, search: &Search) -> StateResult<Page> {
        let Some(span) = self.span(search)? else { return Ok(Page::default()) };
        if search.as_of >= self.last_change {
            return Ok(Page { count: span.count_current(&self.trees)?, ..Page::default() });
        }
        let (keys, next) = self.visible(&span, search.as_of, STEP_ENTRIES)?;
        Ok(Page { count: keys.len() as u64, next, ..Page::default() })
    }

    fn visible(
        &self,
        span: &Span,
        as_of: u64,
        limit: usize,
    ) -> StateResult<(Vec<Key>, Option<Key>)> {
        let (mut keys, mut last) = (Vec::new(), None);
        for (seen, version) in span.versions(&self.trees, as_of < self.last_retraction).enumerate()
        {
            let version = version?;
            // A position names a triple, so a step must not end among one triple's versions.
            let full = keys.len() >= limit || seen >= STEP_ENTRIES;
            if full && last.is_some_and(|last| last != version.key) {
                return Ok((keys, last));
            }
            if version.is_visible(as_of) {
                keys.push(version.key);
            }
            last = Some(version.key);
        }
        Ok((keys, None))
    }
}
