//! Connections between their arrival and their admission.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::connection::{Connection, Socket};
use super::refusal::Refusal;
use super::{Door, Peer};
use crate::throttle::Throttle;
use crate::tls::{self, ServerTls};

/// The first byte of a TLS handshake, with which no HTTP request starts.
const HANDSHAKE: u8 = 0x16;
/// An accept fails for want of file descriptors, and would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Grpc,
    Http,
}

/// Accepts connections, and hands on those that open properly.
pub(super) struct Lobby {
    listener: TcpListener,
    terms: Arc<Terms>,
    opening: JoinSet<Option<Connection>>,
    /// Oldest first. Some may have finished.
    arrivals: VecDeque<AbortHandle>,
}

/// What a connection must do to be served.
struct Terms {
    protocol: Protocol,
    tls: Option<TlsAcceptor>,
    members_only: bool,
    max_connections: usize,
    places: Arc<Semaphore>,
    timeout: Duration,
    warnings: Throttle,
}

impl Lobby {
    pub fn new(Door { listener, tls, max_connections, timeout }: Door, protocol: Protocol) -> Self {
        let name: &[u8] = if protocol == Protocol::Grpc { tls::HTTP2 } else { b"http/1.1" };
        let terms = Terms {
            protocol,
            members_only: tls.as_ref().is_some_and(ServerTls::is_for_members),
            tls: tls.map(|tls| tls.acceptor(name)),
            max_connections,
            places: Arc::new(Semaphore::new(max_connections.min(Semaphore::MAX_PERMITS))),
            timeout,
            warnings: Throttle::default(),
        };
        Self { listener, terms: terms.into(), opening: JoinSet::new(), arrivals: VecDeque::new() }
    }

    /// The next connection to serve. Dropping the future loses none.
    pub async fn next(&mut self) -> Connection {
        loop {
            tokio::select! {
                biased;
                Some(opened) = self.opening.join_next() => {
                    if let Ok(Some(connection)) = opened {
                        return connection;
                    }
                }
                accepted = self.listener.accept() => match accepted {
                    Ok((stream, address)) => self.greet(stream, address),
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        if self.terms.warnings.allows() {
                            tracing::warn!("cannot accept a connection: {error}");
                        }
                        sleep(ACCEPT_PAUSE).await;
                    }
                },
            }
        }
    }

    fn greet(&mut self, stream: TcpStream, address: SocketAddr) {
        while self.arrivals.front().is_some_and(AbortHandle::is_finished) {
            self.arrivals.pop_front();
        }
        // The oldest makes way. If the newest did, silent connections could shut everyone out.
        if self.opening.len() >= self.terms.max_connections
            && let Some(oldest) = self.arrivals.pop_front()
        {
            oldest.abort();
        }
        let terms = self.terms.clone();
        self.arrivals.push_back(self.opening.spawn(async move {
            timeout(terms.timeout, terms.admit(stream, address)).await.ok().flatten()
        }));
    }
}

impl Terms {
    async fn admit(&self, stream: TcpStream, address: SocketAddr) -> Option<Connection> {
        stream.set_nodelay(true).ok()?;
        let mut first = [0];
        // A peer that leaves without a word is a port check, and not worth a warning.
        stream.peek(&mut first).await.ok().filter(|&bytes| bytes > 0)?;
        let (socket, refusal): (Box<dyn Socket>, _) = match &self.tls {
            None => (Box::new(stream), None),
            Some(_) if first != [HANDSHAKE] => {
                let refusal =
                    if self.members_only { Refusal::Stranger } else { Refusal::Plaintext };
                (Box::new(stream), Some(refusal))
            }
            Some(acceptor) => {
                let stream = acceptor.accept(stream).await;
                let cause =
                    |error: io::Error| tls::failure(&error).unwrap_or_else(|| error.to_string());
                let stream = stream.map_err(|error| self.warn(address, &cause(error))).ok()?;
                let chain = stream.get_ref().1.peer_certificates();
                let is_stranger = self.members_only && !chain.is_some_and(tls::names_a_member);
                (Box::new(stream), is_stranger.then_some(Refusal::Stranger))
            }
        };
        let place = || self.places.clone().try_acquire_owned();
        let full = Refusal::Full(self.max_connections);
        match refusal.map_or_else(|| place().map_err(|_| full), Err) {
            Ok(place) => {
                let peer = Peer { address, is_tls: self.tls.is_some() };
                let preface = (self.protocol == Protocol::Grpc).then_some(self.timeout);
                Some(Connection::new(socket, peer, place, preface))
            }
            Err(refusal) => {
                self.warn(address, &refusal);
                refusal.answer(socket).await;
                None
            }
        }
    }

    fn warn(&self, address: SocketAddr, cause: &dyn std::fmt::Display) {
        if self.warnings.allows() {
            tracing::warn!("turned away a connection from {address}: {cause}");
        }
    }
}
