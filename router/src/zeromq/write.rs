//! Commits writes in order. Those that wait together become one transaction.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tercet_model::{BatchBuilder, Cid, Term, Triple};
use tercet_proto::observe::Trace;
use tercet_proto::v1::{KeyChanges, KeyValues, TransactRequest};
use tonic::Status;

use super::reply::is_refusal;
use super::request::{Edit, NO_OBJECT, Write};
use super::{Door, compute};
use crate::commit::not_committed;
use crate::deadline::Deadline;
use crate::measure::ZEROMQ_WRITE;

/// No more than the keys that one transaction may empty.
const MAX_RUN_ITEMS: usize = 10_000;
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// What to do when the cluster fails a write that is not itself at fault.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnFailure {
    Report,
    Retry,
}

/// Consecutive writes that have the same effect together as one by one.
pub(super) struct Run {
    writes: Vec<Write>,
    items: usize,
}

impl Run {
    pub fn new(first: Write) -> Self {
        Self { items: first.items(), writes: vec![first] }
    }

    /// A transaction deletes before it inserts, so a run has only the one or the other.
    pub fn takes(&self, write: &Write) -> bool {
        std::mem::discriminant(&write.edit) == std::mem::discriminant(&self.writes[0].edit)
            && self.items + write.items() <= MAX_RUN_ITEMS
    }

    pub fn push(&mut self, write: Write) {
        self.items += write.items();
        self.writes.push(write);
    }

    /// Calls `report` for each write in order, as soon as its outcome is known.
    pub async fn commit(
        self,
        door: &Door,
        on_failure: OnFailure,
        mut report: impl FnMut(&Write, &Result<(), Status>),
    ) {
        let writes: Arc<[Write]> = self.writes.into();
        let mut parts = Vec::from_iter(std::iter::once(0..writes.len()));
        while let Some(part) = parts.pop() {
            let call = ZEROMQ_WRITE.start(Trace::fresh());
            let commit = commit_part(door, writes.clone(), part.clone(), on_failure);
            let outcome = call.trace().scope(commit).await;
            if part.len() > 1 && outcome.as_ref().is_err_and(is_refusal) {
                // One write's fault must not refuse its neighbours.
                let middle = part.start + part.len() / 2;
                parts.extend([middle..part.end, part.start..middle]);
                call.end_for(0, None);
            } else {
                call.end_for(part.len() as u64, outcome.as_ref().err());
                writes[part].iter().for_each(|write| report(write, &outcome));
            }
        }
    }
}

async fn commit_part(
    door: &Door,
    writes: Arc<[Write]>,
    part: Range<usize>,
    on_failure: OnFailure,
) -> Result<(), Status> {
    let bytes: usize = writes[part.clone()].iter().map(Write::bytes).sum();
    if bytes == 0 {
        return Ok(());
    }
    // Every try has the same id, so one whose outcome was unknown does not take effect twice.
    let (id, mut tries) = (rand::random(), 0u64);
    loop {
        let (writes, part) = (writes.clone(), part.clone());
        let outcome = match compute(bytes, move || Ok(transaction(&writes[part], id))).await {
            Ok(request) => Box::pin(door.api.write(request, Deadline::default())).await.map(drop),
            Err(status) => Err(not_committed(status)),
        };
        match outcome {
            Err(status) if on_failure == OnFailure::Retry && !is_refusal(&status) => {
                door.metrics.pull_retries.add(1);
                tries += 1;
                if tries.is_power_of_two() {
                    tracing::warn!("ZeroMQ PULL is retrying a write: {}", status.message());
                }
            }
            outcome => return outcome,
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

fn transaction(writes: &[Write], id: [u8; 16]) -> TransactRequest {
    let (mut triples, mut keys) = (BatchBuilder::default(), KeyChanges::default());
    let pair = |key: Cid, value: Cid| KeyValues { key: key.0.into(), values: vec![value.0.into()] };
    for write in writes {
        match &write.edit {
            Edit::Insert(items) => items.iter().for_each(|&item| match item {
                [key, value, NO_OBJECT] => keys.inserts.push(pair(key, value)),
                cids => triples.push(Triple::from(cids.map(Term::from)).as_ref()),
            }),
            Edit::Delete(entries) => entries.iter().for_each(|&(key, value)| match value {
                Some(value) => keys.deletes.push(pair(key, value)),
                None => keys.delete_keys.push(key.0.into()),
            }),
        }
    }
    let (asserts, keys) = (Some(triples.take().into()), Some(keys));
    TransactRequest { request_id: id.into(), asserts, keys, ..Default::default() }
}
