//! Connections to nodes.

use std::convert::Infallible;
use std::time::Duration;

use tercet_model::NodeId;
use tokio::net::TcpListener;
use tokio_rustls::TlsConnector;
use tonic::body::Body;
use tonic::transport::{Endpoint, Server};
use tonic::{Code, Status};
use tower::util::BoxCloneSyncService;
use tower::{Service, ServiceExt};

use crate::MAX_MESSAGE_BYTES;
use crate::dial::dial;
pub use crate::dial::is_distrust;
use crate::door::Door;
use crate::internal::greeter_client::GreeterClient;
use crate::internal::node_client::NodeClient;
use crate::internal::{HelloRequest, HelloResponse};
use crate::tls::{MemberTls, ServerTls};

/// The header that names the caller's cluster.
pub const CLUSTER_HEADER: &str = "tercet-cluster";
/// The header that names the node that the caller means to reach.
pub const NODE_HEADER: &str = "tercet-node";

/// A frozen or cut-off peer closes nothing, so only unanswered pings show that it is gone.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(3);
const STREAM_WINDOW: u32 = 4 << 20;
/// Far above a stream's window, so that stalled readers do not hold up the calls beside them.
const CONNECTION_WINDOW: u32 = 1 << 30;
const FRAME_BYTES: u32 = 256 << 10;

/// A way to one node's gRPC services.
pub type Link = BoxCloneSyncService<http::Request<Body>, http::Response<Body>, Status>;

/// A client of one node.
pub type Client = NodeClient<Link>;

/// Reads a `HOST:PORT` address.
pub fn endpoint(address: &str) -> Result<Endpoint, Status> {
    let endpoint = Endpoint::from_shared(format!("http://{address}")).ok();
    let endpoint = endpoint.filter(|endpoint| endpoint.uri().port().is_some());
    endpoint.ok_or_else(|| Status::invalid_argument(format!("{address:?} is not HOST:PORT")))
}

/// How a member reaches the others, and what it asks of them. The default is plaintext.
#[derive(Debug, Clone, Default)]
pub struct Transport(Option<MemberTls>);

impl Transport {
    /// Mutual TLS, in both directions.
    pub fn mutual(tls: MemberTls) -> Self {
        Self(Some(tls))
    }

    /// A link to `HOST:PORT`. It connects when it is first used, and again after a failure.
    pub fn link(&self, address: &str) -> Result<Link, Status> {
        over(address, self.0.as_ref().map(MemberTls::connector))
    }

    /// A node's port.
    pub fn door(&self, listener: TcpListener) -> Door {
        Door::new(listener, self.0.as_ref().map(|tls| tls.server.clone()))
    }
}

/// A link in plaintext, to a node that asks for no certificate.
pub fn remote(address: &str) -> Result<Link, Status> {
    over(address, None)
}

/// A link to a front door that is known to have been given `tls`.
pub fn pinned(address: &str, tls: Option<&ServerTls>) -> Result<Link, Status> {
    let connector = tls.map(ServerTls::pinned_connector).transpose();
    over(address, connector.map_err(|error| Status::internal(error.to_string()))?)
}

fn over(address: &str, tls: Option<TlsConnector>) -> Result<Link, Status> {
    let endpoint = endpoint(address)?
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW);
    Ok(dial(endpoint, address, tls))
}

/// A link to services in this process, through no socket.
pub fn local<S>(services: S) -> Link
where
    S: Service<http::Request<Body>, Response = http::Response<Body>, Error = Infallible>,
    S: Clone + Send + Sync + 'static,
    S::Future: Send,
{
    Link::new(services.map_err(|never| match never {}))
}

/// A gRPC server tuned for large messages. It drops peers that stop answering.
pub fn server() -> Server {
    Server::builder()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES)
        // Each read that reaches its limit resets its streams. The default takes 20 for an attack.
        .http2_max_pending_accept_reset_streams(Some(4096))
        .http2_keepalive_interval(Some(Duration::from_secs(60)))
}

/// Asks the node at the end of a link who it is.
pub async fn hello(link: Link) -> Result<HelloResponse, Status> {
    Ok(GreeterClient::new(link).hello(HelloRequest {}).await?.into_inner())
}

/// A link to the node with this id in this cluster, which any other node refuses.
pub fn addressed(link: Link, cluster: u64, node: NodeId) -> Link {
    Link::new(link.map_request(move |mut request: http::Request<Body>| {
        request.headers_mut().insert(CLUSTER_HEADER, cluster.into());
        request.headers_mut().insert(NODE_HEADER, node.into());
        crate::observe::stamp(request.headers_mut());
        request
    }))
}

/// A client of the node at the end of an addressed link.
pub fn client(link: Link) -> Client {
    NodeClient::new(link).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

/// Whether another replica, or the same one later, might succeed where this call failed.
pub fn is_transient(status: &Status) -> bool {
    use Code::{Aborted, FailedPrecondition, InvalidArgument, OutOfRange};
    !matches!(status.code(), InvalidArgument | OutOfRange | FailedPrecondition | Aborted)
}

/// A transient failure, with the node that it came from.
pub fn from_node(node: NodeId, status: &Status) -> Status {
    Status::unavailable(format!("node {node}: {}", status.message()))
}

/// Pauses between tries: not at all while following redirects, then longer up to a cap.
#[derive(Debug, Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    /// Counts one more failure, and returns the pause that it calls for.
    pub fn next_pause(&mut self) -> Duration {
        self.failures += 1;
        Duration::from_millis(u64::from(self.failures.saturating_sub(2).min(10)) * 5)
    }
}
