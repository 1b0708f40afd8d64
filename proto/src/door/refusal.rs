//! Telling a peer why its connection is not served.

use std::convert::Infallible;
use std::future::ready;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::{StatusCode, Version, header};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::sync::Notify;
use tonic::Status;

use super::connection::Socket;
use crate::trailers::{Outcome, overloaded};

#[derive(Debug, Clone, Copy, thiserror::Error)]
pub(super) enum Refusal {
    #[error("this port speaks TLS: use https://")]
    Plaintext,
    #[error(
        "this is a node's port, which needs a member's certificate (--member-cert); clients use a \
         router"
    )]
    Stranger,
    /// With the limit, and the flag that sets it if there is one.
    #[error("this port is at its limit of {0} connections{1}; try again shortly")]
    Full(usize, &'static str),
}

impl Refusal {
    /// Gives this answer to whatever is asked on `socket`, over HTTP or gRPC.
    pub async fn answer(self, socket: Box<dyn Socket>) {
        let answered = Arc::new(Notify::new());
        let asked = answered.clone();
        let service = tower::service_fn(move |request: http::Request<_>| {
            asked.notify_one();
            ready(Ok::<_, Infallible>(self.response(request.version())))
        });
        let mut server = Builder::new(TokioExecutor::new());
        server.http1().keep_alive(false);
        let service = TowerToHyperService::new(service);
        let mut connection = pin!(server.serve_connection(TokioIo::new(socket), service));
        tokio::select! {
            _ = connection.as_mut() => return,
            // A retry must come on a new connection, which may find a place.
            () = answered.notified() => connection.as_mut().graceful_shutdown(),
        }
        _ = connection.await;
    }

    fn response(self, version: Version) -> Response {
        let message = self.to_string();
        let (grpc, http) = match self {
            Self::Plaintext => (Status::failed_precondition(message), StatusCode::BAD_REQUEST),
            Self::Stranger => (Status::unauthenticated(message), StatusCode::FORBIDDEN),
            Self::Full(..) => {
                (overloaded(message, Duration::from_secs(1)), StatusCode::SERVICE_UNAVAILABLE)
            }
        };
        let mut response = match version {
            Version::HTTP_2 => Outcome::NotCommitted.mark(grpc).into_http(),
            _ => (http, format!("{self}\n")).into_response(),
        };
        if matches!(self, Self::Full(..)) {
            response.headers_mut().insert(header::RETRY_AFTER, 1.into());
        }
        response
    }
}
