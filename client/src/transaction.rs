//! Atomic writes.

use std::time::SystemTime;

use tercet_model::{BatchBuilder, Cid, Pattern, Term, Triple, TxId};
use tercet_proto::v1::pipeline_request::Call;
use tercet_proto::v1::pipeline_response::Outcome as Ending;
use tercet_proto::{MAX_REQUEST_BYTES, v1};
use tonic::{Request, Status};

use crate::client::Rpc;
use crate::pipeline::unexpected;
use crate::retry::Tries;
use crate::wire::{decode_time, encode_term};
use crate::{Client, Error, ErrorKind, Outcome, Result};

/// Writes that take effect together or not at all.
///
/// Retracts take effect before asserts, whatever the order in which they were added. So a triple
/// that is in both is present afterwards, and retracting `(s, p, ?)` while asserting `(s, p, o)`
/// replaces a value. In the same way, deletes of raw keys and values come before inserts.
#[derive(Debug, Default)]
#[must_use]
pub struct Transaction {
    asserts: BatchBuilder,
    retracts: BatchBuilder,
    retract_patterns: Vec<v1::Pattern>,
    increments: Vec<v1::Increment>,
    samples: Vec<v1::Sample>,
    keys: Option<v1::KeyChanges>,
    guard: Option<v1::Guard>,
    note: String,
    request_id: Vec<u8>,
}

/// A transaction that is durable and visible.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Commit {
    /// Its place in the commit order.
    pub tx: TxId,
    /// When it was committed.
    pub time: SystemTime,
    /// For each increment in turn, its counter's value after the transaction. It is empty if that
    /// state is no longer kept, as after a late retry on a `no_history` counter.
    pub counters: Vec<i64>,
}

impl Transaction {
    /// A transaction that changes nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a triple.
    pub fn assert(mut self, triple: &Triple) -> Self {
        self.asserts.push(triple.as_ref());
        self
    }

    /// Adds triples.
    pub fn assert_all<'a>(self, triples: impl IntoIterator<Item = &'a Triple>) -> Self {
        triples.into_iter().fold(self, Self::assert)
    }

    /// Removes a triple.
    pub fn retract(mut self, triple: &Triple) -> Self {
        self.retracts.push(triple.as_ref());
        self
    }

    /// Removes triples.
    pub fn retract_all<'a>(self, triples: impl IntoIterator<Item = &'a Triple>) -> Self {
        triples.into_iter().fold(self, Self::retract)
    }

    /// Removes every triple that matches at the commit. The pattern needs a bound position.
    pub fn retract_matching(mut self, pattern: &Pattern) -> Self {
        self.retract_patterns.push(pattern.into());
        self
    }

    /// Adds to a `counter`, after the retracts. It starts at 0 and stops at the limits of an `i64`.
    pub fn increment(mut self, subject: &Term, predicate: &Term, delta: i64) -> Self {
        let [subject, predicate] = [subject, predicate].map(|term| Some(encode_term(term)));
        self.increments.push(v1::Increment { subject, predicate, delta });
        self
    }

    /// Appends a sample to a `timeseries`, at the router's present time.
    pub fn append(self, subject: &Term, predicate: &Term, value: &Term) -> Self {
        self.sample([subject, predicate, value], None)
    }

    /// Appends a sample that was taken at `time`, which counts to the microsecond.
    pub fn append_at(
        self,
        subject: &Term,
        predicate: &Term,
        time: SystemTime,
        value: &Term,
    ) -> Self {
        self.sample([subject, predicate, value], Some(time))
    }

    fn sample(mut self, terms: [&Term; 3], time: Option<SystemTime>) -> Self {
        let [subject, predicate, value] = terms.map(|term| Some(encode_term(term)));
        self.samples.push(v1::Sample { subject, predicate, time: time.map(Into::into), value });
        self
    }

    /// Adds values to a raw key. A value must differ from its key.
    pub fn insert_values(mut self, key: Cid, values: impl IntoIterator<Item = Cid>) -> Self {
        push_values(&mut self.keys.get_or_insert_default().inserts, key, values);
        self
    }

    /// Removes values from a raw key.
    pub fn delete_values(mut self, key: Cid, values: impl IntoIterator<Item = Cid>) -> Self {
        push_values(&mut self.keys.get_or_insert_default().deletes, key, values);
        self
    }

    /// Removes all of a raw key's values, and its metadata.
    pub fn delete_key(mut self, key: Cid) -> Self {
        self.keys.get_or_insert_default().delete_keys.push(key.0.into());
        self
    }

    /// Gives a raw key up to 1 MiB of metadata. It needs no values.
    pub fn set_metadata(self, key: Cid, metadata: impl Into<Vec<u8>>) -> Self {
        self.metadata(key, Some(metadata.into()))
    }

    /// Removes a raw key's metadata.
    pub fn delete_metadata(self, key: Cid) -> Self {
        self.metadata(key, None)
    }

    fn metadata(mut self, key: Cid, metadata: Option<Vec<u8>>) -> Self {
        let change = v1::KeyMetadata { key: key.0.into(), metadata };
        self.keys.get_or_insert_default().metadata.push(change);
        self
    }

    /// Commits only if no triple that matches one of `patterns` has changed since `read_tx`, and
    /// otherwise fails with [`Aborted`](crate::ErrorKind::Aborted).
    ///
    /// Guards add up, and all are held to the earliest `read_tx` among them.
    pub fn guard<'a>(
        mut self,
        read_tx: TxId,
        patterns: impl IntoIterator<Item = &'a Pattern>,
    ) -> Self {
        self.guard_at(read_tx).patterns.extend(patterns.into_iter().map(v1::Pattern::from));
        self
    }

    /// As [`guard`](Self::guard), for the values and metadata of up to 1,000 raw keys.
    pub fn guard_keys(mut self, read_tx: TxId, keys: impl IntoIterator<Item = Cid>) -> Self {
        self.guard_at(read_tx).keys.extend(keys.into_iter().map(|key| key.0.into()));
        self
    }

    fn guard_at(&mut self, read_tx: TxId) -> &mut v1::Guard {
        let guard = self.guard.get_or_insert(v1::Guard { read_tx: u64::MAX, ..Default::default() });
        guard.read_tx = guard.read_tx.min(read_tx.0);
        guard
    }

    /// Sets up to 4 KiB of text that is shown with the transaction's changes.
    pub fn note(mut self, note: impl Into<String>) -> Self {
        self.note = note.into();
        self
    }

    /// Names the write with up to 128 bytes, so that it takes effect once even if another call or
    /// process sends it again within 15 minutes. By default each call has a random id.
    pub fn request_id(mut self, id: impl Into<Vec<u8>>) -> Self {
        self.request_id = id.into();
        self
    }

    /// Whether it has nothing to write.
    pub fn is_empty(&self) -> bool {
        let no_triples = self.asserts.batch().is_empty() && self.retracts.batch().is_empty();
        let no_keys = self.keys.as_ref().is_none_or(|keys| *keys == v1::KeyChanges::default());
        let no_updates = self.increments.is_empty() && self.samples.is_empty();
        no_triples && self.retract_patterns.is_empty() && no_updates && no_keys
    }

    fn encode(self) -> v1::TransactRequest {
        let Self {
            asserts,
            retracts,
            retract_patterns,
            increments,
            samples,
            keys,
            guard,
            note,
            request_id,
        } = self;
        let packed = |mut triples: BatchBuilder| {
            (!triples.batch().is_empty()).then(|| triples.take().into())
        };
        v1::TransactRequest {
            request_id: if request_id.is_empty() { random_request_id() } else { request_id },
            asserts: packed(asserts),
            retracts: packed(retracts),
            retract_patterns,
            guard,
            note,
            increments,
            samples,
            keys,
        }
    }
}

/// Sends a key once for a run of its values, however they were added.
fn push_values(lists: &mut Vec<v1::KeyValues>, key: Cid, values: impl IntoIterator<Item = Cid>) {
    for value in values.into_iter().map(|value| value.0.into()) {
        match lists.last_mut() {
            Some(last) if last.key == key.0 => last.values.push(value),
            _ => lists.push(v1::KeyValues { key: key.0.into(), values: vec![value] }),
        }
    }
}

pub(crate) fn random_request_id() -> Vec<u8> {
    rand::random::<[u8; 16]>().into()
}

/// A server stops reading at the limit, and cannot then say that nothing was written.
pub(crate) fn check_size(request: &impl prost::Message) -> Result<()> {
    match request.encoded_len() {
        ..=MAX_REQUEST_BYTES => Ok(()),
        bytes => Err(Error::invalid(format!(
            "the transaction has {bytes} bytes and the limit is {} MiB",
            MAX_REQUEST_BYTES >> 20
        ))),
    }
}

/// The request is boxed, so that the future of a write is cheap to move.
async fn send(
    rpc: Rpc,
    request: Request<Box<v1::TransactRequest>>,
) -> Result<v1::TransactResponse, Status> {
    let Some(ticket) = rpc.ticket(&request) else {
        let alone = async move { rpc.tercet().transact(request.map(|boxed| *boxed)).await };
        return Ok(Box::pin(alone).await?.into_inner());
    };
    match ticket.call(Call::Transact(request.into_inner())).await? {
        Ending::Transact(response) => Ok(response),
        _ => Err(unexpected()),
    }
}

impl Client {
    /// Commits a transaction, retrying under one request id so that it takes effect once.
    pub async fn transact(&self, transaction: Transaction) -> Result<Commit> {
        let request = Box::new(transaction.encode());
        check_size(&request)?;
        let response = Tries::of_call(self).run(&request, send).await?;
        let time = decode_time(response.time).map_err(|e| e.with_outcome(Outcome::Unknown))?;
        Ok(Commit { tx: TxId(response.tx), time, counters: response.counters })
    }

    /// Adds one triple.
    pub async fn assert(&self, triple: &Triple) -> Result<Commit> {
        self.transact(Transaction::new().assert(triple)).await
    }

    /// Adds to a `counter`, and returns its new value.
    pub async fn increment(&self, subject: &Term, predicate: &Term, delta: i64) -> Result<i64> {
        let commit = self.transact(Transaction::new().increment(subject, predicate, delta)).await?;
        commit.counters.first().copied().ok_or_else(|| {
            let message = format!(
                "the increment was committed as transaction {}, whose value is no longer kept",
                commit.tx
            );
            Error::new(ErrorKind::OutOfRange, message).with_outcome(Outcome::Unknown)
        })
    }

    /// Removes one triple.
    pub async fn retract(&self, triple: &Triple) -> Result<Commit> {
        self.transact(Transaction::new().retract(triple)).await
    }
}
