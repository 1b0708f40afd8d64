//! Atomic writes.

use std::time::SystemTime;

use tercet_model::{BatchBuilder, Pattern, Triple, TxId};
use tercet_proto::{MAX_REQUEST_BYTES, v1};

use crate::retry::Tries;
use crate::snapshot::commit_time;
use crate::{Client, Error, Outcome, Result};

/// Asserts and retracts that take effect together or not at all.
///
/// Retracts take effect before asserts, whatever the order in which they were added. So a triple
/// that is in both is present afterwards, and retracting `(s, p, ?)` while asserting `(s, p, o)`
/// replaces a value.
#[derive(Debug, Default)]
#[must_use]
pub struct Transaction {
    asserts: BatchBuilder,
    retracts: BatchBuilder,
    retract_patterns: Vec<v1::Pattern>,
    guard: Option<v1::Guard>,
    note: String,
    request_id: Vec<u8>,
}

/// A transaction that is durable and visible.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Commit {
    /// Its place in the commit order.
    pub tx: TxId,
    /// When it was committed.
    pub time: SystemTime,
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

    /// Commits only if no triple that matches one of `patterns` has changed since `read_tx`, and
    /// otherwise fails with [`Aborted`](crate::ErrorKind::Aborted).
    ///
    /// Guards add up, and all are held to the earliest `read_tx` among them.
    pub fn guard<'a>(
        mut self,
        read_tx: TxId,
        patterns: impl IntoIterator<Item = &'a Pattern>,
    ) -> Self {
        let guard = self.guard.get_or_insert(v1::Guard { read_tx: u64::MAX, patterns: Vec::new() });
        guard.read_tx = guard.read_tx.min(read_tx.0);
        guard.patterns.extend(patterns.into_iter().map(v1::Pattern::from));
        self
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

    /// Whether it has nothing to assert or retract.
    pub fn is_empty(&self) -> bool {
        let no_triples = self.asserts.batch().is_empty() && self.retracts.batch().is_empty();
        no_triples && self.retract_patterns.is_empty()
    }

    fn encode(self) -> v1::TransactRequest {
        let Self { asserts, retracts, retract_patterns, guard, note, request_id } = self;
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

impl Client {
    /// Commits a transaction, retrying under one request id so that it takes effect once.
    pub async fn transact(&self, transaction: Transaction) -> Result<Commit> {
        let request = transaction.encode();
        check_size(&request)?;
        let response = Tries::of_call(self)
            .run(&request, |mut rpc, request| async move { rpc.transact(request).await })
            .await?
            .into_inner();
        let time = commit_time(response.time).map_err(|e| e.with_outcome(Outcome::Unknown))?;
        Ok(Commit { tx: TxId(response.tx), time })
    }

    /// Adds one triple.
    pub async fn assert(&self, triple: &Triple) -> Result<Commit> {
        self.transact(Transaction::new().assert(triple)).await
    }

    /// Removes one triple.
    pub async fn retract(&self, triple: &Triple) -> Result<Commit> {
        self.transact(Transaction::new().retract(triple)).await
    }
}
