//! The rules in force, in the terms of one shard.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use tercet_btree::Snapshot;
use tercet_kinds::{Registered, Registry, Rule};
use tercet_model::{Fingerprint, FingerprintKey, Key, Layout, ShardId, TermRef};
use tercet_proto::internal::{Rules, ShardState, Slice, SpreadKey};
use tercet_proto::keys::{decode_fingerprint, decode_numbers};
use tercet_proto::trailers;
use tercet_proto::v1::IndexProfile;

use super::dictionary::{self, TermId};
use super::index::Index;
use super::ownership::{Owner, Shift};
use crate::error::{StateError, StateResult};

/// What never changes about a shard.
#[derive(Clone, Copy)]
pub(crate) struct Seat {
    pub shard: ShardId,
    pub key: FingerprintKey,
}

pub(super) struct Rulebook {
    pub seat: Seat,
    profile: IndexProfile,
    pub spread_threshold: u64,
    pub registry: Registry,
    pub is_converting: bool,
    pub is_restoring: bool,
    predicates: HashMap<TermId, Arc<Registered>>,
    by_index: HashMap<u64, TermId>,
    /// The predicates that keep one value for each subject.
    replacing: HashSet<Fingerprint>,
    /// The predicates whose reverse indexes cannot be read, in ascending order.
    pub unindexed: Vec<TermId>,
    /// The predicates whose triples expire, in ascending order.
    pub expiring: Vec<TermId>,
    /// The ids of the terms that the rules name, which must stay in the dictionary.
    pub named: HashSet<TermId>,
    pub layout_tx: u64,
    pub layout: Layout,
    /// The move that is being copied, or whose leftovers are still here.
    pub shift: Option<Shift>,
}

/// Every term that the rules name.
pub(super) fn named_terms(rules: &Rules) -> Vec<TermRef<'_>> {
    let spread = rules.next_layout.as_ref().unwrap_or(rules.layout()).spread.iter();
    let spread =
        spread.filter(|key| key.raw.is_empty()).flat_map(|key| [&key.subject, &key.predicate]);
    let registered = rules.registrations.iter().map(|registration| &registration.predicate);
    registered.chain(spread).map(|spelling| TermRef::trusted(spelling)).collect()
}

impl Rulebook {
    pub fn new(trees: &Snapshot, seat: Seat, state: &ShardState) -> StateResult<Self> {
        let rules = state.rules.clone().unwrap_or_default();
        let id = |term: TermRef<'_>| {
            let found = dictionary::find(trees, seat.key.fingerprint(&term.cid()))?;
            found.ok_or_else(|| {
                StateError::Inconsistent(format!("{term:.80} of the rules has no id"))
            })
        };
        let registry = Registry::new(&rules.registrations).map_err(|refusal| {
            StateError::Inconsistent(format!("a predicate needs a newer tercet: {refusal}"))
        })?;
        let predicates =
            registry.iter().map(|(_, one)| Ok((id(one.predicate.as_ref())?, one.clone())));
        let predicates: HashMap<_, _> = predicates.collect::<StateResult<_>>()?;
        let unindexed = predicates.iter().filter(|(_, one)| one.active.definition.no_reverse);

        let expiring =
            predicates.iter().filter(|(_, one)| one.active.kind.expired(i64::MAX).is_some());

        let replacing = registry.iter().filter(|(_, one)| one.active.kind.rule() == Rule::Replace);
        let replacing = replacing.map(|(cid, _)| seat.key.fingerprint(cid)).collect();
        let key_ids = |key: &SpreadKey| {
            Ok([id(TermRef::trusted(&key.subject))?, id(TermRef::trusted(&key.predicate))?])
        };
        let shift = match (&state.previous_layout, &rules.next_layout) {
            (_, Some(next)) => Some(Shift::new(rules.layout(), next, key_ids)?),
            (Some(previous), _) => Some(Shift::new(previous, rules.layout(), key_ids)?),
            (None, None) => None,
        };
        Ok(Self {
            seat,
            profile: rules.profile(),
            is_converting: rules.is_converting(),
            is_restoring: state.restoring,
            spread_threshold: rules.spread_threshold.max(1),
            unindexed: dictionary::sorted(unindexed.map(|(&id, _)| id)),
            expiring: dictionary::sorted(expiring.map(|(&id, _)| id)),
            by_index: predicates.iter().map(|(&id, one)| (one.active.index, id)).collect(),
            named: named_terms(&rules).into_iter().map(id).collect::<StateResult<_>>()?,
            layout_tx: rules.layout().tx,
            layout: rules.layout().compile(),
            registry,
            predicates,
            replacing,
            shift,
        })
    }

    /// The indexes that the cluster keeps.
    pub fn indexes(&self) -> &'static [Index] {
        match self.profile {
            IndexProfile::Unspecified | IndexProfile::Full => &Index::ALL,
            IndexProfile::Reverse => &[Index::Spo, Index::Pos],
            IndexProfile::Minimal => &[Index::Spo],
        }
    }

    pub fn predicate(&self, id: TermId) -> Option<&Registered> {
        if self.predicates.is_empty() { None } else { self.predicates.get(&id).map(Arc::as_ref) }
    }

    /// Every registered predicate, by ascending id, so that work over them is deterministic.
    pub fn predicates(&self) -> Vec<(TermId, &Registered)> {
        let mut all: Vec<_> = self.predicates.iter().map(|(&id, one)| (id, one.as_ref())).collect();
        all.sort_unstable_by_key(|&(id, _)| id);
        all
    }

    /// The predicate whose active edition has this extra index.
    pub fn with_index(&self, index: u64) -> Option<(TermId, &Registered)> {
        let &id = self.by_index.get(&index)?;
        Some((id, self.predicate(id)?))
    }

    /// Whether writes give the predicate's triples entries in POS and OSP.
    pub fn writes_reverse(&self, predicate: TermId) -> bool {
        let registered = self.predicate(predicate);
        registered.is_none_or(|one| one.editions().any(|edition| !edition.definition.no_reverse))
    }

    pub fn replaces(&self, predicate: TermId) -> bool {
        self.predicate(predicate).is_some_and(|one| one.active.kind.rule() == Rule::Replace)
    }

    /// Whether a slice adds triples and does nothing else.
    pub fn only_adds(&self, slice: &Slice) -> bool {
        let fingerprints = slice.fingerprints.as_chunks().0;
        let replaces = |row: &[u32; 3]| {
            let predicate = fingerprints.get(row[1] as usize).map(decode_fingerprint);
            predicate.is_some_and(|predicate| self.replacing.contains(&predicate))
        };
        (slice.retracts.is_empty() && slice.sweeps.is_empty() && slice.increments.is_empty())
            && (slice.absorbs.is_none() && slice.raw.is_none())
            && (self.replacing.is_empty()
                || decode_numbers(&slice.asserts).is_ok_and(|rows| !rows.iter().any(replaces)))
    }

    /// Whether a key is not spread yet, and its predicate allows it.
    pub fn can_spread(&self, key: &Key) -> bool {
        let registered = if let Key::Composite(_, predicate) = key {
            self.registry.get(predicate)
        } else {
            None
        };
        !self.layout.is_spread(key) && registered.is_none_or(|one| one.active.kind.may_spread())
    }

    /// The extra indexes of kinds that keep nothing else.
    pub fn absorbing_indexes(&self) -> Vec<u64> {
        let editions = self.predicates.values().map(|one| &one.active);
        dictionary::sorted(
            editions.filter(|one| one.kind.rule() == Rule::Absorb).map(|one| one.index),
        )
    }

    /// The move that is being copied.
    pub fn copying(&self) -> Option<&Shift> {
        self.shift.as_ref().filter(|shift| shift.to_tx != self.layout_tx)
    }

    /// Whether history must stand still, so that a copy of it, outgoing or incoming, stays whole.
    pub fn holds_history(&self) -> bool {
        self.is_restoring || self.copying().is_some()
    }

    /// What tells this shard's data from other shards' that it also holds, if it may hold any.
    pub fn owner(&self) -> Option<Owner<'_>> {
        let (shift, shard) = (self.shift.as_ref()?, self.seat.shard);
        // While shards are added, the old ones receive nothing.
        let only_gives =
            self.copying().is_some() && shift.is_growth() && shard < self.layout.shards();
        (!only_gives).then_some(Owner { shift, layout: &self.layout, shard })
    }

    /// The same under the layout that a read names, which may be the one before the last move.
    pub fn owner_under(&self, layout_tx: u64) -> StateResult<Option<Owner<'_>>> {
        match &self.shift {
            _ if layout_tx == self.layout_tx => Ok(self.owner()),
            Some(shift) if layout_tx == shift.from_tx => {
                Ok(Some(Owner { shift, layout: &shift.from, shard: self.seat.shard }))
            }
            _ => Err(trailers::moved().into()),
        }
    }
}
