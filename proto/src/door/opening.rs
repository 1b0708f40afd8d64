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
use super::{Door, MAX_CONNECTIONS, Peer};
use crate::observe;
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
    /// Only a router's ports are given their number of places.
    is_routers: bool,
    places: Arc<Semaphore>,
    write_timeout: Duration,
    timeout: Duration,
    warnings: Throttle,
}

impl Lobby {
    pub fn new(door: Door, protocol: Protocol) -> Self {
        let Door { listener, tls, max_connections: given, timeout, write_timeout } = door;
        let max_connections = given.unwrap_or(MAX_CONNECTIONS);
        let name: &[u8] = if protocol == Protocol::Grpc { tls::HTTP2 } else { b"http/1.1" };
        let terms = Terms {
            protocol,
            members_only: tls.as_ref().is_some_and(ServerTls::is_for_members),
            tls: tls.map(|tls| tls.acceptor(name)),
            max_connections,
            is_routers: given.is_some(),
            write_timeout,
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
        match refusal.map_or_else(|| place().map_err(|_| self.full()), Err) {
            Ok(place) => {
                let peer = Peer { address, is_tls: self.tls.is_some() };
                let connection = Connection::new(socket, peer, place);
                Some(match self.protocol {
                    Protocol::Grpc => connection.expecting_preface(self.timeout),
                    Protocol::Http => connection.with_write_timeout(self.write_timeout),
                })
            }
            Err(refusal) => {
                self.warn(address, &refusal);
                refusal.answer(socket).await;
                None
            }
        }
    }

    /// Counts a connection that found no place, and gives its refusal.
    fn full(&self) -> Refusal {
        observe::count_refused_connection(match self.protocol {
            Protocol::Http => observe::Door::Http,
            Protocol::Grpc if self.is_routers => observe::Door::Grpc,
            Protocol::Grpc => observe::Door::Member,
        });
        let flag = if self.is_routers { " (--max-connections)" } else { "" };
        Refusal::Full(self.max_connections, flag)
    }

    fn warn(&self, address: SocketAddr, cause: &dyn std::fmt::Display) {
        if self.warnings.allows() {
            tracing::warn!("turned away a connection from {address}: {cause}");
        }
    }
}
