//! The stream of responses to a read.

use tonic::{Request, Response, Status, Streaming};

use crate::client::Rpc;
use crate::retry::Tries;
use crate::wire::required;
use crate::{Error, Outcome, Result};

const EMPTY: &str = "the stream is empty";

/// A stream's first response, and the rest if there may be any.
pub(crate) type Begun<R> = (Option<R>, Option<Box<Streaming<R>>>);

/// A read is retried until its first response. After that a retry would repeat results, so a
/// failure ends it, and goes on being reported: a broken stream never looks complete.
#[derive(Debug)]
pub(crate) struct Responses<R> {
    tries: Tries,
    first: Option<R>,
    /// Absent if the first response is known to be the last.
    rest: Option<Box<Streaming<R>>>,
    failure: Option<Error>,
}

impl<R> Responses<R> {
    pub async fn open<M: Clone, F: Future<Output = Result<Response<Streaming<R>>, Status>>>(
        tries: Tries,
        message: &M,
        send: impl Fn(Rpc, Request<M>) -> F,
    ) -> Result<Self> {
        let start = |rpc, request| {
            let call = send(rpc, request);
            async move { begin(call.await?).await }
        };
        Self::open_by(tries, message, start).await
    }

    /// For a read that has its own way to its first response.
    pub async fn open_by<M: Clone, F: Future<Output = Result<Begun<R>, Status>>>(
        mut tries: Tries,
        message: &M,
        start: impl Fn(Rpc, Request<M>) -> F,
    ) -> Result<Self> {
        let begun = tries.run(message, start).await.map_err(wrote_nothing)?;
        Ok(Self::of(tries, begun))
    }

    /// Goes on with a stream that `tries` has begun.
    pub fn of(tries: Tries, (first, rest): Begun<R>) -> Self {
        Self { tries, first, rest, failure: None }
    }

    /// The first response, of a call that always has one, before it is taken.
    pub fn first(&self) -> Result<&R> {
        required(self.first.as_ref(), EMPTY)
    }

    /// The last response, of a call that always has one.
    pub async fn last(mut self) -> Result<R> {
        let mut last = None;
        while let Some(response) = self.next().await? {
            last = Some(response);
        }
        required(last, EMPTY)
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
        let Some(rest) = &mut self.rest else { return Ok(None) };
        let next = self.tries.wait(rest.message()).await;
        next.map_err(|error| self.failure.insert(wrote_nothing(error)).clone())
    }
}

/// Waits for a stream's first message, and returns it with the rest.
pub(crate) async fn begin<R>(response: Response<Streaming<R>>) -> Result<Begun<R>, Status> {
    let mut stream = response.into_inner();
    Ok((stream.message().await?, Some(Box::new(stream))))
}

pub(crate) fn wrote_nothing(error: Error) -> Error {
    error.with_outcome(Outcome::NotCommitted)
}
