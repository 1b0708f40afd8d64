//! Answers that are a sequence of typed items.

use std::fmt;

use futures::stream::{self, BoxStream, Fuse};
use futures::{Stream, StreamExt, TryStreamExt};
use tercet_model::TxId;

use crate::responses::Responses;
use crate::{Error, Result};

/// The whole of such an answer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found<T> {
    /// The transaction whose state was read.
    pub tx: TxId,
    /// The items, in the order that the query gives them.
    pub items: Vec<T>,
}

/// Items that arrive in batches. Dropping it cancels the read.
pub struct Items<T> {
    tx: TxId,
    batches: Fuse<BoxStream<'static, Result<Vec<T>>>>,
    failure: Option<Error>,
}

impl<T: Send + 'static> Items<T> {
    pub(crate) fn new<R: Send + 'static>(
        tx: u64,
        responses: Responses<R>,
        decode: impl Fn(R) -> Result<Vec<T>> + Send + 'static,
    ) -> Self {
        let responses = stream::try_unfold(responses, |mut responses| async move {
            Ok(responses.next().await?.map(|response| (response, responses)))
        });
        let batches = responses.map(move |response: Result<R>| decode(response?));
        Self { tx: TxId(tx), batches: batches.boxed().fuse(), failure: None }
    }

    /// The transaction whose state is being read.
    pub fn tx(&self) -> TxId {
        self.tx
    }

    /// The next batch, which is never empty, or `None` once the answer is complete.
    pub async fn next(&mut self) -> Result<Option<Vec<T>>> {
        loop {
            if let Some(failure) = &self.failure {
                return Err(failure.clone());
            }
            match self.batches.try_next().await {
                Ok(Some(batch)) if batch.is_empty() => {}
                Ok(batch) => return Ok(batch),
                Err(error) => self.failure = Some(error),
            }
        }
    }

    /// The batches as a [`Stream`].
    pub fn into_stream(self) -> impl Stream<Item = Result<Vec<T>>> + Send {
        stream::try_unfold(self, |mut items| async move {
            Ok(items.next().await?.map(|batch| (batch, items)))
        })
    }

    pub(crate) async fn all(self) -> Result<Found<T>> {
        Ok(Found { tx: self.tx, items: self.into_stream().try_concat().await? })
    }
}

impl<T> fmt::Debug for Items<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Items").field("tx", &self.tx).finish_non_exhaustive()
    }
}
