//! Reading the triples that match one pattern, or all of them.

use futures::Stream;
use tercet_model::{Batch, Pattern, ShardId, Term, TermRef, Triple, TxId};
use tercet_proto::v1;
use tercet_proto::v1::pipeline_request::Call;
use tercet_proto::v1::pipeline_response::Outcome;
use tonic::{Request, Status};

use crate::client::Rpc;
use crate::responses::{Begun, Responses, begin};
use crate::retry::Tries;
use crate::wire::encode_term;
use crate::{Client, Cursor, Error, Explanation, Result, Snapshot};

/// A search for one pattern. Finish it with [`all`](Self::all), [`count`](Self::count) or
/// [`stream`](Self::stream).
#[derive(Debug, Clone)]
#[must_use]
pub struct Query {
    client: Client,
    request: v1::QueryRequest,
}

/// A read of every triple. Finish it with [`all`](Self::all) or [`stream`](Self::stream).
#[derive(Debug, Clone)]
#[must_use]
pub struct Export {
    client: Client,
    request: v1::ExportRequest,
}

/// The whole of an answer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// The transaction whose state was read.
    pub tx: TxId,
    /// The matches, in no particular order.
    pub triples: Vec<Triple>,
    /// Where the next page starts, if the limit left matches unread.
    pub cursor: Option<Cursor>,
    /// The shards that were left out, if a partial answer was allowed.
    pub missing_shards: Vec<ShardId>,
    /// How the query was run, if that was asked for.
    pub explanation: Option<Explanation>,
}

/// The number of matches.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Count {
    /// The transaction whose state was read.
    pub tx: TxId,
    /// How many match, up to the limit.
    pub count: u64,
    /// The shards that were left out, if a partial answer was allowed.
    pub missing_shards: Vec<ShardId>,
    /// How the query was run, if that was asked for.
    pub explanation: Option<Explanation>,
}

impl Count {
    pub(crate) fn whole(tx: u64, count: u64) -> Self {
        Self { tx: TxId(tx), count, missing_shards: Vec::new(), explanation: None }
    }
}

impl Client {
    /// Finds the triples that match a pattern, which needs a bound position or a list of
    /// [`predicates`](Query::predicates).
    pub fn query(&self, pattern: &Pattern) -> Query {
        let pattern = Some(pattern.into());
        let request = v1::QueryRequest { pattern, packed: true, ..Default::default() };
        Query { client: self.clone(), request }
    }

    /// Reads every triple.
    pub fn export(&self) -> Export {
        Export { client: self.clone(), request: v1::ExportRequest { read: None, packed: true } }
    }
}

impl Query {
    /// Chooses the state to read.
    pub fn at(mut self, snapshot: Snapshot) -> Self {
        self.request.read = snapshot.encode();
        self
    }

    /// Returns or counts at most this many triples.
    pub fn limit(mut self, limit: u64) -> Self {
        self.request.limit = Some(limit);
        self
    }

    /// Goes on from an earlier answer to the same pattern, in the state that it read.
    pub fn after(mut self, cursor: Cursor) -> Self {
        self.request.cursor = cursor.0;
        self
    }

    /// Leaves out the shards that cannot answer, and names them, instead of failing.
    pub fn allow_partial(mut self) -> Self {
        self.request.allow_partial = true;
        self
    }

    /// Keeps only the triples with one of these predicates: at most 10,000. With none, it keeps all.
    pub fn predicates<'a>(mut self, predicates: impl IntoIterator<Item = &'a Term>) -> Self {
        self.request.predicates.extend(predicates.into_iter().map(encode_term));
        self
    }

    /// Asks for an [`Explanation`] with the answer.
    pub fn explain(mut self) -> Self {
        self.request.explain = true;
        self
    }

    /// Collects the matches.
    pub async fn all(self) -> Result<Answer> {
        self.stream().await?.all().await
    }

    /// Counts the matches without fetching them.
    pub async fn count(mut self) -> Result<Count> {
        self.request.count = true;
        let mut stream = self.stream().await?;
        while stream.next().await?.is_some() {}
        let Triples { tx, count, missing_shards, explanation, .. } = stream;
        Ok(Count { tx, count, missing_shards, explanation })
    }

    /// Streams the matches.
    pub async fn stream(self) -> Result<Triples> {
        let responses =
            Responses::open_by(Tries::of_call(&self.client), &self.request, start).await?;
        Ok(Triples::new(responses.first()?.tx, Source::Query(responses)))
    }
}

/// Tries the pipeline first, which has the whole of a small answer and none of a large one.
async fn start(
    rpc: Rpc,
    request: Request<v1::QueryRequest>,
) -> Result<Begun<v1::QueryResponse>, Status> {
    if let Some(ticket) = rpc.ticket(&request)
        && let Outcome::Query(whole) =
            ticket.call(Call::Query(request.get_ref().clone().into())).await?
    {
        return Ok((Some(whole), None));
    }
    Box::pin(async { begin(rpc.tercet().query(request).await?).await }).await
}

impl Export {
    /// Chooses the state to read.
    pub fn at(mut self, snapshot: Snapshot) -> Self {
        self.request.read = snapshot.encode();
        self
    }

    /// Collects the triples.
    pub async fn all(self) -> Result<Answer> {
        self.stream().await?.all().await
    }

    /// Streams the triples.
    pub async fn stream(self) -> Result<Triples> {
        let send = |rpc: Rpc, request| async move { rpc.tercet().export(request).await };
        let responses = Responses::open(Tries::of_call(&self.client), &self.request, send).await?;
        Ok(Triples::new(responses.first()?.tx, Source::Export(responses)))
    }
}

/// An answer that arrives in batches. Dropping it cancels the read.
#[derive(Debug)]
pub struct Triples {
    source: Source,
    tx: TxId,
    count: u64,
    cursor: Option<Cursor>,
    missing_shards: Vec<ShardId>,
    explanation: Option<Explanation>,
}

#[derive(Debug)]
enum Source {
    Query(Responses<v1::QueryResponse>),
    Export(Responses<v1::ExportResponse>),
}

impl Triples {
    fn new(tx: u64, source: Source) -> Self {
        Self {
            source,
            tx: TxId(tx),
            count: 0,
            cursor: None,
            missing_shards: Vec::new(),
            explanation: None,
        }
    }

    /// The transaction whose state is being read.
    pub fn tx(&self) -> TxId {
        self.tx
    }

    /// The next batch, which is never empty, or `None` once the answer is complete.
    pub async fn next(&mut self) -> Result<Option<Batch>> {
        loop {
            let triples = match &mut self.source {
                Source::Export(responses) => responses.next().await?.map(|next| next.triples),
                Source::Query(responses) => responses.next().await?.map(|next| {
                    self.count = next.count;
                    self.cursor = (!next.cursor.is_empty()).then_some(Cursor(next.cursor));
                    self.missing_shards = next.missing_shards;
                    self.explanation = next.explanation.map(Explanation::decode);
                    next.triples
                }),
            };
            match triples.map(unpack).transpose()? {
                Some(batch) if batch.is_empty() => {}
                batch => return Ok(batch),
            }
        }
    }

    /// Once the answer is complete: where the next page starts, if the limit left matches unread.
    pub fn cursor(&self) -> Option<&Cursor> {
        self.cursor.as_ref()
    }

    /// Once the answer is complete: the shards that were left out.
    pub fn missing_shards(&self) -> &[ShardId] {
        &self.missing_shards
    }

    /// Once the answer is complete: how the query was run, if that was asked for.
    pub fn explanation(&self) -> Option<&Explanation> {
        self.explanation.as_ref()
    }

    /// The batches as a [`Stream`].
    pub fn into_stream(self) -> impl Stream<Item = Result<Batch>> + Send {
        futures::stream::try_unfold(self, |mut triples| async move {
            Ok(triples.next().await?.map(|batch| (batch, triples)))
        })
    }

    async fn all(mut self) -> Result<Answer> {
        let mut triples = Vec::new();
        while let Some(batch) = self.next().await? {
            triples.extend(owned(&batch));
        }
        let Self { tx, cursor, missing_shards, explanation, .. } = self;
        Ok(Answer { tx, triples, cursor, missing_shards, explanation })
    }
}

pub(crate) fn unpack(triples: Option<v1::Triples>) -> Result<Batch> {
    triples.unwrap_or_default().try_into().map_err(Error::malformed)
}

pub(crate) fn owned(batch: &Batch) -> impl Iterator<Item = Triple> {
    batch.iter().map(|triple| triple.map(TermRef::to_term))
}
