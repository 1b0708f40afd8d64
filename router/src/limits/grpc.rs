//! The limits on the gRPC door. It reads each message itself, since tonic charges for nothing.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use bytes::Bytes;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use prost::Message;
use tercet_proto::stream::Responses;
use tercet_proto::v1::{LoadRequest, PipelineRequest, QueryManyRequest};
use tercet_proto::{MAX_MESSAGE_BYTES, MAX_PIPELINED_BYTES, MAX_REQUEST_BYTES};
use tokio::time::Instant;
use tonic::Status;

use super::arrive::Arrival;
use super::response::{Answer, holding};
use super::weight::{Shape, shapes};
use super::{Budget, Limiter, Room, too_large};
use crate::commit::not_committed;

const LOAD: &str = "/tercet.v1.Tercet/Load";
const PIPELINE: &str = "/tercet.v1.Pipeline/Open";
const QUERY_MANY: &str = "/tercet.v1.Tercet/QueryMany";
/// What a router keeps for one pattern on one shard while it reads it.
const TASK_BYTES: usize = 512;
/// Anyone may ask after health, with nothing but a service's name.
const MAX_HEALTH_BYTES: usize = 1 << 10;
/// How long a load's next batch waits for memory.
const LOAD_PATIENCE: Duration = Duration::from_secs(60);

static SHAPES: LazyLock<HashMap<String, Shape>> = LazyLock::new(shapes);

/// How a method's request is read.
enum Reading {
    /// Here, as one message of at most this many bytes.
    Whole(usize),
    /// Likewise, but charged only by its length. The limit on weight could refuse a piece of a
    /// sound backup.
    Backup,
    /// By its handler, as [`Messages`].
    Streamed,
    /// By tonic, under the limit that its service sets.
    Untouched,
}

impl Limiter {
    pub fn guard_grpc(self: &Arc<Self>, routes: axum::Router) -> axum::Router {
        let guard = async |State(limiter): State<Arc<Self>>, request: Request, next: Next| {
            let response = limiter.serve_grpc(request, next).await;
            response.unwrap_or_else(|status| not_committed(status).into_http())
        };
        routes.layer(from_fn_with_state(self.clone(), guard))
    }

    /// The budget that has a method's places, and how its two directions are charged.
    fn terms_of(&self, path: &str) -> (&Budget, Reading, Answer) {
        let (whole, health) = (Reading::Whole(MAX_REQUEST_BYTES), Reading::Whole(MAX_HEALTH_BYTES));
        match path {
            // A write's answer is never refused, since the write has happened.
            "/tercet.v1.Tercet/Transact" => (&self.requests, whole, Answer::Free),
            "/tercet.v1.Tercet/Watch" => {
                (&self.watchers, whole, Answer::Watch(self.answer_memory.clone(), Weak::new()))
            }
            LOAD => (&self.loads, Reading::Streamed, Answer::Free),
            PIPELINE => (&self.pipelines, Reading::Streamed, Answer::Free),
            _ if path.starts_with("/grpc.health.") => (&self.health_checks, health, Answer::Free),
            _ if !SHAPES.contains_key(path) => (&self.requests, Reading::Untouched, Answer::Free),
            _ if path.starts_with("/tercet.v1.Backup/") => {
                (&self.backups, Reading::Backup, Answer::Free)
            }
            _ => (&self.requests, whole, Answer::Read(self.answer_memory.empty())),
        }
    }

    async fn serve_grpc(&self, request: Request, next: Next) -> Result<Response, Status> {
        let (mut head, body) = request.into_parts();
        let (places, reading, answer) = self.terms_of(head.uri.path());
        let (place, mut room) = (places.take(1)?, self.request_memory.empty());
        let body = match reading {
            Reading::Untouched => body,
            Reading::Streamed => {
                head.extensions.insert(Handover::new(Messages {
                    arrival: Arrival::new(body),
                    memory: self.request_memory.clone(),
                    waiting: self.waiting_batches.clone(),
                }));
                Body::empty()
            }
            Reading::Backup => {
                read_whole(Arrival::new(body), MAX_MESSAGE_BYTES, Some(&mut room), None).await?
            }
            Reading::Whole(limit) => {
                // Health has no shape. It is not charged, so that it answers when memory is short.
                let shape = SHAPES.get(head.uri.path());
                read_whole(Arrival::new(body), limit, shape.and(Some(&mut room)), shape).await?
            }
        };
        let mut room = Some(room);
        if head.uri.path() == QUERY_MANY {
            head.extensions.insert(Handover(Arc::new(room.take().into())));
        }
        let mut response = next.run(Request::from_parts(head, body)).await;
        if let Some(body) = Handover::take(response.extensions()) {
            *response.body_mut() = body;
        }
        // An open watch keeps only its pattern's hashes.
        let room = room.filter(|_| !matches!(answer, Answer::Watch(..)));
        Ok(holding(response, (place, room), answer))
    }
}

/// A request's own room, grown to read its patterns, each of which may be asked of every shard. A
/// second room might never fit beside the first.
pub(crate) fn room_for_patterns(
    request: &tonic::Request<QueryManyRequest>,
    shards: usize,
) -> Result<Room, Status> {
    let tasks = request.get_ref().patterns.iter().map(|it| match (&it.subject, &it.predicate) {
        (Some(_), Some(_)) => 1,
        _ => shards,
    });
    let mut room: Room = Handover::take(request.extensions()).ok_or_else(unguarded)?;
    room.grow_to(room.held() + tasks.sum::<usize>() * TASK_BYTES)?;
    Ok(room)
}

fn unguarded() -> Status {
    Status::internal("the call did not pass the router's limits")
}

fn cut_short() -> Status {
    Status::invalid_argument("the request ends in the middle of a message")
}

/// Reads the five bytes before a message, and gives them with the length that they state.
async fn read_prefix(arrival: &mut Arrival, limit: usize) -> Result<(Bytes, usize), Status> {
    let prefix = arrival.read(5, None).await?;
    let length = match prefix[..] {
        [0, a, b, c, d] => u32::from_be_bytes([a, b, c, d]) as usize,
        [_, _, _, _, _] => return Err(Status::unimplemented("send messages uncompressed")),
        _ => return Err(cut_short()),
    };
    if length > limit { Err(too_large(limit)) } else { Ok((prefix, length)) }
}

async fn read_message(
    arrival: &mut Arrival,
    length: usize,
    room: Option<&mut Room>,
) -> Result<Bytes, Status> {
    Some(arrival.read(length, room).await?).filter(|it| it.len() == length).ok_or_else(cut_short)
}

async fn read_whole(
    mut arrival: Arrival,
    limit: usize,
    mut room: Option<&mut Room>,
    shape: Option<&Shape>,
) -> Result<Body, Status> {
    let (prefix, length) = read_prefix(&mut arrival, limit).await?;
    room.as_deref_mut().map_or(Ok(()), |room| room.grow_to(length))?;
    let message = read_message(&mut arrival, length, room.as_deref_mut()).await?;
    if let Some((room, shape)) = room.zip(shape) {
        room.grow_to(shape.weigh(&message)?)?;
    }
    if !arrival.read(1, None).await?.is_empty() {
        return Err(Status::invalid_argument("this method takes one message"));
    }
    Ok(Body::from_stream(stream::iter([prefix, message].map(Ok::<_, Status>))))
}

/// What passes between this layer and a handler. Extensions must be `Clone`, which it is not.
pub(super) struct Handover<T>(Arc<Mutex<Option<T>>>);

impl<T> Clone for Handover<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Send + 'static> Handover<T> {
    pub fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(Some(value))))
    }

    fn take(extensions: &http::Extensions) -> Option<T> {
        extensions.get::<Self>()?.0.lock().take()
    }
}

/// The messages of a streamed request. tonic's own stream would keep a buffer of the size of the
/// largest for as long as the call is open.
pub(crate) struct Messages {
    arrival: Arrival,
    memory: Budget,
    waiting: Budget,
}

fn decode<M: Message + Default>(message: Bytes) -> Result<M, Status> {
    M::decode(message).map_err(|error| Status::invalid_argument(error.to_string()))
}

impl Messages {
    pub fn of<T>(request: &tonic::Request<T>) -> Result<Self, Status> {
        Handover::take(request.extensions()).ok_or_else(unguarded)
    }

    /// A load's next batch, with its room. A load is pushed back before it is refused.
    pub async fn next_batch(&mut self) -> Result<Option<(LoadRequest, Room)>, Status> {
        let Self { arrival, memory, waiting } = self;
        if !arrival.has_more().await? {
            return Ok(None);
        }
        let (_, length) = read_prefix(arrival, MAX_REQUEST_BYTES).await?;
        // A batch seldom outweighs this, so it seldom waits twice.
        let mut room = memory.take_by(2 * length, Instant::now() + LOAD_PATIENCE).await?;
        let message = read_message(arrival, length, Some(&mut room)).await?;
        let weight = SHAPES[LOAD].weigh(&message)?;
        if room.grow_to(weight).is_err() {
            // Loads that kept their room could wait for each other, so the bytes are charged apart.
            let _meanwhile = waiting.take(length)?;
            room.shrink_to(0);
            room = memory.take_by(weight, Instant::now() + LOAD_PATIENCE).await?;
        }
        room.shrink_to(weight);
        Ok(Some((decode(message)?, room)))
    }

    /// A pipeline's requests, each with its weight. Each is charged as it begins, to fail alone.
    pub fn into_calls(self) -> Responses<(PipelineRequest, usize)> {
        let shape = &SHAPES[PIPELINE];
        let calls = stream::try_unfold(self.arrival, move |mut arrival| async move {
            if !arrival.has_more().await? {
                return Ok(None);
            }
            let (_, length) = read_prefix(&mut arrival, MAX_PIPELINED_BYTES).await?;
            let message = read_message(&mut arrival, length, None).await?;
            let weight = shape.weigh(&message)?;
            Ok(Some(((decode(message)?, weight), arrival)))
        });
        calls.boxed()
    }
}
