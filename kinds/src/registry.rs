//! The registrations in a cluster's rules, with their kinds built.

use std::collections::HashMap;
use std::sync::Arc;

use tercet_model::{Cid, Term, TermRef};
use tercet_proto::internal::{self, Registration};
use tercet_proto::v1::Definition;

use crate::{Kind, Refusal, build};

/// One definition of a predicate.
#[derive(Clone)]
pub struct Edition {
    /// What the operator wrote.
    pub definition: Definition,
    /// The kind that it names.
    pub kind: Arc<dyn Kind>,
    /// Names its extra index.
    pub index: u64,
    /// With `no_history`: only retractions after this transaction drop their values.
    pub no_history_tx: u64,
}

impl Edition {
    fn new(edition: Option<&internal::Edition>) -> Result<Self, Refusal> {
        let internal::Edition { definition, index, no_history_tx } =
            edition.cloned().unwrap_or_default();
        let definition = definition.unwrap_or_default();
        let kind = build(&definition.kind, &definition.parameters)?;
        Ok(Self { kind, definition, index, no_history_tx })
    }

    /// The kind's name.
    pub fn name(&self) -> &str {
        if self.definition.kind.is_empty() { "set" } else { &self.definition.kind }
    }
}

/// A predicate that is registered, or is about to be.
pub struct Registered {
    /// The predicate.
    pub predicate: Term,
    /// The definition in force.
    pub active: Edition,
    /// What it is being converted to.
    pub pending: Option<Edition>,
}

impl Registered {
    /// Builds a registration's kinds.
    pub fn new(registration: &Registration) -> Result<Self, Refusal> {
        let pending = registration.pending.as_ref().map(|pending| Edition::new(Some(pending)));
        Ok(Self {
            predicate: TermRef::trusted(&registration.predicate).to_term(),
            active: Edition::new(registration.active.as_ref())?,
            pending: pending.transpose()?,
        })
    }

    /// The active edition, and any pending one.
    pub fn editions(&self) -> impl Iterator<Item = &Edition> {
        std::iter::once(&self.active).chain(&self.pending)
    }

    /// The pending edition, unless it differs only in its options and so shares the active index.
    pub fn new_index(&self) -> Option<&Edition> {
        self.pending.as_ref().filter(|pending| pending.index != self.active.index)
    }

    /// Explains a refusal to a user.
    pub fn refuse(&self, cause: impl std::fmt::Display) -> String {
        format!("{:.200} has the kind {}: {cause}", self.predicate, self.active.name())
    }
}

/// Every registered predicate.
#[derive(Default)]
pub struct Registry(HashMap<Cid, Arc<Registered>>);

impl Registry {
    /// Fails only on a definition that this build does not know.
    pub fn new(registrations: &[Registration]) -> Result<Self, Refusal> {
        let built = registrations.iter().map(Registered::new);
        let keyed = built.map(|one| one.map(|one| (one.predicate.cid(), Arc::new(one))));
        keyed.collect::<Result<_, _>>().map(Self)
    }

    /// A predicate's registration.
    pub fn get(&self, predicate: &Cid) -> Option<&Arc<Registered>> {
        if self.0.is_empty() { None } else { self.0.get(predicate) }
    }

    /// Every registration, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&Cid, &Arc<Registered>)> {
        self.0.iter()
    }
}
