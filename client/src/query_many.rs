//! Reading the matches of many patterns in one call.

use tercet_model::{Batch, Pattern, Triple, TxId};
use tercet_proto::convert::Malformed;
use tercet_proto::v1;

use crate::client::Rpc;
use crate::query::{owned, unpack};
use crate::responses::Responses;
use crate::retry::Tries;
use crate::{Client, Error, Result, Snapshot};

/// A search for many patterns in one state. Finish it with [`all`](Self::all),
/// [`count`](Self::count) or [`stream`](Self::stream).
#[derive(Debug, Clone)]
#[must_use]
pub struct QueryMany {
    client: Client,
    request: v1::QueryManyRequest,
}

/// One answer for each pattern.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answers<T> {
    /// The transaction whose state was read.
    pub tx: TxId,
    /// The answers, in the order of the patterns.
    pub each: Vec<T>,
}

impl Client {
    /// Finds the matches of up to 10,000 patterns, each with a bound position.
    pub fn query_many<'a>(&self, patterns: impl IntoIterator<Item = &'a Pattern>) -> QueryMany {
        let patterns = patterns.into_iter().map(Into::into).collect();
        let request = v1::QueryManyRequest { patterns, packed: true, ..Default::default() };
        QueryMany { client: self.clone(), request }
    }
}

impl QueryMany {
    /// Chooses the state to read.
    pub fn at(mut self, snapshot: Snapshot) -> Self {
        self.request.read = snapshot.encode();
        self
    }

    /// Returns or counts at most this many triples for each pattern.
    pub fn limit(mut self, limit: u64) -> Self {
        self.request.limit = Some(limit);
        self
    }

    /// Collects each pattern's matches.
    pub async fn all(self) -> Result<Answers<Vec<Triple>>> {
        let mut stream = self.stream().await?;
        let mut each = vec![Vec::new(); stream.patterns];
        while let Some((pattern, batch)) = stream.next().await? {
            each[pattern].extend(owned(&batch));
        }
        Ok(Answers { tx: stream.tx, each })
    }

    /// Counts each pattern's matches without fetching them.
    pub async fn count(mut self) -> Result<Answers<u64>> {
        self.request.count = true;
        let mut stream = self.stream().await?;
        let mut each = vec![0; stream.patterns];
        while let Some(matches) = stream.next_matches().await? {
            each[matches.pattern as usize] += matches.count;
        }
        Ok(Answers { tx: stream.tx, each })
    }

    /// Streams the matches.
    pub async fn stream(self) -> Result<ManyTriples> {
        let send = |rpc: Rpc, request| async move { rpc.tercet().query_many(request).await };
        let responses = Responses::open(Tries::of_call(&self.client), &self.request, send).await?;
        let (tx, patterns) = (TxId(responses.first()?.tx), self.request.patterns.len());
        Ok(ManyTriples { responses, tx, patterns, unread: Default::default() })
    }
}

/// The answers to many patterns, arriving in batches. Dropping it cancels the read.
#[derive(Debug)]
pub struct ManyTriples {
    responses: Responses<v1::QueryManyResponse>,
    tx: TxId,
    patterns: usize,
    unread: std::vec::IntoIter<v1::Matches>,
}

impl ManyTriples {
    /// The transaction whose state is being read.
    pub fn tx(&self) -> TxId {
        self.tx
    }

    /// A pattern's index and some of its matches, or `None` once every answer is complete.
    /// Patterns come in any order and any number of times.
    pub async fn next(&mut self) -> Result<Option<(usize, Batch)>> {
        let Some(matches) = self.next_matches().await? else { return Ok(None) };
        Ok(Some((matches.pattern as usize, unpack(matches.triples)?)))
    }

    async fn next_matches(&mut self) -> Result<Option<v1::Matches>> {
        loop {
            if let Some(matches) = self.unread.next() {
                if matches.pattern as usize >= self.patterns {
                    return Err(Error::malformed(Malformed::Message("no such pattern was sent")));
                }
                return Ok(Some(matches));
            }
            let Some(response) = self.responses.next().await? else { return Ok(None) };
            self.unread = response.matches.into_iter();
        }
    }
}
