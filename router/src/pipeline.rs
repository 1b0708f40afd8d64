//! Serves a pipeline: many small calls on one stream, each in a task of its own.

use std::collections::HashMap;

use futures::{StreamExt, stream};
use prost::Message;
use tercet_proto::auth::Role;
use tercet_proto::stream::Responses;
use tercet_proto::v1::pipeline_request::Call;
use tercet_proto::v1::pipeline_response::{Outcome, TooLarge};
use tercet_proto::v1::{PipelineRequest, PipelineResponse, QueryRequest, QueryResponse, Triples};
use tokio::task::{AbortHandle, JoinSet};
use tonic::Status;

use crate::commit::not_committed;
use crate::deadline::Deadline;
use crate::grpc::{Api, shutting_down};
use crate::limits::{Messages, Room};
use crate::query::{self, RESPONSE_BYTES};
use crate::summary::Summary;

const MAX_CALLS: usize = 1024;
/// A larger answer is worth a call of its own, which streams.
const MAX_TRIPLES: u64 = 100;

struct Pipeline {
    api: Api,
    role: Role,
    requests: Responses<(PipelineRequest, usize)>,
    /// How the stream will end. Once this is known, no more calls begin.
    ending: Option<Result<(), Status>>,
    /// Each answer is charged until it is sent.
    running: JoinSet<(PipelineResponse, Option<Room>)>,
    by_id: HashMap<u64, AbortHandle>,
}

/// Requests are read only while responses are, so a caller that does not listen is pushed back.
pub(crate) fn serve(api: Api, role: Role, requests: Messages) -> Responses<PipelineResponse> {
    let (requests, (running, by_id)) = (requests.into_calls(), Default::default());
    let pipeline = Box::new(Pipeline { api, role, requests, ending: None, running, by_id });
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
                    Ok((response, _room)) => {
                        self.by_id.remove(&response.id);
                        return Ok(Some(response));
                    }
                    Err(error) if error.is_cancelled() => {}
                    Err(error) => return Err(Status::internal(error.to_string())),
                },
                () = self.api.shutdown.cancelled(), if is_open => {
                    self.ending = Some(Err(shutting_down()));
                }
                request = self.requests.next(), if is_open && self.running.len() < MAX_CALLS => {
                    match request {
                        Some(Ok((request, weight))) => self.begin(request, weight),
                        Some(Err(status)) => self.ending = Some(Err(status)),
                        None => self.ending = Some(Ok(())),
                    }
                }
                else => return self.ending.take().unwrap_or(Ok(())).map(|()| None).map_err(not_committed),
            }
        }
    }

    fn begin(&mut self, PipelineRequest { id, timeout, call }: PipelineRequest, weight: usize) {
        if let Some(Call::Cancel(_)) = call {
            self.by_id.remove(&id).inspect(AbortHandle::abort);
            return;
        }
        // A negative timeout has passed.
        let deadline = Deadline::after(timeout.map(|time| time.try_into().unwrap_or_default()));
        let (api, role) = (self.api.clone(), self.role);
        let measured = crate::measure::pipelined(id, call.as_ref());
        // A refused call is dropped here, so that it holds no memory while its task waits to run.
        let admitted = api.limiter.room_for_call(weight).map(|rooms| (call, rooms));
        let task = self.running.spawn(measured.trace().scope(async move {
            let answer = async {
                let (call, _rooms) = admitted?;
                answer(&api, role, call, deadline).await
            };
            let answer = answer.await;
            measured.end(answer.as_ref().err());
            let (outcome, room) =
                answer.unwrap_or_else(|status| (Outcome::Failure(status.into()), None));
            (PipelineResponse { id, outcome: Some(outcome) }, room)
        }));
        self.by_id.insert(id, task);
    }
}

/// Boxed within, because spawning a task copies its future several times.
async fn answer(
    api: &Api,
    role: Role,
    call: Option<Call>,
    deadline: Deadline,
) -> Result<(Outcome, Option<Room>), Status> {
    match call {
        Some(Call::Transact(request)) => {
            role.require(Role::Write)?;
            Ok((Outcome::Transact(Box::pin(api.write(*request, deadline)).await?), None))
        }
        Some(Call::Query(request)) => {
            let outcome = Box::pin(small_query(api, *request, deadline)).await?;
            let room = api.limiter.room_for_answer(outcome.encoded_len())?;
            Ok((outcome, Some(room)))
        }
        _ => Err(not_committed(Status::unimplemented("this router knows no such call"))),
    }
}

async fn small_query(
    api: &Api,
    mut request: QueryRequest,
    deadline: Deadline,
) -> Result<Outcome, Status> {
    // As it was asked, without the limit that is added here.
    request.describe();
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
