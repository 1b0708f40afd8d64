//! Following changes as they happen.

use futures::Stream;
use tercet_model::{Pattern, TxId};
use tercet_proto::v1::{self, watch_request::Start};

use crate::client::Rpc;
use crate::responses::Responses;
use crate::retry::Tries;
use crate::{ChangeSet, Client, Cursor, Error, ErrorKind, Result};

/// A request to follow changes. Finish it with [`start`](Self::start).
#[derive(Debug, Clone)]
#[must_use]
pub struct Watch {
    client: Client,
    request: v1::WatchRequest,
}

/// The next changes of a watch.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update {
    /// The changes, in commit order. There are none if the update only reports progress.
    pub change_sets: Vec<ChangeSet>,
    /// Where another watch would go on after this update.
    pub cursor: Cursor,
    /// Every matching change up to and including this transaction has now been delivered.
    pub complete_tx: TxId,
}

impl Client {
    /// Follows the changes that match a pattern: by default, those after the latest transaction.
    pub fn watch(&self, pattern: &Pattern) -> Watch {
        let request = v1::WatchRequest { pattern: Some(pattern.into()), start: None };
        Watch { client: self.clone(), request }
    }
}

impl Watch {
    /// Starts with this transaction. To follow on from a read, give its `tx.next()`.
    pub fn from(mut self, first: TxId) -> Self {
        self.request.start = Some(Start::FirstTx(first.0));
        self
    }

    /// Goes on just after an update of an earlier watch of the same pattern.
    pub fn after(mut self, cursor: Cursor) -> Self {
        self.request.start = Some(Start::Cursor(cursor.0));
        self
    }

    /// Starts the watch. No change that is committed after this returns is missed.
    pub async fn start(mut self) -> Result<Watcher> {
        let responses = self.open(Tries::of_stream(&self.client)).await?;
        self.request.start = Some(Start::Cursor(responses.first()?.cursor.clone()));
        Ok(Watcher { watch: self, responses })
    }

    async fn open(&self, tries: Tries) -> Result<Responses<v1::WatchResponse>> {
        let send = |rpc: Rpc, request| async move { rpc.tercet().watch(request).await };
        Responses::open(tries, &self.request, send).await
    }
}

/// A running watch. When its connection breaks it goes on from its cursor, on any router, with no
/// gap or repeat. Dropping it ends the watch.
#[derive(Debug)]
pub struct Watcher {
    /// Always starts at the cursor of the last update.
    watch: Watch,
    responses: Responses<v1::WatchResponse>,
}

impl Watcher {
    /// Waits for the next update. The first comes at once, and has no changes.
    ///
    /// Nothing is lost if this is cancelled, and after an error it can be called again.
    pub async fn next(&mut self) -> Result<Update> {
        loop {
            let error = match self.responses.next().await {
                Ok(Some(response)) => return self.deliver(response),
                Ok(None) => Error::new(ErrorKind::Unavailable, "the router ended the watch"),
                Err(error) => error,
            };
            let mut tries = Tries::of_broken_stream(&self.watch.client, self.responses.router());
            tokio::time::sleep(tries.failed(error)?).await;
            self.responses = self.watch.open(tries).await?;
        }
    }

    /// The updates as a [`Stream`], which ends only after an error.
    pub fn into_stream(self) -> impl Stream<Item = Result<Update>> + Send {
        futures::stream::try_unfold(self, |mut watcher| async move {
            Ok(Some((watcher.next().await?, watcher)))
        })
    }

    fn deliver(&mut self, response: v1::WatchResponse) -> Result<Update> {
        let v1::WatchResponse { transactions, cursor, complete_tx } = response;
        let change_sets = transactions.into_iter().map(ChangeSet::decode).collect::<Result<_>>()?;
        self.watch.request.start = Some(Start::Cursor(cursor.clone()));
        Ok(Update { change_sets, cursor: Cursor(cursor), complete_tx: TxId(complete_tx) })
    }
}
