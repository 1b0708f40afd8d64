//! Follows each request on a port until the last byte of its answer.

use std::collections::HashMap;
use std::error::Error;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, ready};

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use bytes::Bytes;
use http::StatusCode;
use http_body::{Body as _, Frame, SizeHint};
use prost::Message;
use prost_types::FileDescriptorSet;
use tonic::Status;
use tonic::service::Routes;

use super::call::{Call, Method};
use super::families::Door;
use super::trace::Trace;

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/all.descriptors"));

/// The starts of the names of methods that last as long as their caller, or the whole store, needs.
const LONG: [&str; 10] = [
    "Tercet/Watch",
    "Tercet/Load",
    "Tercet/Export",
    "Pipeline/",
    "Predicates/Define",
    "Cluster/Verify",
    "Backup/",
    "Health/Watch",
    "/ready",
    OTHER,
];
const PAGES: [&str; 7] = ["/", "/sparql", "/status", "/health", "/ready", "/metrics", "/config"];
/// The name of all that is not known by name.
const OTHER: &str = "other";

/// A port's methods, by path.
struct Methods {
    known: HashMap<String, Method>,
    other: Method,
}

impl Methods {
    fn new(door: Door, names: impl Iterator<Item = (String, &'static str)>) -> Self {
        let method = |name: &'static str| {
            let mut method = Method::new(door, name);
            method.is_long = LONG.iter().any(|long| name.starts_with(long));
            method
        };
        Self {
            known: names.map(|(path, name)| (path, method(name))).collect(),
            other: method(OTHER),
        }
    }

    fn of_package(door: Door, package: &str, more: &[(&str, &'static str)]) -> Self {
        let all =
            FileDescriptorSet::decode(DESCRIPTORS).expect("the build wrote valid descriptors");
        let files = all.file.iter().filter(|file| file.package() == package);
        let names = files.flat_map(|file| &file.service).flat_map(|service| {
            service.method.iter().map(|method| format!("{}/{}", service.name(), method.name()))
        });
        let names = names.map(|name| (format!("/{package}.{name}"), &*name.leak()));
        Self::new(door, names.chain(more.iter().map(|&(path, name)| (path.into(), name))))
    }

    fn find(&self, path: &str) -> &Method {
        self.known.get(path).unwrap_or(&self.other)
    }
}

/// Observes a router's gRPC port.
pub fn grpc(routes: Router) -> Router {
    const HEALTH: [(&str, &str); 2] = [
        ("/grpc.health.v1.Health/Check", "Health/Check"),
        ("/grpc.health.v1.Health/Watch", "Health/Watch"),
    ];
    static METHODS: LazyLock<Methods> =
        LazyLock::new(|| Methods::of_package(Door::Grpc, "tercet.v1", &HEALTH));
    routes.layer(from_fn(|request: Request, next: Next| {
        follow(METHODS.find(request.uri().path()), request, next)
    }))
}

/// Observes an HTTP port. A request's method is the first part of its path.
pub fn http(routes: Router) -> Router {
    static METHODS: LazyLock<Methods> = LazyLock::new(|| {
        Methods::new(Door::Http, PAGES.into_iter().map(|page| (page.into(), page)))
    });
    routes.layer(from_fn(|request: Request, next: Next| {
        let path = request.uri().path();
        let end = path.match_indices('/').nth(1).map_or(path.len(), |(at, _)| at);
        follow(METHODS.find(&path[..end]), request, next)
    }))
}

/// Observes a node's internal services, but for those that are added afterwards.
pub fn members(routes: Routes) -> Routes {
    static METHODS: LazyLock<Methods> =
        LazyLock::new(|| Methods::of_package(Door::Member, "tercet.internal.v1", &[]));
    Routes::from(routes.into_axum_router().layer(from_fn(|request: Request, next: Next| {
        follow(METHODS.find(request.uri().path()), request, next)
    })))
}

async fn follow(method: &'static Method, request: Request, next: Next) -> Response {
    let call = method.start(match method.door {
        Door::Member => Trace::from_member(request.headers()),
        _ => Trace::from_client(request.headers(), method.is_long),
    });
    let mut response = call.trace().scope(next.run(request)).await;
    if method.door != Door::Member {
        call.trace.write_to(response.headers_mut());
    }
    let code = (method.door == Door::Http).then(|| response.status());
    if let Some(code) = code {
        if response.body().size_hint().exact().is_some() {
            call.end_http(code, response.extensions().get());
            return response;
        }
    } else if let Some(status) = Status::from_header_map(response.headers()) {
        call.end(Some(&status));
        return response;
    }
    response.map(|body| Body::new(Answer { body, code, call: Some(call) }))
}

/// The status with which a body broke off.
fn cause_of(error: &axum::Error) -> Status {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    let known = causes.find_map(|cause| cause.downcast_ref::<Status>());
    known.cloned().unwrap_or_else(|| Status::internal(error.to_string()))
}

/// A body that is still being made, and that ends its call when it ends.
struct Answer {
    body: Body,
    /// gRPC has its code in the trailers instead.
    code: Option<StatusCode>,
    call: Option<Call>,
}

impl http_body::Body for Answer {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Self { body, code, call } = &mut *self;
        let mut poll = || Pin::new(&mut *body).poll_frame(context);
        let Some(running) = call else { return poll() };
        let frame = ready!(running.trace.enter(poll));
        let is_data = matches!(&frame, Some(Ok(frame)) if frame.is_data());
        if let Some(call) = call.take_if(|_| !is_data || body.is_end_stream()) {
            match (&frame, *code) {
                (Some(Err(error)), _) => call.end(Some(&cause_of(error))),
                (_, Some(code)) => call.end_http(code, None),
                (Some(Ok(frame)), None) => {
                    call.end(frame.trailers_ref().and_then(Status::from_header_map).as_ref());
                }
                (None, None) => call.end(None),
            }
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
