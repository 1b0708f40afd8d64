//! A response's body, which holds its request's room until it ends.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::HeaderMap;
use http_body::{Frame, SizeHint};

use super::budget::SMALL;
use super::{ANSWER_COPIES, Room};

/// How a gRPC response is charged for what waits for its reader.
pub(super) enum Answer {
    /// It is small, or is charged elsewhere.
    Free,
    /// It keeps room for its largest message, so a read that is under way seldom needs more.
    Read(Room),
    /// It gives its room back whenever it has nothing to send.
    Watch(Room),
}

struct Holding {
    body: Body,
    answer: Answer,
    _rooms: [Room; 2],
}

pub(super) fn holding(response: Response, rooms: [Room; 2], answer: Answer) -> Response {
    response.map(|body| Body::new(Holding { body, answer, _rooms: rooms }))
}

impl http_body::Body for Holding {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(context);
        let bytes = match &polled {
            Poll::Ready(Some(Ok(frame))) => frame.data_ref().map_or(0, Bytes::len),
            _ => 0,
        };
        match &mut self.answer {
            Answer::Read(room) | Answer::Watch(room) if bytes * ANSWER_COPIES > SMALL => {
                if let Err(status) = room.grow_to(bytes * ANSWER_COPIES) {
                    // A frame holds whole messages, so the stream can end cleanly in its place.
                    self.body = Body::empty();
                    let mut trailers = HeaderMap::new();
                    let ended =
                        status.add_header(&mut trailers).map(|()| Frame::trailers(trailers));
                    return Poll::Ready(Some(ended.map_err(axum::Error::new)));
                }
            }
            Answer::Watch(room) => room.shrink_to(0),
            _ => {}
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
