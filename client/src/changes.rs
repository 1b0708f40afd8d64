//! Past changes: a pattern's history, and the transaction log.

use std::time::SystemTime;

use futures::Stream;
use tercet_model::{Change, Pattern, TxId};
use tercet_proto::v1;

use crate::client::Rpc;
use crate::responses::Responses;
use crate::retry::Tries;
use crate::wire::decode_time;
use crate::{Client, Error, Result, Snapshot};

/// Changes made by one transaction. Asserting a present triple or retracting an absent one is no
/// change, and a transaction with no matching change has no change set.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChangeSet {
    /// The transaction.
    pub tx: TxId,
    /// When it was committed.
    pub time: SystemTime,
    /// Its caller's note, which may be empty.
    pub note: String,
    /// What changed.
    pub changes: Vec<Change>,
    /// The transaction is large, and the next change set continues it.
    pub more: bool,
}

impl ChangeSet {
    pub(crate) fn decode(set: v1::ChangeSet) -> Result<Self> {
        let changes = set.changes.into_iter().map(Change::try_from);
        Ok(Self {
            tx: TxId(set.tx),
            time: decode_time(set.time)?,
            note: set.note,
            changes: changes.collect::<Result<_, _>>().map_err(Error::malformed)?,
            more: set.more,
        })
    }
}

/// A read of a pattern's past. Finish it with [`all`](Self::all) or [`stream`](Self::stream).
#[derive(Debug, Clone)]
#[must_use]
pub struct History {
    client: Client,
    request: v1::HistoryRequest,
}

/// A read of the transaction log. Finish it with [`all`](Self::all) or [`stream`](Self::stream).
#[derive(Debug, Clone)]
#[must_use]
pub struct Log {
    client: Client,
    request: v1::LogRequest,
}

impl Client {
    /// Reads every retained change that matches a pattern, in commit order.
    pub fn history(&self, pattern: &Pattern) -> History {
        let request = v1::HistoryRequest { pattern: Some(pattern.into()), read: None };
        History { client: self.clone(), request }
    }

    /// Reads what a range of transactions changed, in commit order. By default, all that are kept.
    pub fn log(&self) -> Log {
        Log { client: self.clone(), request: v1::LogRequest::default() }
    }
}

impl History {
    /// Ends the history at this state.
    pub fn at(mut self, snapshot: Snapshot) -> Self {
        self.request.read = snapshot.encode();
        self
    }

    /// Collects the changes, with one change set for each transaction.
    pub async fn all(self) -> Result<Vec<ChangeSet>> {
        self.stream().await?.all().await
    }

    /// Streams the changes.
    pub async fn stream(self) -> Result<ChangeSets> {
        let send = |rpc: Rpc, request| async move { rpc.tercet().history(request).await };
        let responses = Responses::open(Tries::of_call(&self.client), &self.request, send).await?;
        Ok(ChangeSets { source: Source::History(responses), unread: Default::default() })
    }
}

impl Log {
    /// Starts with this transaction.
    pub fn from(mut self, first: TxId) -> Self {
        self.request.first_tx = Some(first.0);
        self
    }

    /// Ends with the transaction that this names.
    pub fn at(mut self, snapshot: Snapshot) -> Self {
        self.request.read = snapshot.encode();
        self
    }

    /// Keeps only the changes that match.
    pub fn matching(mut self, pattern: &Pattern) -> Self {
        self.request.pattern = Some(pattern.into());
        self
    }

    /// Collects the changes, with one change set for each transaction.
    pub async fn all(self) -> Result<Vec<ChangeSet>> {
        self.stream().await?.all().await
    }

    /// Streams the changes.
    pub async fn stream(self) -> Result<ChangeSets> {
        let send = |rpc: Rpc, request| async move { rpc.tercet().log(request).await };
        let responses = Responses::open(Tries::of_call(&self.client), &self.request, send).await?;
        Ok(ChangeSets { source: Source::Log(responses), unread: Default::default() })
    }
}

/// Change sets in commit order. Dropping it cancels the read.
#[derive(Debug)]
pub struct ChangeSets {
    source: Source,
    unread: std::vec::IntoIter<v1::ChangeSet>,
}

#[derive(Debug)]
enum Source {
    History(Responses<v1::HistoryResponse>),
    Log(Responses<v1::LogResponse>),
}

impl ChangeSets {
    /// The next change set, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<ChangeSet>> {
        loop {
            if let Some(set) = self.unread.next() {
                return ChangeSet::decode(set).map(Some);
            }
            let sets = match &mut self.source {
                Source::History(responses) => responses.next().await?.map(|r| r.transactions),
                Source::Log(responses) => responses.next().await?.map(|r| r.transactions),
            };
            let Some(sets) = sets else { return Ok(None) };
            self.unread = sets.into_iter();
        }
    }

    /// The change sets as a [`Stream`].
    pub fn into_stream(self) -> impl Stream<Item = Result<ChangeSet>> + Send {
        futures::stream::try_unfold(self, |mut sets| async move {
            Ok(sets.next().await?.map(|set| (set, sets)))
        })
    }

    async fn all(mut self) -> Result<Vec<ChangeSet>> {
        let mut all: Vec<ChangeSet> = Vec::new();
        while let Some(set) = self.next().await? {
            match all.last_mut() {
                Some(last) if last.tx == set.tx => {
                    last.changes.extend(set.changes);
                    last.more = set.more;
                }
                _ => all.push(set),
            }
        }
        Ok(all)
    }
}
