//! Tells a shard's own data from that of other shards, while a move leaves it holding both.
//!
//! A destination holds copies before the layout changes, and a source holds leftovers after it.
//! Every read and write passes what it finds through an [`Owner`], so neither is ever seen.

use foldhash::{HashMap, HashSet};
use tercet_btree::Snapshot;
use tercet_model::{Cid, Key, Layout, Pattern, ShardId, Terms, Triple};
use tercet_proto::internal::{self, SpreadKey};
use tercet_proto::keys::RawPair;

use super::dictionary::{self, TermId};
use super::pairs::PairRange;
use crate::error::StateResult;

/// A part of a shard that a move may touch.
#[derive(Debug, Clone, Copy)]
pub(super) enum Scope {
    Triples(Pattern<TermId>),
    Pairs(PairRange),
    /// The indexes of kinds that keep nothing else.
    Absorbed,
}

/// The difference between two layouts: more shards, or more spread keys.
pub(super) struct Shift {
    pub from_tx: u64,
    pub to_tx: u64,
    pub from: Layout,
    pub to: Layout,
    pub scopes: Vec<Scope>,
    /// The subjects and predicates of the keys that are spread by it.
    keys: HashSet<[TermId; 2]>,
}

impl Shift {
    pub fn new(
        from: &internal::Layout,
        to: &internal::Layout,
        ids: impl Fn(&SpreadKey) -> StateResult<[TermId; 2]>,
    ) -> StateResult<Self> {
        let (mut scopes, mut keys) = (Vec::new(), HashSet::default());
        if to.shards != from.shards {
            scopes =
                vec![Scope::Triples(Pattern::ANY), Scope::Pairs(PairRange::ALL), Scope::Absorbed];
        }
        // Keys are only ever appended.
        for spread in to.spread.iter().skip(from.spread.len()) {
            if let Key::Raw(key) = spread.key() {
                scopes.push(Scope::Pairs(PairRange::of_key(key)));
            } else {
                let [subject, predicate] = ids(spread)?;
                scopes.push(Scope::Triples(Pattern::new(Some(subject), Some(predicate), None)));
                keys.insert([subject, predicate]);
            }
        }
        Ok(Self {
            from_tx: from.tx,
            to_tx: to.tx,
            from: from.compile(),
            to: to.compile(),
            scopes,
            keys,
        })
    }

    pub fn is_growth(&self) -> bool {
        self.from.shards() != self.to.shards()
    }

    /// Whether the triple's shard may differ between the two layouts.
    pub fn may_move(&self, triple: &Triple<TermId>) -> bool {
        self.is_growth() || self.keys.contains(&[triple.subject, triple.predicate])
    }

    /// Works out where the triples that may move are placed, by hashing their text.
    pub fn locate(
        &self,
        trees: &Snapshot,
        triples: impl Iterator<Item = Triple<TermId>>,
    ) -> StateResult<Located> {
        let triples: Vec<_> = triples.filter(|triple| self.may_move(triple)).collect();
        let mut located = Located(HashMap::default());
        located
            .hash(trees, triples.iter().flat_map(|triple| [triple.subject, triple.predicate]))?;
        let spread = triples.iter().filter(|triple| self.to.is_spread(&located.key(triple)));
        let objects: Vec<_> = spread.map(|triple| triple.object).collect();
        located.hash(trees, objects)?;
        Ok(located)
    }
}

/// The CIDs that it takes to place some triples.
pub(super) struct Located(HashMap<TermId, Cid>);

impl Located {
    fn hash(&mut self, trees: &Snapshot, ids: impl IntoIterator<Item = TermId>) -> StateResult<()> {
        for ids in dictionary::sorted(ids).chunks(64) {
            let (mut short, mut terms) = (Vec::new(), Terms::default());
            dictionary::for_each_term(trees, ids, |id, term| {
                // Terms hash faster together, but a long one is not worth copying.
                if term.as_str().len() > 256 {
                    self.0.insert(id, term.cid());
                } else {
                    short.push(id);
                    terms.push(term);
                }
            })?;
            self.0.extend(short.into_iter().zip(terms.cids()));
        }
        Ok(())
    }

    fn key(&self, triple: &Triple<TermId>) -> Key {
        Key::Composite(self.0[&triple.subject], self.0[&triple.predicate])
    }

    /// The shard of a triple that was located and may move, under either of the shift's layouts.
    pub fn shard(&self, layout: &Layout, triple: &Triple<TermId>) -> ShardId {
        let key = self.key(triple);
        layout.home(&key).unwrap_or_else(|| layout.shard(&key, &self.0[&triple.object]))
    }
}

pub(super) fn pair_shard(layout: &Layout, pair: &RawPair) -> ShardId {
    layout.shard(&Key::Raw(pair.key), &pair.value)
}

/// One shard under one of a shift's two layouts.
#[derive(Clone, Copy)]
pub(super) struct Owner<'a> {
    pub shift: &'a Shift,
    pub layout: &'a Layout,
    pub shard: ShardId,
}

impl Owner<'_> {
    /// Removes and returns the items whose triples belong to other shards.
    pub fn take_foreign<T>(
        &self,
        trees: &Snapshot,
        items: &mut Vec<T>,
        triple: impl Fn(&T) -> Triple<TermId>,
    ) -> StateResult<Vec<T>> {
        let located = self.shift.locate(trees, items.iter().map(&triple))?;
        let is_foreign = |triple| {
            self.shift.may_move(&triple) && located.shard(self.layout, &triple) != self.shard
        };
        Ok(items.extract_if(.., |item| is_foreign(triple(item))).collect())
    }

    pub fn owns_pair(&self, pair: &RawPair) -> bool {
        pair_shard(self.layout, pair) == self.shard
    }

    /// Whether any of a pattern's matches could be another shard's.
    pub fn doubts(&self, pattern: &Pattern<TermId>) -> bool {
        let allows = |bound: Option<TermId>, id| bound.is_none_or(|bound| bound == id);
        self.shift.is_growth()
            || self
                .shift
                .keys
                .iter()
                .any(|&[s, p]| allows(pattern.subject, s) && allows(pattern.predicate, p))
    }
}

/// Keeps the items whose triples are the shard's own.
pub(super) fn retain_own<T>(
    owner: Option<Owner<'_>>,
    trees: &Snapshot,
    items: &mut Vec<T>,
    triple: impl Fn(&T) -> Triple<TermId>,
) -> StateResult<()> {
    owner.map_or(Ok(()), |owner| owner.take_foreign(trees, items, triple).map(drop))
}
