//! The stream of responses to a read.

use tonic::{Request, Response, Status, Streaming};

use crate::client::Rpc;
use crate::retry::Tries;
use crate::{Error, Outcome, Result};

/// A read is retried until its first response. After that a retry would repeat results, so a
/// failure ends it, and goes on being reported: a broken stream never looks complete.
#[derive(Debug)]
pub(crate) struct Responses<R> {
    tries: Tries,
    first: Option<R>,
    rest: Streaming<R>,
    failure: Option<Error>,
}

impl<R> Responses<R> {
    pub async fn open<M: Clone, F: Future<Output = Result<Response<Streaming<R>>, Status>>>(
        mut tries: Tries,
        message: &M,
        send: impl Fn(Rpc, Request<M>) -> F,
    ) -> Result<Self> {
        let start = |rpc, request| {
            let call = send(rpc, request);
            async move {
                let mut stream = call.await?.into_inner();
                Ok((stream.message().await?, stream))
            }
        };
        let (first, rest) = tries.run(message, start).await.map_err(wrote_nothing)?;
        Ok(Self { tries, first, rest, failure: None })
    }

    /// The first response, of a call that always has one, before it is taken.
    pub fn first(&self) -> Result<&R> {
        let missing = tercet_proto::convert::Malformed::Message("the stream is empty");
        self.first.as_ref().ok_or_else(|| Error::malformed(missing))
    }

    pub fn router(&self) -> usize {
        self.tries.router()
    }

    pub async fn next(&mut self) -> Result<Option<R>> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        if let Some(first) = self.first.take() {
            return Ok(Some(first));
        }
        let next = self.tries.wait(self.rest.message()).await;
        next.map_err(|error| self.failure.insert(wrote_nothing(error)).clone())
    }
}

pub(crate) fn wrote_nothing(error: Error) -> Error {
    error.with_outcome(Outcome::NotCommitted)
}
