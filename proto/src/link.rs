//! Connections to nodes, and the search for a group's leader.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use parking_lot::Mutex;
use tercet_model::NodeId;
use tonic::body::Body;
use tonic::transport::{Endpoint, Server};
use tonic::{Code, Status};
use tower::util::BoxCloneSyncService;
use tower::{Service, ServiceExt};

use crate::internal::greeter_client::GreeterClient;
use crate::internal::node_client::NodeClient;
use crate::internal::{HelloRequest, HelloResponse, Member, Topology};
use crate::keys::Group;
use crate::{MAX_MESSAGE_BYTES, trailers};

/// The header that names the caller's cluster.
pub const CLUSTER_HEADER: &str = "tercet-cluster";
/// The header that names the node that the caller means to reach.
pub const NODE_HEADER: &str = "tercet-node";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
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

/// A link to `HOST:PORT`. It connects when it is first used, and again after a failure.
pub fn remote(address: &str) -> Result<Link, Status> {
    let channel = endpoint(address)?
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .connect_lazy();
    Ok(Link::new(channel.map_err(|error| Status::unavailable(root_cause(&error)))))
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

fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

/// Whether another replica, or the same one later, might succeed where this call failed.
pub fn is_transient(status: &Status) -> bool {
    !matches!(status.code(), Code::InvalidArgument | Code::OutOfRange)
}

/// Links to every node of one cluster, with a guess at each group's leader.
pub struct Links {
    topology: Topology,
    links: HashMap<NodeId, Link>,
    leaders: Mutex<HashMap<Group, NodeId>>,
}

impl Links {
    /// Links to the topology's nodes, using `own` for a node that runs in this process.
    pub fn new(topology: Topology, own: Option<(NodeId, Link)>) -> Result<Self, Status> {
        let cluster = topology.cluster_id;
        let link_to = |&Member { id, ref address }: &Member| {
            let link = match &own {
                Some((own, link)) if *own == id => link.clone(),
                _ => remote(address)?,
            };
            let addressed = link.map_request(move |mut request: http::Request<Body>| {
                request.headers_mut().insert(CLUSTER_HEADER, cluster.into());
                request.headers_mut().insert(NODE_HEADER, id.into());
                request
            });
            Ok((id, Link::new(addressed)))
        };
        let links = topology.nodes.iter().map(link_to).collect::<Result<_, Status>>()?;
        Ok(Self { topology, links, leaders: Mutex::default() })
    }

    /// The cluster that these links lead to.
    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// The link to a node.
    pub fn link(&self, node: NodeId) -> Option<Link> {
        self.links.get(&node).cloned()
    }

    /// A client of a node.
    pub fn client(&self, node: NodeId) -> Result<Client, Status> {
        let link = self.link(node).ok_or_else(|| Status::unavailable("it is not in the cluster"));
        Ok(NodeClient::new(link?).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    /// The best guess at a group's leader.
    pub fn leader(&self, group: Group) -> NodeId {
        let known = self.leaders.lock().get(&group).copied();
        known.or_else(|| self.topology.replicas(group).first().copied()).unwrap_or_default()
    }

    /// The replica to try when `node` has failed.
    pub fn replica_after(&self, group: Group, node: NodeId) -> NodeId {
        let replicas = self.topology.replicas(group);
        let mut following = replicas.iter().skip_while(|&&replica| replica != node).skip(1);
        following.next().or(replicas.first()).copied().unwrap_or(node)
    }

    /// Changes the guess at a group's leader, unless it has already moved on from `failed`.
    pub fn redirect(&self, group: Group, failed: NodeId, to: Option<NodeId>) {
        let next = to.unwrap_or_else(|| self.replica_after(group, failed));
        let mut leaders = self.leaders.lock();
        let guess = leaders.entry(group).or_insert(failed);
        if *guess == failed {
            *guess = next;
        }
    }

    /// Makes one call to the presumed leader of a group, and learns from a failure.
    pub async fn call_leader<T, F>(
        &self,
        group: Group,
        call: impl FnOnce(Client) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        let node = self.leader(group);
        match call(self.client(node)?).await {
            Ok(response) => Ok(response.into_inner()),
            Err(status) if status.code() == Code::ResourceExhausted => Err(status),
            Err(status) if is_transient(&status) => {
                self.redirect(group, node, trailers::leader(&status));
                Err(from_node(node, &status))
            }
            Err(status) => Err(status),
        }
    }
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
