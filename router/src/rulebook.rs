//! The rules in force, ready for a router's look-ups.

use std::ops::Range;

use tercet_kinds::{Registry, Rule};
use tercet_model::{Cid, Fingerprint, Key, Layout, Pattern, ShardId};
use tercet_proto::internal::Rules;
use tonic::Status;

pub(crate) struct Rulebook {
    pub tx: u64,
    pub layout_tx: u64,
    pub layout: Layout,
    pub registry: Registry,
    pub fenced: bool,
    /// While data is being copied, where it is going.
    pub next_layout: Option<Layout>,
}

impl Rulebook {
    pub fn new(rules: &Rules) -> Result<Self, Status> {
        let registry = Registry::new(&rules.registrations).map_err(|refusal| {
            Status::unavailable(format!("a predicate needs a newer router: {refusal}"))
        })?;
        Ok(Self {
            tx: rules.tx,
            layout_tx: rules.layout().tx,
            layout: rules.layout().compile(),
            registry,
            fenced: rules.fenced,
            next_layout: rules.next_layout.as_ref().map(|next| next.compile()),
        })
    }

    /// Refuses a predicate whose kind keeps no triples.
    pub fn check_listable(&self, predicate: &Cid) -> Result<(), Status> {
        match self.registry.get(predicate).filter(|one| one.active.kind.rule() == Rule::Absorb) {
            Some(one) => Err(Status::failed_precondition(one.refuse(
                "it keeps only a filter, so its triples cannot be listed, guarded or retracted",
            ))),
            None => Ok(()),
        }
    }
}

/// A pattern as routers and shards know it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Located {
    pub cids: Pattern<Cid>,
    pub keys: Pattern<Fingerprint>,
}

impl Located {
    /// The shards that can hold its matches: one, or all.
    pub fn shards(&self, layout: &Layout) -> Range<ShardId> {
        match self.cids.subject.zip(self.cids.predicate) {
            Some((subject, predicate)) => {
                shards_of(layout, Key::Composite(subject, predicate), self.cids.object)
            }
            None => 0..layout.shards(),
        }
    }
}

/// The shards that can hold a key's values, or one of them.
pub(crate) fn shards_of(layout: &Layout, key: Key, value: Option<Cid>) -> Range<ShardId> {
    let only = value.map_or_else(|| layout.home(&key), |value| Some(layout.shard(&key, &value)));
    only.map_or(0..layout.shards(), |only| only..only + 1)
}
