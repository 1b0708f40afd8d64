//! The door to a node's services: it lets in only calls that are meant for this node of this cluster.

use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use futures::future::{Either, Ready, ready};
use tercet_model::NodeId;
use tercet_proto::link::{CLUSTER_HEADER, NODE_HEADER};
use tercet_proto::trailers::misdirected;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::Service;

const HELLO: &str = "/tercet.internal.v1.Greeter/Hello";

type Request = http::Request<Body>;
type Response = http::Response<Body>;

/// Answers Hello from the start, since that is how a cluster is found, and the rest once opened.
#[derive(Clone)]
pub(crate) struct Gate {
    greeting: Routes,
    opened: Arc<OnceLock<(u64, NodeId, Routes)>>,
}

impl Gate {
    pub fn new(greeting: Routes) -> Self {
        Self { greeting, opened: Arc::default() }
    }

    pub fn open(&self, cluster: u64, node: NodeId, routes: Routes) {
        self.opened.get_or_init(|| (cluster, node, routes.prepare()));
    }

    fn admit(&self, request: &Request) -> Result<&Routes, Status> {
        if request.uri().path() == HELLO {
            return Ok(&self.greeting);
        }
        let (cluster, own, routes) =
            self.opened.get().ok_or_else(|| Status::unavailable("it is starting"))?;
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
            _ => Ok(routes),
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
            Ok(routes) => Either::Left(routes.clone().call(request)),
            Err(status) => Either::Right(ready(Ok(status.into_http()))),
        }
    }
}
