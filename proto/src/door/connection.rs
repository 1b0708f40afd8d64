//! A connection that has been admitted.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Sleep, sleep};
use tonic::transport::server::Connected;

use super::Peer;

/// The length of the fixed text with which an HTTP/2 client starts.
const PREFACE_BYTES: usize = 24;

/// A TCP stream, or a TLS stream over one.
pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}

/// A stream that holds one of its door's places until it is dropped.
pub struct Connection {
    socket: Box<dyn Socket>,
    peer: Peer,
    /// The bytes of the preface still to come, and their deadline. A gRPC server starts its pings
    /// only after them, so nothing else would end a peer that stops short.
    preface: Option<(usize, Pin<Box<Sleep>>)>,
    /// How long a write may make no progress. HTTP/1.1 has no pings to find a reader that is gone,
    /// and its server does not look at an answer, or at its time limit, while it cannot write.
    write_timeout: Option<Duration>,
    /// When the write that is stuck now fails.
    stuck: Option<Pin<Box<Sleep>>>,
    _place: OwnedSemaphorePermit,
}

impl Connection {
    pub(super) fn new(socket: Box<dyn Socket>, peer: Peer, place: OwnedSemaphorePermit) -> Self {
        Self { socket, peer, preface: None, write_timeout: None, stuck: None, _place: place }
    }

    pub(super) fn expecting_preface(self, timeout: Duration) -> Self {
        Self { preface: Some((PREFACE_BYTES, Box::pin(sleep(timeout)))), ..self }
    }

    pub(super) fn with_write_timeout(self, timeout: Duration) -> Self {
        Self { write_timeout: Some(timeout), ..self }
    }

    /// Takes a step in writing, which fails once it has been stuck for too long.
    fn write<T>(
        &mut self,
        cx: &mut Context<'_>,
        step: impl FnOnce(Pin<&mut dyn Socket>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let polled = step(Pin::new(&mut *self.socket), cx);
        let Some(timeout) = self.write_timeout.filter(|_| polled.is_pending()) else {
            self.stuck = None;
            return polled;
        };
        ready!(self.stuck.get_or_insert_with(|| Box::pin(sleep(timeout))).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    pub(super) fn peer(&self) -> Peer {
        self.peer
    }
}

impl Connected for Connection {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, before) = (self.get_mut(), buffer.filled().len());
        let read = Pin::new(&mut this.socket).poll_read(cx, buffer);
        if let Some((missing, deadline)) = &mut this.preface {
            *missing = missing.saturating_sub(buffer.filled().len() - before);
            if *missing == 0 {
                this.preface = None;
            } else if read.is_pending() {
                ready!(deadline.as_mut().poll(cx));
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
        }
        read
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write(cx, |socket, cx| socket.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.write(cx, |socket, cx| socket.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write(cx, |socket, cx| socket.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write(cx, |socket, cx| socket.poll_shutdown(cx))
    }
}
