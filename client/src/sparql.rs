//! SPARQL queries and updates.

use tercet_model::TxId;
use tercet_proto::v1::{self, SparqlOperation};

use crate::client::Rpc;
use crate::responses::{Responses, begin};
use crate::retry::Tries;
use crate::transaction::{check_size, random_request_id};
use crate::{Client, Result, Snapshot};

/// A query or an update, from [`Client::sparql`].
#[derive(Debug)]
#[must_use = "it does nothing until it is sent"]
pub struct Sparql<'a> {
    client: &'a Client,
    request: v1::SparqlRequest,
}

impl Client {
    /// A SPARQL 1.1 query or update. An update takes effect once, however often it is retried.
    pub fn sparql(&self, text: impl Into<String>) -> Sparql<'_> {
        let (text, request_id) = (text.into(), random_request_id());
        Sparql {
            client: self,
            request: v1::SparqlRequest { text, request_id, ..Default::default() },
        }
    }
}

impl Sparql<'_> {
    /// Refuses the text unless it is a query.
    pub fn read_only(mut self) -> Self {
        self.request.set_operation(SparqlOperation::Query);
        self
    }

    /// Sets the state that a query reads.
    pub fn at(mut self, snapshot: Snapshot) -> Self {
        self.request.read = snapshot.encode();
        self
    }

    /// Sets the formats that an answer may have, as in HTTP's `Accept`. The default is SPARQL's
    /// JSON, or Turtle for a graph.
    pub fn accept(mut self, media_types: impl Into<String>) -> Self {
        self.request.accept = media_types.into();
        self
    }

    /// Sets what relative IRIs are resolved against.
    pub fn base(mut self, iri: impl Into<String>) -> Self {
        self.request.base_iri = iri.into();
        self
    }

    /// Sends it, and waits for the start of a query's answer or for an update's commit.
    pub async fn send(self) -> Result<SparqlAnswer> {
        check_size(&self.request)?;
        let send =
            |rpc: Rpc, request| async move { begin(rpc.sparql().execute(request).await?).await };
        let mut tries = Tries::of_call(self.client);
        let begun = tries.run(&self.request, send).await?;
        let responses = Responses::of(tries, begun);
        let v1::SparqlResponse { tx, media_type, .. } = responses.first()?;
        let (tx, media_type) = (TxId(*tx), Some(media_type.clone()).filter(|one| !one.is_empty()));
        Ok(SparqlAnswer { tx, media_type, responses })
    }
}

/// An answer as it arrives.
#[derive(Debug)]
pub struct SparqlAnswer {
    tx: TxId,
    media_type: Option<String>,
    responses: Responses<v1::SparqlResponse>,
}

impl SparqlAnswer {
    /// The transaction that a query reads, or that an update became.
    pub fn tx(&self) -> TxId {
        self.tx
    }

    /// The format of a query's answer. An update has none.
    pub fn media_type(&self) -> Option<&str> {
        self.media_type.as_deref()
    }

    /// The next bytes, which may end inside a character, or `None` once the answer is whole.
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        Ok(self.responses.next().await?.map(|response| response.data))
    }

    /// All the bytes.
    pub async fn all(mut self) -> Result<Vec<u8>> {
        let mut all = Vec::new();
        while let Some(bytes) = self.next().await? {
            all.extend(bytes);
        }
        Ok(all)
    }
}
