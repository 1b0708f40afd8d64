//! Pipelined bulk writes.
//!
//! Each batch is kept, with its request id, until it is acknowledged. When the stream breaks, a
//! new one starts with every unacknowledged batch, and the ids stop any from committing twice.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use tercet_model::{Batch, TxId};
use tercet_proto::v1;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Status;

use crate::retry::{RESEND_WINDOW, Tries};
use crate::transaction::{check_size, random_request_id};
use crate::{Client, Error, Outcome, Result};

const DEFAULT_WINDOW: usize = 4;

/// What a load has committed so far: always its first batches, whole.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loaded {
    /// How many batches.
    pub batches: u64,
    /// How many triples they had, whether or not those were already present.
    pub triples: u64,
    /// The transaction of the last one.
    pub tx: Option<TxId>,
}

/// A load of many batches, each as one transaction, in order. It runs while [`next`](Self::next)
/// or [`finish`](Self::finish) is awaited.
///
/// After an error, [`loaded`](Self::loaded) is certainly committed. The error's
/// [`outcome`](Error::outcome) says whether some of the batches that follow may be too.
#[must_use]
pub struct Load<'a> {
    client: Client,
    /// `None` once it has ended.
    input: Option<BoxStream<'a, Batch>>,
    note: String,
    window: usize,
    unacknowledged: VecDeque<(Instant, v1::LoadRequest)>,
    /// How many of those went out on a stream that broke without saying what became of them.
    in_doubt: usize,
    call: Option<Call>,
    /// Present from a failure until the next acknowledgement.
    tries: Option<Tries>,
    loaded: Loaded,
    /// Reported once the batches before it are acknowledged.
    failure: Option<Error>,
}

struct Call {
    router: usize,
    requests: mpsc::UnboundedSender<v1::LoadRequest>,
    acknowledgements: BoxStream<'static, Result<v1::LoadResponse, Status>>,
}

impl Call {
    /// Lets the router end the stream, since it counts one that is dropped as cancelled.
    async fn close(mut self) {
        drop(self.requests);
        _ = tokio::time::timeout(Duration::from_secs(1), self.acknowledgements.next()).await;
    }
}

impl Client {
    /// Loads a stream of batches, with several under way at once. About 64,000 triples or 4 MB is
    /// a good size for a batch, and 48 MiB is the limit.
    pub fn load<'a>(&self, batches: impl Stream<Item = Batch> + Send + 'a) -> Load<'a> {
        Load {
            client: self.clone(),
            input: Some(batches.boxed()),
            note: String::new(),
            window: DEFAULT_WINDOW,
            unacknowledged: VecDeque::new(),
            in_doubt: 0,
            call: None,
            tries: None,
            loaded: Loaded::default(),
            failure: None,
        }
    }
}

impl Load<'_> {
    /// Sets the note of each transaction.
    pub fn note(mut self, note: impl Into<String>) -> Self {
        self.note = note.into();
        self
    }

    /// Sets how many batches may be unacknowledged at once. The default is 4.
    pub fn window(mut self, batches: usize) -> Self {
        self.window = batches.max(1);
        self
    }

    /// What is committed so far.
    pub fn loaded(&self) -> Loaded {
        self.loaded
    }

    /// Runs the load to its end.
    pub async fn finish(&mut self) -> Result<Loaded> {
        while self.next().await?.is_some() {}
        Ok(self.loaded)
    }

    /// Runs the load until one more batch is committed, or returns `None` when all are.
    /// Nothing is lost if this is cancelled.
    pub async fn next(&mut self) -> Result<Option<Loaded>> {
        loop {
            let waiting = !self.unacknowledged.is_empty();
            if !waiting && self.input.is_none() {
                if let Some(call) = self.call.take() {
                    call.close().await;
                }
                return self.failure.clone().map_or(Ok(None), Err);
            }
            if waiting && self.call.is_none() {
                self.call = Some(self.open());
            }
            let input = self.input.as_mut().filter(|_| self.unacknowledged.len() < self.window);
            let call = self.call.as_mut().filter(|_| waiting);
            tokio::select! {
                biased;
                Some(batch) = async { Some(input?.next().await) } => self.send(batch),
                Some(answer) = async { Some(call?.acknowledgements.next().await) } => {
                    match answer.unwrap_or(Err(Status::unavailable("the router ended the load"))) {
                        Ok(response) => return Ok(Some(self.acknowledge(response))),
                        Err(status) => self.recover(&status).await,
                    }
                }
            }
        }
    }

    fn open(&self) -> Call {
        let routers = self.client.routers();
        let router = self.tries.as_ref().map_or(routers.preferred(), Tries::router);
        let (requests, receiver) = mpsc::unbounded_channel();
        for (_, request) in &self.unacknowledged {
            _ = requests.send(request.clone());
        }
        let mut rpc = routers.rpc(router).tercet();
        let request = self.client.request(UnboundedReceiverStream::new(receiver));
        let call = async move { rpc.load(request).await.map(tonic::Response::into_inner) };
        Call {
            router,
            requests,
            acknowledgements: futures::stream::once(call).try_flatten().boxed(),
        }
    }

    fn send(&mut self, batch: Option<Batch>) {
        let Some(batch) = batch else {
            self.input = None;
            return;
        };
        let (triples, note) = (Some(batch.into()), self.note.clone());
        let request = v1::LoadRequest { request_id: random_request_id(), triples, note };
        if let Err(error) = check_size(&request) {
            (self.input, self.failure) = (None, Some(error));
            return;
        }
        if let Some(call) = &self.call {
            // If the stream is broken, its acknowledgements say why.
            _ = call.requests.send(request.clone());
        }
        self.unacknowledged.push_back((Instant::now(), request));
    }

    fn acknowledge(&mut self, response: v1::LoadResponse) -> Loaded {
        self.client.routers().mark_reached();
        self.unacknowledged.pop_front();
        self.in_doubt = self.in_doubt.saturating_sub(1);
        self.tries = None;
        self.loaded.batches += 1;
        self.loaded.triples += response.triples;
        self.loaded.tx = Some(TxId(response.tx));
        self.loaded
    }

    /// Drops a broken stream, then pauses before the next one or ends the load.
    async fn recover(&mut self, status: &Status) {
        let Some(Call { router, .. }) = self.call.take() else { return };
        let error = Error::of_try(status, self.client.routers().url(router));
        if error.outcome() == Outcome::Unknown {
            self.in_doubt = self.unacknowledged.len();
        }
        let tries = self.tries.get_or_insert_with(|| Tries::of_broken_stream(&self.client, router));
        let too_old = self.unacknowledged.iter().any(|(sent, _)| sent.elapsed() > RESEND_WINDOW);
        let pause = if too_old && self.in_doubt > 0 { Err(error) } else { tries.failed(error) };
        match pause {
            Ok(pause) => tokio::time::sleep(pause).await,
            Err(error) => {
                let outcome =
                    if self.in_doubt > 0 { Outcome::Unknown } else { Outcome::NotCommitted };
                (self.input, self.failure) = (None, Some(error.with_outcome(outcome)));
                self.unacknowledged.clear();
            }
        }
    }
}

impl fmt::Debug for Load<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Load").field("loaded", &self.loaded).finish_non_exhaustive()
    }
}
