//! A gRPC proxy in front of each node, which lets a test stop chosen calls on their way.
//!
//! A node calls itself without a socket, so only calls between processes can be caught.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock, Mutex};

use axum::body::{Body as Buffer, Bytes, to_bytes};
use prost::Message;
use tercet_proto::MAX_MESSAGE_BYTES;
use tercet_proto::link::{self, Link};
use tercet_proto::topology::Group;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tonic::Status;
use tonic::body::Body;
use tonic::transport::server::{TcpConnectInfo, TcpIncoming};
use tower::{ServiceExt, service_fn};

use super::soon;

/// Their requests are streams, so they are caught as they open and without a message.
const STREAMED: [&str; 2] = ["Append", "InstallSnapshot"];
/// A flag and a length come before each gRPC message.
const PREFIX_BYTES: usize = 5;

/// Apart from the tests' own, so that a busy test does not hold up heartbeats.
pub(super) static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap());

/// A call on its way to a node.
#[derive(Clone)]
pub struct Call {
    /// The caller's end of its connection, which it keeps for all its calls to this node.
    pub from: SocketAddr,
    /// The last part of the path, such as `Commit`.
    pub method: String,
    message: Bytes,
}

impl Call {
    pub fn message<M: Message + Default>(&self) -> M {
        M::decode(&self.message[..]).unwrap()
    }

    /// The group of a request whose first field names one.
    pub fn group(&self) -> Group {
        Group::from_number(self.message::<u32>())
    }
}

/// A call that has been caught. It goes on to its node when this is dropped.
pub struct Held {
    pub call: Call,
    release: oneshot::Sender<Infallible>,
}

impl Held {
    /// Whether its caller has stopped waiting, so that it will never go on.
    pub fn is_abandoned(&self) -> bool {
        self.release.is_closed()
    }
}

/// Catches calls for as long as it lives. Those that were never taken then go on.
pub struct Trap(mpsc::UnboundedReceiver<Held>);

impl Trap {
    pub async fn next(&mut self) -> Held {
        soon("a call is caught", self.0.recv()).await.unwrap()
    }
}

/// Notes calls for as long as it lives, without holding them up.
pub struct Tap(mpsc::UnboundedReceiver<Call>);

impl Tap {
    /// The calls that have passed since this was last asked.
    pub fn seen(&mut self) -> Vec<Call> {
        std::iter::from_fn(|| self.0.try_recv().ok()).collect()
    }
}

enum Action {
    Hold(mpsc::UnboundedSender<Held>),
    Note(mpsc::UnboundedSender<Call>),
}

struct Rule {
    applies: Box<dyn Fn(&Call) -> bool + Send>,
    action: Action,
}

type Rules = Arc<Mutex<Vec<Rule>>>;

/// The proxies of one cluster. They stop when this is dropped.
#[derive(Default)]
pub struct Proxies {
    rules: Rules,
    servers: JoinSet<()>,
}

impl Proxies {
    /// Passes the calls that come to `front` on to the node at `back`.
    pub fn add(&mut self, front: &str, back: &str) {
        let _context = RUNTIME.enter();
        let incoming = TcpIncoming::bind(front.parse().unwrap()).unwrap().with_nodelay(Some(true));
        let (link, rules) = (link::remote(back).unwrap(), self.rules.clone());
        let service = service_fn(move |request| {
            let reply = forward(request, link.clone(), rules.clone());
            async { Ok::<_, Infallible>(reply.await.unwrap_or_else(Status::into_http)) }
        });
        self.servers.spawn(async {
            link::server().serve_with_incoming(service, incoming).await.unwrap();
        });
    }

    pub fn trap(&self, applies: impl Fn(&Call) -> bool + Send + 'static) -> Trap {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.enact(Rule { applies: Box::new(applies), action: Action::Hold(sender) });
        Trap(receiver)
    }

    pub fn tap(&self, applies: impl Fn(&Call) -> bool + Send + 'static) -> Tap {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.enact(Rule { applies: Box::new(applies), action: Action::Note(sender) });
        Tap(receiver)
    }

    fn enact(&self, rule: Rule) {
        self.rules.lock().unwrap().push(rule);
    }
}

async fn forward(
    request: http::Request<Body>,
    link: Link,
    rules: Rules,
) -> Result<http::Response<Body>, Status> {
    let (head, mut body) = request.into_parts();
    let from = head.extensions.get::<TcpConnectInfo>().unwrap().remote_addr().unwrap();
    let method = head.uri.path().rsplit('/').next().unwrap().to_owned();
    let mut message = Bytes::new();
    if !STREAMED.contains(&method.as_str()) {
        let whole = to_bytes(Buffer::new(body), MAX_MESSAGE_BYTES).await.ok();
        let whole = whole.filter(|whole| whole.len() >= PREFIX_BYTES);
        let whole = whole.ok_or_else(|| Status::unavailable("the request was cut short"))?;
        message = whole.slice(PREFIX_BYTES..);
        body = Body::new(Buffer::from(whole));
    }
    for release in apply(&rules, &Call { from, method, message }) {
        _ = release.await;
    }
    link.oneshot(http::Request::from_parts(head, body)).await
}

/// Shows a call to its taps and traps, and returns what it must wait for.
fn apply(rules: &Rules, call: &Call) -> Vec<oneshot::Receiver<Infallible>> {
    let mut releases = Vec::new();
    rules.lock().unwrap().retain(|rule| match &rule.action {
        _ if !(rule.applies)(call) => true,
        Action::Note(tap) => tap.send(call.clone()).is_ok(),
        Action::Hold(trap) => {
            let (release, released) = oneshot::channel();
            releases.push(released);
            trap.send(Held { call: call.clone(), release }).is_ok()
        }
    });
    releases
}
