//! Reads a request's body into memory that has been charged, from a sender that must keep sending.

use std::time::Duration;

use axum::body::{Body, BodyDataStream};
use bytes::Bytes;
use futures::StreamExt;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use super::Room;

/// The longest silence in the middle of a request, and the head start that its pace is given.
const PATIENCE: Duration = Duration::from_secs(10);
const MIN_BYTES_A_SECOND: usize = 64 << 10;

pub(super) struct Arrival {
    chunks: BodyDataStream,
    /// What has come and has not been read.
    chunk: Bytes,
}

fn stalled() -> Status {
    Status::deadline_exceeded(format!(
        "the request stopped arriving: the limit is a pause of {PATIENCE:?}, or less than {} KiB a second",
        MIN_BYTES_A_SECOND >> 10
    ))
}

impl Arrival {
    pub fn new(body: Body) -> Self {
        Self { chunks: body.into_data_stream(), chunk: Bytes::new() }
    }

    /// Waits, however long it takes, for one more byte or for the end.
    pub async fn has_more(&mut self) -> Result<bool, Status> {
        while self.chunk.is_empty() {
            let Some(chunk) = self.chunks.next().await else { return Ok(false) };
            self.chunk = chunk
                .map_err(|error| Status::cancelled(format!("the request broke off: {error}")))?;
        }
        Ok(true)
    }

    /// Reads `most` bytes, or fewer if the body ends. `room` grows to cover them.
    pub async fn read(
        &mut self,
        most: usize,
        mut room: Option<&mut Room>,
    ) -> Result<Bytes, Status> {
        if self.chunk.len() >= most {
            room.map_or(Ok(()), |room| room.grow_to(most))?;
            return Ok(self.chunk.split_to(most));
        }
        let start = Instant::now();
        let mut all = Vec::with_capacity(room.as_deref().map_or(0, Room::held).min(most));
        while all.len() < most {
            let earned = Duration::from_secs((all.len() / MIN_BYTES_A_SECOND) as u64);
            let due = (start + earned).min(Instant::now()) + PATIENCE;
            if !timeout_at(due, self.has_more()).await.map_err(|_| stalled())?? {
                break;
            }
            let piece = self.chunk.split_to(self.chunk.len().min(most - all.len()));
            room.as_deref_mut().map_or(Ok(()), |room| room.grow_to(all.len() + piece.len()))?;
            all.extend_from_slice(&piece);
        }
        Ok(all.into())
    }

    /// Throws the rest away, for a while. Closing a socket that has unread data resets it, and the
    /// sender would lose its refusal.
    pub async fn discard(self) {
        _ = tokio::time::timeout(
            PATIENCE,
            self.chunks.take_while(|chunk| std::future::ready(chunk.is_ok())).count(),
        )
        .await;
    }
}
