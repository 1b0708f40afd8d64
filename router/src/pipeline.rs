//! Serves a pipeline: many small calls on one stream, each in a task of its own.

use std::collections::HashMap;

use futures::{StreamExt, stream};
use prost::Message;
use tercet_proto::MAX_PIPELINED_BYTES;
use tercet_proto::stream::Responses;
use tercet_proto::v1::pipeline_request::Call;
use tercet_proto::v1::pipeline_response::{Outcome, TooLarge};
use tercet_proto::v1::{PipelineRequest, PipelineResponse, QueryRequest, QueryResponse, Triples};
use tokio::task::{AbortHandle, JoinSet};
use tonic::{Code, Status, Streaming};

use crate::commit::not_committed;
use crate::deadline::Deadline;
use crate::grpc::{Api, shutting_down};
use crate::query::{self, RESPONSE_BYTES};

const MAX_CALLS: usize = 1024;
/// A larger answer is worth a call of its own, which streams.
const MAX_TRIPLES: u64 = 100;

struct Pipeline {
    api: Api,
    requests: Streaming<PipelineRequest>,
    /// How the stream will end. Once this is known, no more calls begin.
    ending: Option<Result<(), Status>>,
    running: JoinSet<PipelineResponse>,
    by_id: HashMap<u64, AbortHandle>,
}

/// Requests are read only while responses are, so a caller that does not listen is pushed back.
pub(crate) fn serve(api: Api, requests: Streaming<PipelineRequest>) -> Responses<PipelineResponse> {
    let (running, by_id) = Default::default();
    let pipeline = Box::new(Pipeline { api, requests, ending: None, running, by_id });
    let responses = stream::try_unfold(pipeline, async |mut pipeline| {
        Ok(pipeline.next().await?.map(|response| (response, pipeline)))
    });
    responses.boxed()
}

impl Pipeline {
    async fn next(&mut self) -> Result<Option<PipelineResponse>, Status> {
        loop {
            let is_open = self.ending.is_none();
            tokio::select! {
                biased;
                Some(ended) = self.running.join_next() => match ended {
                    Ok(response) => {
                        self.by_id.remove(&response.id);
                        return Ok(Some(response));
                    }
                    Err(error) if error.is_cancelled() => {}
                    Err(error) => return Err(Status::internal(error.to_string())),
                },
                () = self.api.shutdown.cancelled(), if is_open => {
                    self.ending = Some(Err(shutting_down()));
                }
                request = self.requests.message(), if is_open && self.running.len() < MAX_CALLS => {
                    match request {
                        Ok(Some(request)) => self.begin(request),
                        Ok(None) => self.ending = Some(Ok(())),
                        Err(status) => self.ending = Some(Err(oversized(status))),
                    }
                }
                else => return self.ending.take().unwrap_or(Ok(())).map(|()| None).map_err(not_committed),
            }
        }
    }

    fn begin(&mut self, PipelineRequest { id, timeout, call }: PipelineRequest) {
        if let Some(Call::Cancel(_)) = call {
            self.by_id.remove(&id).inspect(AbortHandle::abort);
            return;
        }
        // A negative timeout has passed.
        let deadline = Deadline::after(timeout.map(|time| time.try_into().unwrap_or_default()));
        let api = self.api.clone();
        // Boxed within, because spawning a task copies its future several times.
        let task = self.running.spawn(async move {
            let outcome = match call {
                Some(Call::Transact(request)) => {
                    Box::pin(api.write(request, deadline)).await.map(Outcome::Transact)
                }
                Some(Call::Query(request)) => Box::pin(small_query(&api, request, deadline)).await,
                _ => Err(not_committed(Status::unimplemented("this router knows no such call"))),
            };
            let outcome = outcome.unwrap_or_else(|status| Outcome::Failure(status.into()));
            PipelineResponse { id, outcome: Some(outcome) }
        });
        self.by_id.insert(id, task);
    }
}

fn oversized(status: Status) -> Status {
    if status.code() != Code::OutOfRange {
        return status;
    }
    let limit = MAX_PIPELINED_BYTES >> 10;
    Status::invalid_argument(format!("a request is larger than a pipeline's limit of {limit} KiB"))
}

async fn small_query(
    api: &Api,
    mut request: QueryRequest,
    deadline: Deadline,
) -> Result<Outcome, Status> {
    let is_cut = !request.count && request.limit.is_none_or(|limit| limit > MAX_TRIPLES);
    if is_cut {
        request.limit = Some(MAX_TRIPLES);
    }
    let mut responses = api.read_from(request, deadline, query::query).await?;
    let mut whole = QueryResponse::default();
    while let Some(mut next) = responses.next().await.transpose()? {
        let triples = match (whole.triples, next.triples.take()) {
            (Some(earlier), Some(later)) => Some(join(earlier, later)),
            (earlier, later) => earlier.or(later),
        };
        // The last response has the closing fields.
        whole = QueryResponse { triples, ..next };
        if (is_cut && !whole.cursor.is_empty()) || whole.encoded_len() > RESPONSE_BYTES {
            return Ok(Outcome::TooLarge(TooLarge {}));
        }
    }
    Ok(Outcome::Query(whole))
}

fn join(mut all: Triples, later: Triples) -> Triples {
    all.plain.extend(later.plain);
    if let Some(later) = later.packed {
        let packed = all.packed.get_or_insert_default();
        let terms = packed.lengths.len() as u32;
        packed.text += &later.text;
        packed.lengths.extend(later.lengths);
        packed.indexes.extend(later.indexes.iter().map(|index| index + terms));
    }
    all
}
