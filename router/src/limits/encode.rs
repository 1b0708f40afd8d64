//! The body of a stream that may stay open for long.
//!
//! tonic encodes all of a stream's messages into one buffer, and keeps that at the size of the
//! largest until the stream ends. Here each frame has memory of its own, which goes once it is sent.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use futures::{StreamExt, stream};
use http::HeaderMap;
use http_body::Frame;
use prost::Message;
use tercet_proto::stream::Responses;
use tonic::{Response, Status};

use super::grpc::Handover;

/// Messages that are ready share a frame until it is this long.
const FRAME_BYTES: usize = 32 << 10;

/// A response that gives tonic nothing to encode. The gRPC door's layer puts the real body in.
pub(crate) fn long_lived<T: Message + 'static>(messages: Responses<T>) -> Response<Responses<T>> {
    let mut response = Response::new(stream::empty().boxed());
    response.extensions_mut().insert(Handover::new(Body::new(Encoded::Open(messages))));
    response
}

enum Encoded<T> {
    Open(Responses<T>),
    /// Only the trailers are left.
    Ending(Status),
    Ended,
}

/// The frame that ends a call with `status`.
pub(super) fn trailers(status: &Status) -> Result<Frame<Bytes>, Status> {
    let mut trailers = HeaderMap::new();
    status.add_header(&mut trailers).map(|()| Frame::trailers(trailers))
}

fn append(frame: &mut Vec<u8>, message: &impl Message) -> Result<(), Status> {
    let too_long = || Status::internal("a message of the answer is too long for gRPC");
    let length = u32::try_from(message.encoded_len()).map_err(|_| too_long())?;
    let [a, b, c, d] = length.to_be_bytes();
    frame.reserve(5 + length as usize);
    frame.extend([0, a, b, c, d]);
    message.encode(frame).map_err(|_| too_long())
}

impl<T: Message> http_body::Body for Encoded<T> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let (this, mut frame) = (self.get_mut(), Vec::new());
        while frame.len() < FRAME_BYTES
            && let Self::Open(messages) = this
            && let Poll::Ready(next) = messages.poll_next_unpin(context)
        {
            let next = next.unwrap_or_else(|| Err(Status::ok("")));
            if let Err(status) = next.and_then(|message| append(&mut frame, &message)) {
                *this = Self::Ending(status);
            }
        }
        match this {
            _ if !frame.is_empty() => Poll::Ready(Some(Ok(Frame::data(frame.into())))),
            Self::Open(_) => Poll::Pending,
            Self::Ending(status) => {
                let last = trailers(status);
                *this = Self::Ended;
                Poll::Ready(Some(last))
            }
            Self::Ended => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Ended)
    }
}
