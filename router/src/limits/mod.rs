//! What a router takes on at once, and what it turns away.
//!
//! Each thing that is limited has a `budget`. The layers on the two doors, `grpc` and `http`, give
//! a request a place, and charge its bytes before they `arrive` and its `weight` before it is
//! decoded. Its `response` holds both until it ends. A request that does not fit is refused at once
//! with a pause to retry after, so nothing queues without a bound and nothing can deadlock.
//! `encode` keeps a stream that is idle from holding memory.

mod arrive;
mod budget;
mod encode;
mod grpc;
mod http;
mod response;
mod weight;

use std::sync::Arc;

use tonic::Status;
use tonic::transport::Server;

pub(crate) use self::budget::{Budget, LONG_PAUSE, Room, SHORT_PAUSE};
pub(crate) use self::encode::long_lived;
pub(crate) use self::grpc::{Messages, room_for_patterns};

const MAX_LOADS: usize = 256;
const MAX_PIPELINES: usize = 1024;
const MAX_HEALTH_CHECKS: usize = 1024;
/// A backup makes one call at a time, and a restore three.
const MAX_BACKUP_CALLS: usize = 16;
/// For batches of loads that have been read, and wait for the memory to be decoded.
const WAITING_BATCH_BYTES: usize = 128 << 20;
/// What a caller can send on a stream before the router reads it, and so before it is charged.
const STREAM_WINDOW: u32 = 1 << 20;
/// The same for a whole connection is the memory for requests, within these bounds. It is many
/// streams' worth, so that loads which are pushed back do not hold up the calls beside them.
const MIN_CONNECTION_WINDOW: usize = 32 << 20;
const MAX_CONNECTION_WINDOW: usize = 1 << 30;
/// Data that was in flight for a refused call counts as its sender's error. The default, 1,024 in
/// a connection's life, would soon cut off a client that is only being refused.
const MAX_STREAM_ERRORS: usize = 1 << 16;
/// An answer is also held as it came from the shards, and as its next part.
const ANSWER_COPIES: usize = 3;

/// How much a router takes on at once.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Limits {
    /// Requests under way over gRPC and HTTP, with each call on a pipeline as one.
    pub requests: usize,
    /// Open watches.
    pub watchers: usize,
    /// Memory for requests that are arriving, waiting or running.
    pub request_bytes: usize,
    /// Memory for answers that wait for their readers.
    pub answer_bytes: usize,
}

impl Limits {
    /// The limits of a router that is given none.
    pub const DEFAULT: Self =
        Self { requests: 4096, watchers: 4096, request_bytes: 256 << 20, answer_bytes: 1 << 30 };
}

/// A router's budgets.
pub(crate) struct Limiter {
    limits: Limits,
    requests: Budget,
    watchers: Budget,
    loads: Budget,
    pipelines: Budget,
    health_checks: Budget,
    backups: Budget,
    waiting_batches: Budget,
    request_memory: Budget,
    answer_memory: Budget,
}

impl Limiter {
    pub fn new(limits: Limits) -> Arc<Self> {
        let Limits { requests, watchers, request_bytes, answer_bytes } = limits;
        Arc::new(Self {
            limits,
            requests: Budget::of_places(
                requests,
                "concurrent requests (--max-requests)",
                SHORT_PAUSE,
            ),
            watchers: Budget::of_places(watchers, "watchers (--max-watchers)", LONG_PAUSE),
            loads: Budget::of_places(MAX_LOADS, "loads", LONG_PAUSE),
            pipelines: Budget::of_places(MAX_PIPELINES, "pipelines", LONG_PAUSE),
            health_checks: Budget::of_places(MAX_HEALTH_CHECKS, "health checks", SHORT_PAUSE),
            backups: Budget::of_places(MAX_BACKUP_CALLS, "backup and restore calls", LONG_PAUSE),
            waiting_batches: Budget::of_bytes(WAITING_BATCH_BYTES, "batches that wait for memory"),
            request_memory: Budget::of_bytes(request_bytes, "requests (--request-memory-mb)"),
            answer_memory: Budget::of_bytes(answer_bytes, "unread answers (--answer-memory-mb)"),
        })
    }

    /// Bounds what HTTP/2 holds for a connection, beneath the layers.
    pub fn tune(&self, server: Server) -> Server {
        // Above every budget together, so that a caller is refused by name and not left to queue.
        let places = self.limits.requests.saturating_add(self.limits.watchers);
        let streams = places.saturating_add(MAX_LOADS + MAX_PIPELINES + 2 * MAX_HEALTH_CHECKS);
        let window = self.limits.request_bytes.clamp(MIN_CONNECTION_WINDOW, MAX_CONNECTION_WINDOW);
        server
            .initial_connection_window_size(window as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            .max_concurrent_streams(u32::try_from(streams).ok())
            .http2_max_local_error_reset_streams(Some(MAX_STREAM_ERRORS))
    }

    /// A place and memory for one call on a pipeline.
    pub fn room_for_call(&self, weight: usize) -> Result<[Room; 2], Status> {
        Ok([self.requests.take(1)?, self.request_memory.take(weight)?])
    }

    /// Memory for an answer of this many bytes on the wire, until it is sent.
    pub fn room_for_answer(&self, bytes: usize) -> Result<Room, Status> {
        self.answer_memory.take(bytes * ANSWER_COPIES)
    }
}

/// The refusal of a request that no retry can help.
fn too_large(limit: usize) -> Status {
    let limit = match limit >> 20 {
        0 => format!("{} KiB", limit >> 10),
        mebibytes => format!("{mebibytes} MiB"),
    };
    Status::invalid_argument(format!("the request is larger than the limit of {limit}"))
}
