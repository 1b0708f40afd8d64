//! The door to a node's services: it lets in only calls that are meant for this node of this cluster.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::future::{Either, Ready, ready};
use parking_lot::RwLock;
use tercet_model::NodeId;
use tercet_proto::link::{CLUSTER_HEADER, NODE_HEADER};
use tercet_proto::trailers::misdirected;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::Service;

const HELLO: &str = "/tercet.internal.v1.Greeter/Hello";

/// The cluster, the node and its services, or why there are none.
type State = Result<(u64, NodeId, Routes), String>;
type Request = http::Request<Body>;
type Response = http::Response<Body>;

/// Answers Hello from the start, since that is how a cluster is found, and the rest while open.
#[derive(Clone)]
pub(crate) struct Gate {
    greeting: Routes,
    state: Arc<RwLock<State>>,
}

impl Gate {
    pub fn new(greeting: Routes) -> Self {
        Self { greeting, state: Arc::new(RwLock::new(Err("it is starting".into()))) }
    }

    pub fn open(&self, cluster: u64, node: NodeId, routes: Routes) {
        *self.state.write() = Ok((cluster, node, routes.prepare()));
    }

    pub fn close(&self, reason: String) {
        *self.state.write() = Err(reason);
    }

    fn admit(&self, request: &Request) -> Result<Routes, Status> {
        if request.uri().path() == HELLO {
            return Ok(self.greeting.clone());
        }
        let state = self.state.read();
        let (cluster, own, routes) = state.as_ref().map_err(Status::unavailable)?;
        let header = |name| request.headers().get(name)?.to_str().ok()?.parse::<u64>().ok();
        match (header(CLUSTER_HEADER), header(NODE_HEADER)) {
            (None, _) => {
                Err(Status::failed_precondition("this is a node's port; clients use a router"))
            }
            (Some(other), _) if other != *cluster => {
                Err(misdirected("it belongs to another cluster".into()))
            }
            (_, node) if node != Some(*own) => {
                Err(misdirected(format!("node {own} has its address")))
            }
            _ => Ok(routes.clone()),
        }
    }
}

impl Service<Request> for Gate {
    type Response = Response;
    type Error = Infallible;
    type Future = Either<<Routes as Service<Request>>::Future, Ready<Result<Response, Infallible>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        // Routes are always ready.
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request) -> Self::Future {
        match self.admit(&request) {
            Ok(mut routes) => Either::Left(routes.call(request)),
            Err(status) => Either::Right(ready(Ok(status.into_http()))),
        }
    }
}
