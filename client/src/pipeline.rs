//! One stream to a router that carries a busy client's small calls, which makes them far cheaper.
//!
//! It opens in the background once calls come close together, and closes when they stop. A call
//! uses it only while it is open, and so never waits for it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tercet_proto::trailers;
use tercet_proto::v1::pipeline_client::PipelineClient;
use tercet_proto::v1::pipeline_request::{Call, Cancel};
use tercet_proto::v1::pipeline_response::Outcome;
use tercet_proto::v1::{PipelineRequest, PipelineResponse};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::metadata::MetadataMap;
use tonic::transport::Channel;
use tonic::{Request, Status};

use crate::retry::{jittered, timed_out};

/// Two calls within this time open the stream.
const BUSY: Duration = Duration::from_millis(50);
const IDLE: Duration = Duration::from_secs(1);
/// The pause after a stream has failed, as it does at once if the router offers none.
const REST: Duration = Duration::from_secs(1);

/// Further calls go alone, so that calls that wait for a shard never hold up the others.
const MAX_WAITING: usize = 512;

type Answer = Result<Outcome, Status>;

#[derive(Clone, Default)]
pub(crate) struct Pipeline(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// A task is opening the stream, or reading it.
    is_driven: bool,
    /// Present while the stream is open.
    requests: Option<mpsc::UnboundedSender<PipelineRequest>>,
    waiting: HashMap<u64, oneshot::Sender<Answer>>,
    next_id: u64,
    last_call: Option<Instant>,
    rest_until: Option<Instant>,
}

impl Pipeline {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A place for one call, if the stream is open. `metadata` is that of the call.
    pub fn ticket(
        &self,
        channel: &Channel,
        metadata: &MetadataMap,
        deadline: Option<Instant>,
    ) -> Option<Ticket> {
        let mut state = self.lock();
        if let Some(requests) = state.requests.clone().filter(|_| state.waiting.len() < MAX_WAITING)
        {
            let ((sender, answer), id) = (oneshot::channel(), state.next_id);
            state.next_id += 1;
            state.waiting.insert(id, sender);
            return Some(Ticket { pipeline: self.clone(), id, requests, answer, deadline });
        }
        let now = Instant::now();
        let is_busy = state.last_call.replace(now).is_some_and(|last| now - last < BUSY);
        if is_busy && !state.is_driven && state.rest_until.is_none_or(|until| until <= now) {
            state.is_driven = true;
            drop(state);
            let mut metadata = metadata.clone();
            metadata.remove("grpc-timeout");
            let driver = Driver { pipeline: self.clone(), failure: None };
            tokio::spawn(driver.run(channel.clone(), metadata));
        }
        None
    }
}

/// Reads the stream. However it ends, the calls that wait are told.
struct Driver {
    pipeline: Pipeline,
    failure: Option<Status>,
}

fn ended() -> Status {
    Status::unavailable("the router ended the pipeline")
}

impl Driver {
    async fn run(mut self, channel: Channel, metadata: MetadataMap) {
        let outcome = self.read(channel, metadata).await;
        self.failure = outcome.err();
    }

    async fn read(&self, channel: Channel, metadata: MetadataMap) -> Result<(), Status> {
        let (requests, queue) = mpsc::unbounded_channel();
        let request =
            Request::from_parts(metadata, Default::default(), UnboundedReceiverStream::new(queue));
        let mut responses = PipelineClient::new(channel).open(request).await?.into_inner();
        self.pipeline.lock().requests = Some(requests);
        loop {
            let Ok(response) = timeout(IDLE, responses.message()).await else {
                let mut state = self.pipeline.lock();
                if state.waiting.is_empty() {
                    state.requests = None;
                    return Ok(());
                }
                continue;
            };
            let PipelineResponse { id, outcome } = response?.ok_or_else(ended)?;
            let answer = match outcome {
                Some(Outcome::Failure(failure)) => Err(failure.into()),
                outcome => outcome.ok_or_else(unexpected),
            };
            // A caller that has left needs no answer.
            let caller = self.pipeline.lock().waiting.remove(&id);
            if let Some(caller) = caller {
                _ = caller.send(answer);
            }
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        let mut state = self.pipeline.lock();
        (state.is_driven, state.requests) = (false, None);
        let rest = |failure| trailers::retry_after(failure).map_or(REST, jittered);
        state.rest_until = self.failure.as_ref().map(|failure| Instant::now() + rest(failure));
        let failure = self.failure.take().unwrap_or_else(ended);
        state.waiting.drain().for_each(|(_, caller)| _ = caller.send(Err(failure.clone())));
    }
}

pub(crate) fn unexpected() -> Status {
    Status::internal("the server's response does not fit the call")
}

/// One call's place on an open stream. Dropping it cancels the call.
pub(crate) struct Ticket {
    pipeline: Pipeline,
    id: u64,
    requests: mpsc::UnboundedSender<PipelineRequest>,
    answer: oneshot::Receiver<Answer>,
    deadline: Option<Instant>,
}

impl Ticket {
    pub async fn call(mut self, call: Call) -> Answer {
        let left = self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let timeout = left.and_then(|left| left.try_into().ok());
        // If the stream is broken, the answer says why.
        _ = self.requests.send(PipelineRequest { id: self.id, timeout, call: Some(call) });
        let answer = match self.deadline {
            None => (&mut self.answer).await,
            Some(deadline) => {
                timeout_at(deadline, &mut self.answer).await.map_err(|_| timed_out())?
            }
        };
        answer.map_err(|_| ended())?
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if self.pipeline.lock().waiting.remove(&self.id).is_some() {
            let call = Some(Call::Cancel(Cancel {}));
            _ = self.requests.send(PipelineRequest { id: self.id, timeout: None, call });
        }
    }
}
