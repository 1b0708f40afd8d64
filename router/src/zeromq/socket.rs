//! A libzmq socket that a task can wait on. It listens on loopback, for the relay.

use std::io;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::time::Duration;

use tercet_proto::auth::Access;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use zmq::{DONTWAIT, Error, Message, SNDMORE};

use super::{ZeroMqSocket, doorman};

/// How long a closed socket tries to send what it has queued.
pub(super) const LINGER: Duration = Duration::from_millis(400);
/// A message's frames are kept up to one past this, which shows that there were too many.
pub(super) const MAX_FRAMES: usize = 16;
/// libzmq bounds each connection's queues in messages, not bytes, so they are short.
const QUEUED_REQUESTS: i32 = 4;
const QUEUED_REPLIES: i32 = 2;
/// Events are small and come in bursts, and a subscriber whose queue is full misses them.
const QUEUED_EVENTS: i32 = 100_000;

/// What became of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Delivery {
    Queued,
    /// The client has not read its earlier ones.
    NoRoom,
    NoClient,
}

pub(super) struct Socket {
    /// Fires once when libzmq has news for the socket. Any call on the socket may use that up.
    signal: AsyncFd<RawFd>,
    socket: zmq::Socket,
}

/// Repeats a call that a signal interrupts.
fn uninterrupted<T>(mut call: impl FnMut() -> zmq::Result<T>) -> zmq::Result<T> {
    loop {
        match call() {
            Err(Error::EINTR) => {}
            outcome => return outcome,
        }
    }
}

impl ZeroMqSocket {
    /// The size of a message that ends its connection. It is well above that of the largest
    /// request, so that most requests that are too large can be answered.
    pub(super) fn cutoff_bytes(self) -> u64 {
        if self == Self::Pub { 4 << 10 } else { 64 << 20 }
    }
}

impl Socket {
    pub fn open(context: &zmq::Context, kind: ZeroMqSocket, access: &Access) -> io::Result<Self> {
        let (pattern, queued) = match kind {
            // REP would serve one client at a time.
            ZeroMqSocket::Requests | ZeroMqSocket::Router => (zmq::ROUTER, QUEUED_REPLIES),
            ZeroMqSocket::Pull => (zmq::PULL, QUEUED_REPLIES),
            // Unlike PUB, it tells whether anyone listens.
            ZeroMqSocket::Pub => (zmq::XPUB, QUEUED_EVENTS),
        };
        let socket = context.socket(pattern)?;
        socket.set_linger(LINGER.as_millis() as i32)?;
        socket.set_maxmsgsize(kind.cutoff_bytes() as i64)?;
        socket.set_rcvhwm(QUEUED_REQUESTS)?;
        socket.set_sndhwm(queued)?;
        socket.set_backlog(1024)?;
        if pattern == zmq::ROUTER {
            // Without this, a reply that has no room is dropped unseen.
            socket.set_router_mandatory(true)?;
            // A client that names itself may come back before its old connection is seen to end.
            socket.set_router_handover(true)?;
        }
        // A domain also turns off ZMTP 1, for which libzmq would take a web page's HTTP request.
        socket.set_zap_domain(kind.least_role().name())?;
        socket.set_plain_server(access.is_on())?;
        Self::bind(socket, "tcp://127.0.0.1:*")
    }

    /// The socket on which libzmq asks whether a client may connect.
    pub fn for_doorman(context: &zmq::Context) -> io::Result<Self> {
        let socket = context.socket(zmq::REP)?;
        socket.set_linger(0)?;
        Self::bind(socket, doorman::ENDPOINT)
    }

    fn bind(socket: zmq::Socket, endpoint: &str) -> io::Result<Self> {
        uninterrupted(|| socket.bind(endpoint))?;
        let descriptor = socket.get_fd()?;
        // SAFETY: the descriptor is open until `socket` is closed, and `signal` is dropped first.
        let signal = unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?;
        Ok(Self { signal, socket })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        let endpoint = self.socket.get_last_endpoint()?.unwrap_or_default();
        endpoint.trim_start_matches("tcp://").parse().map_err(io::Error::other)
    }

    /// The next message's frames. It is safe to cancel.
    pub async fn receive(&mut self) -> io::Result<Vec<Message>> {
        loop {
            if let Some(frames) = self.wait(true).await? {
                return Ok(frames);
            }
        }
    }

    /// Takes a message if one is wanted and there. Otherwise it waits until the socket has news,
    /// which may be a message or room to send. It is safe to cancel.
    pub async fn wait(&mut self, wants_message: bool) -> io::Result<Option<Vec<Message>>> {
        // A flood must not keep the thread from other tasks.
        tokio::task::coop::consume_budget().await;
        if wants_message && let Some(frames) = self.try_receive()? {
            return Ok(Some(frames));
        }
        self.signal.readable().await?.clear_ready();
        // Asking is what makes libzmq take in its news.
        uninterrupted(|| self.socket.get_events())?;
        Ok(None)
    }

    fn try_receive(&self) -> zmq::Result<Option<Vec<Message>>> {
        let mut frames = Vec::new();
        loop {
            let frame = match uninterrupted(|| self.socket.recv_msg(DONTWAIT)) {
                // A message arrives whole, so this is never between its frames.
                Err(Error::EAGAIN) => return Ok(None),
                frame => frame?,
            };
            let is_last = !frame.get_more();
            if frames.len() <= MAX_FRAMES {
                frames.push(frame);
            }
            if is_last {
                return Ok(Some(frames));
            }
        }
    }

    /// Queues a message whole or not at all, and never waits.
    pub fn send(&mut self, envelope: &[Vec<u8>], body: &[u8]) -> io::Result<Delivery> {
        match self.try_send(envelope, body)? {
            Delivery::NoRoom => {
                // Sending takes in news only about once a millisecond, so there may be room by now.
                uninterrupted(|| self.socket.get_events())?;
                self.try_send(envelope, body)
            }
            delivery => Ok(delivery),
        }
    }

    fn try_send(&self, envelope: &[Vec<u8>], body: &[u8]) -> io::Result<Delivery> {
        let envelope = envelope.iter().map(|frame| (frame.as_slice(), SNDMORE));
        for (frame, more) in envelope.chain([(body, 0)]) {
            match uninterrupted(|| self.socket.send(frame, DONTWAIT | more)) {
                Err(Error::EAGAIN) => return Ok(Delivery::NoRoom),
                Err(Error::EHOSTUNREACH) => return Ok(Delivery::NoClient),
                outcome => outcome?,
            }
        }
        Ok(Delivery::Queued)
    }
}
