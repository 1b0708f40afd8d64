//! The registry of predicates.

use std::collections::BTreeMap;

use tercet_model::{Term, TxId};
use tercet_proto::v1;

use crate::client::Rpc;
use crate::responses::Responses;
use crate::retry::Tries;
use crate::wire::{decode_term, encode_term, required};
use crate::{Client, Error, Result};

const SET: &str = "set";

/// How a predicate is stored. The default is that of an unregistered predicate: a plain set.
///
/// Kinds and parameters are text, which the server checks, so a new one needs no new client.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct Definition {
    /// `set`, `single`, `counter`, `timeseries`, `bloom`, `bitmap`, `geo` or `text`.
    pub kind: String,
    /// The kind's own settings.
    pub parameters: BTreeMap<String, String>,
    /// Old values are dropped once no running read needs them.
    pub no_history: bool,
    /// There is no index by object or by predicate, so such queries scan.
    pub no_reverse: bool,
}

impl Default for Definition {
    fn default() -> Self {
        Self::new(SET)
    }
}

impl Definition {
    /// A kind with its default parameters, history and reverse indexes.
    pub fn new(kind: impl Into<String>) -> Self {
        Self {
            kind: kind.into(),
            parameters: BTreeMap::new(),
            no_history: false,
            no_reverse: false,
        }
    }

    /// Sets `retention_days` for `timeseries`, or `false_positive_rate` for `bloom`.
    pub fn parameter(mut self, name: impl Into<String>, value: impl ToString) -> Self {
        self.parameters.insert(name.into(), value.to_string());
        self
    }

    /// Drops old values once no running read needs them.
    pub fn no_history(self) -> Self {
        Self { no_history: true, ..self }
    }

    /// Keeps no index by object or by predicate.
    pub fn no_reverse(self) -> Self {
        Self { no_reverse: true, ..self }
    }

    fn encode(&self) -> v1::Definition {
        let Self { kind, parameters, no_history, no_reverse } = self.clone();
        v1::Definition {
            kind,
            parameters: parameters.into_iter().collect(),
            no_history,
            no_reverse,
        }
    }

    fn decode(definition: v1::Definition) -> Self {
        let v1::Definition { kind, parameters, no_history, no_reverse } = definition;
        let kind = if kind.is_empty() { SET.into() } else { kind };
        Self { kind, parameters: parameters.into_iter().collect(), no_history, no_reverse }
    }
}

/// How far a change of definitions has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The triples checked and indexed so far.
    pub done: u64,
    /// About how many there are in all.
    pub total: u64,
}

/// One predicate as it is now.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PredicateStatus {
    /// The predicate.
    pub predicate: Term,
    /// The definition in force.
    pub definition: Definition,
    /// The definition that it is being converted to.
    pub pending: Option<Definition>,
    /// How many triples it has. This is exact, except while data moves between shards.
    pub triples: u64,
    /// An estimate of its distinct subjects, usually within 7%. Retractions can leave it too high.
    pub subjects: u64,
    /// The same for its distinct objects.
    pub objects: u64,
}

impl PredicateStatus {
    fn decode(status: v1::PredicateStatus) -> Result<Self> {
        Ok(Self {
            predicate: decode_term(status.predicate)?,
            definition: Definition::decode(status.definition.unwrap_or_default()),
            pending: status.pending.map(Definition::decode),
            triples: status.triples,
            subjects: status.subjects,
            objects: status.objects,
        })
    }
}

impl Client {
    /// Gives one predicate a definition, as [`define_all`](Self::define_all) does. The default
    /// definition unregisters it.
    pub async fn define(&self, predicate: &Term, definition: Definition) -> Result<TxId> {
        self.define_all(&[(predicate.clone(), definition)], |_| {}).await
    }

    /// Gives predicates new definitions, all or none, and waits while their data is converted.
    /// Returns a transaction from which they are in force.
    ///
    /// Data that does not fit is [`FailedPrecondition`](crate::ErrorKind::FailedPrecondition).
    /// Once `progress` has been called, the change goes on even if the call fails or is dropped.
    pub async fn define_all(
        &self,
        definitions: &[(Term, Definition)],
        mut progress: impl FnMut(Progress),
    ) -> Result<TxId> {
        let declare = |(predicate, definition): &(Term, Definition)| v1::Declaration {
            predicate: Some(encode_term(predicate)),
            definition: Some(definition.encode()),
        };
        let request = v1::DefineRequest { declarations: definitions.iter().map(declare).collect() };
        let send = |rpc: Rpc, request| async move {
            let mut stream = rpc.predicates().define(request).await?.into_inner();
            Ok((stream.message().await?, stream))
        };
        let mut tries = Tries::of_call(self);
        let (mut next, mut rest) = tries.run(&request, send).await.map_err(Error::of_change)?;
        loop {
            let response = required(next, "the change has no outcome");
            let v1::DefineResponse { done, total, tx } =
                response.map_err(Error::of_begun_change)?;
            progress(Progress { done, total });
            if let Some(tx) = tx {
                return Ok(TxId(tx));
            }
            next = tries.wait(rest.message()).await.map_err(Error::of_begun_change)?;
        }
    }

    /// Lists the predicates that are registered or have triples, sorted by their spelling. If `only`
    /// has any, the list is of those alone.
    pub async fn list_predicates(&self, only: &[Term]) -> Result<Vec<PredicateStatus>> {
        let request = v1::ListRequest { predicates: only.iter().map(encode_term).collect() };
        let send = |rpc: Rpc, request| async move { rpc.predicates().list(request).await };
        let mut responses = Responses::open(Tries::of_call(self), &request, send).await?;
        let mut all = Vec::new();
        while let Some(response) = responses.next().await? {
            for status in response.predicates {
                all.push(PredicateStatus::decode(status)?);
            }
        }
        all.sort_unstable_by(|a, b| a.predicate.as_str().cmp(b.predicate.as_str()));
        Ok(all)
    }
}
