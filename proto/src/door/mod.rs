//! A listening port, with or without TLS, that no silent or slow peer can hold up.
//!
//! Each new connection is greeted in a task of its own, under a time limit, by `opening`. Only then
//! does it take one of the port's places, as a `connection`. One that is turned away is told why, in
//! its own protocol, by `refusal`.

mod connection;
mod opening;
mod refusal;

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::SetOnce;
use tower::ServiceExt;

pub use self::connection::Connection;
pub(crate) use self::connection::Socket;
use self::opening::{Lobby, Protocol};
use crate::tls::ServerTls;

/// The most connections that a port serves at once, unless it is given another number.
pub const MAX_CONNECTIONS: usize = 4096;

/// The time for a handshake, for a connection's first bytes, and for its first HTTP request's head.
pub const OPENING_TIMEOUT: Duration = Duration::from_secs(10);

/// The time from an HTTP answer to the end of the next request's head. It is longer than the minute
/// between a usual scraper's visits, and than most clients keep an idle connection.
const KEEP_ALIVE: Duration = Duration::from_secs(75);

/// How long an HTTP reader may take nothing, unless the port is given another time.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

/// The other end of a connection. Each request has it as an extension.
#[derive(Debug, Clone, Copy)]
pub struct Peer {
    /// Where it connects from.
    pub address: SocketAddr,
    /// Whether it speaks TLS.
    pub is_tls: bool,
}

/// A bound port, and how connections to it are protected.
pub struct Door {
    listener: TcpListener,
    tls: Option<ServerTls>,
    max_connections: Option<usize>,
    timeout: Duration,
    write_timeout: Duration,
}

impl Door {
    /// With `tls`, the port serves nothing in plaintext.
    pub fn new(listener: TcpListener, tls: Option<ServerTls>) -> Self {
        Self {
            listener,
            tls,
            max_connections: None,
            timeout: OPENING_TIMEOUT,
            write_timeout: WRITE_TIMEOUT,
        }
    }

    /// Sets how many connections a router's port serves at once. As many again may be opening.
    #[must_use]
    pub fn max_connections(self, max_connections: usize) -> Self {
        Self { max_connections: Some(max_connections), ..self }
    }

    /// Sets how long an HTTP reader may take nothing before its connection is closed. It is never
    /// less than [`OPENING_TIMEOUT`].
    #[must_use]
    pub fn write_timeout(self, timeout: Duration) -> Self {
        Self { write_timeout: timeout.max(OPENING_TIMEOUT), ..self }
    }

    /// Whether the port speaks TLS.
    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// The address that is bound.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// `http://ADDRESS` or `https://ADDRESS`.
    pub fn url(&self) -> io::Result<String> {
        Ok(format!("{}://{}", if self.is_tls() { "https" } else { "http" }, self.local_addr()?))
    }

    /// The connections for a gRPC server.
    pub fn incoming(self) -> impl Stream<Item = Result<Connection, Infallible>> + Send {
        let next = |mut lobby: Lobby| async move { Some((Ok(lobby.next().await), lobby)) };
        stream::unfold(Lobby::new(self, Protocol::Grpc), next).boxed()
    }

    /// Serves HTTP/1.1 until `shutdown`, and then waits for the requests that are under way.
    pub async fn serve_http(self, pages: axum::Router, shutdown: impl Future<Output = ()> + Send) {
        let mut server = Builder::new(TokioExecutor::new()).http1_only();
        server.http1().timer(TokioTimer::new()).header_read_timeout(KEEP_ALIVE);
        let timeout = self.timeout;
        // This builds each route's service once, and not for every request.
        let pages: axum::Router = pages.with_state(());
        let mut lobby = Lobby::new(self, Protocol::Http);
        let (open, mut shutdown) = (GracefulShutdown::new(), pin!(shutdown));
        loop {
            let connection = tokio::select! {
                connection = lobby.next() => connection,
                () = &mut shutdown => break,
            };
            let (peer, asked) = (connection.peer(), Arc::new(SetOnce::new()));
            let has_asked = asked.clone();
            let pages = pages.clone().map_request(move |mut request: http::Request<_>| {
                _ = asked.set(());
                request.extensions_mut().insert(peer);
                request
            });
            let served =
                server.serve_connection(TokioIo::new(connection), TowerToHyperService::new(pages));
            let served = open.watch(served.into_owned());
            tokio::spawn(async move {
                // The server has one time for every head, and the first must come sooner.
                tokio::select! {
                    _ = served => {}
                    Err(_) = tokio::time::timeout(timeout, has_asked.wait()) => {}
                }
            });
        }
        drop(lobby);
        open.shutdown().await;
    }
}

#[cfg(test)]
mod tests;
