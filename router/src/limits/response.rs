//! A response's body, which holds its request's room until it ends.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tonic::Status;

use super::budget::SMALL;
use super::encode::trailers;
use super::{ANSWER_COPIES, Budget, Room};

/// How a gRPC response is charged for what waits for its reader.
pub(super) enum Answer {
    /// It is small, or is charged elsewhere.
    Free,
    /// It keeps room for its largest message, so a read that is under way seldom needs more.
    Read(Room),
    /// Its room belongs to its frames, and so is given back when the last of them has been sent.
    Watch(Budget, Weak<Mutex<Room>>),
}

struct Charged {
    bytes: Bytes,
    _room: Arc<Mutex<Room>>,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Answer {
    fn charge(&mut self, bytes: &mut Bytes) -> Result<(), Status> {
        let amount = bytes.len() * ANSWER_COPIES;
        match self {
            Self::Read(room) if amount > SMALL => room.grow_to(amount)?,
            Self::Watch(budget, shared) if amount > SMALL => {
                let room = shared.upgrade().unwrap_or_else(|| Arc::new(budget.empty().into()));
                room.lock().grow_to(amount)?;
                *shared = Arc::downgrade(&room);
                *bytes = Bytes::from_owner(Charged { bytes: std::mem::take(bytes), _room: room });
            }
            _ => {}
        }
        Ok(())
    }
}

struct Holding<R> {
    body: Body,
    answer: Answer,
    _rooms: R,
}

pub(super) fn holding<R>(response: Response, rooms: R, answer: Answer) -> Response
where
    R: Send + Unpin + 'static,
{
    response.map(|body| Body::new(Holding { body, answer, _rooms: rooms }))
}

impl<R: Unpin> http_body::Body for Holding<R> {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let mut polled = Pin::new(&mut self.body).poll_frame(context);
        if let Poll::Ready(Some(Ok(frame))) = &mut polled
            && let Some(bytes) = frame.data_mut()
            && let Err(status) = self.answer.charge(bytes)
        {
            // A frame holds whole messages, so the stream can end cleanly in its place.
            self.body = Body::empty();
            return Poll::Ready(Some(trailers(&status).map_err(axum::Error::new)));
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
