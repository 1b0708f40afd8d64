//! Which of a shard's data goes into parcels, and for which shard.

use std::collections::BTreeMap;

use tercet_btree::Snapshot;
use tercet_model::{ShardId, Triple};
use tercet_proto::keys::RawPair;

use super::dictionary::TermId;
use super::index::Version;
use super::ownership::{Owner, Shift, pair_shard, retain_own};
use crate::error::StateResult;

/// The one destination of all that a backup takes.
pub(super) const OUTSIDE: ShardId = ShardId::MAX;

#[derive(Clone, Copy)]
pub(super) enum Route<'a> {
    /// What is this shard's now and will be another's.
    Move(&'a Shift, ShardId),
    /// All that is the shard's own.
    Backup(Option<Owner<'a>>),
}

fn leaving(shard: ShardId, [from, to]: [ShardId; 2]) -> Option<ShardId> {
    (from == shard && to != from).then_some(to)
}

impl Route<'_> {
    /// A quick test, which spares looking up triples that certainly stay.
    pub fn may_take(self, triple: &Triple<TermId>) -> bool {
        match self {
            Self::Move(shift, _) => shift.may_move(triple),
            Self::Backup(_) => true,
        }
    }

    pub fn deal(
        self,
        trees: &Snapshot,
        versions: &[Version],
    ) -> StateResult<BTreeMap<ShardId, Vec<Version>>> {
        let mut dealt: BTreeMap<ShardId, Vec<Version>> = BTreeMap::new();
        match self {
            Self::Move(shift, shard) => {
                let located = shift.locate(trees, versions.iter().map(|version| version.item))?;
                for version in versions {
                    let shards =
                        [&shift.from, &shift.to].map(|at| located.shard(at, &version.item));
                    if let Some(to) = leaving(shard, shards) {
                        dealt.entry(to).or_default().push(*version);
                    }
                }
            }
            Self::Backup(owner) => {
                let own = dealt.entry(OUTSIDE).or_insert(versions.to_vec());
                retain_own(owner, trees, own, |version| version.item)?;
            }
        }
        Ok(dealt)
    }

    pub fn of_pair(self, pair: &RawPair) -> Option<ShardId> {
        match self {
            Self::Move(shift, shard) => {
                leaving(shard, [&shift.from, &shift.to].map(|layout| pair_shard(layout, pair)))
            }
            Self::Backup(owner) => owner.is_none_or(|it| it.owns_pair(pair)).then_some(OUTSIDE),
        }
    }

    pub fn of_slot(self, slot: u16) -> Option<ShardId> {
        match self {
            Self::Move(shift, shard) => {
                leaving(shard, [&shift.from, &shift.to].map(|layout| layout.owner(slot)))
            }
            Self::Backup(owner) => {
                owner.is_none_or(|it| it.layout.owner(slot) == it.shard).then_some(OUTSIDE)
            }
        }
    }
}
