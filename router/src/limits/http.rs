//! The limits on the HTTP door. A handler gets a body that is whole and has been charged.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::header::RETRY_AFTER;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use tercet_proto::{MAX_REQUEST_BYTES, trailers};
use tonic::{Code, Status};

use super::arrive::Arrival;
use super::response::{Answer, holding};
use super::{Limiter, Room, too_large};

/// For any route but SPARQL's.
const MAX_BODY_BYTES: usize = 64 << 10;

impl Limiter {
    pub fn guard_http(self: &Arc<Self>, routes: axum::Router) -> axum::Router {
        routes.layer(from_fn_with_state(self.clone(), guard))
    }

    async fn admit(
        &self,
        arrival: &mut Arrival,
        stated: usize,
        limit: usize,
    ) -> Result<(Bytes, [Room; 2]), Status> {
        if stated > limit {
            return Err(too_large(limit));
        }
        let (place, mut room) = (self.requests.take(1)?, self.request_memory.take(stated)?);
        let body = arrival.read(limit + 1, Some(&mut room)).await?;
        if body.len() > limit { Err(too_large(limit)) } else { Ok((body, [place, room])) }
    }
}

async fn guard(State(limiter): State<Arc<Limiter>>, request: Request, next: Next) -> Response {
    let limit = match request.uri().path() {
        // These read no body, and matter most under overload.
        "/health" | "/ready" | "/metrics" | "/metrics/prometheus" => {
            return next.run(request).await;
        }
        "/sparql" => MAX_REQUEST_BYTES,
        _ => MAX_BODY_BYTES,
    };
    let (head, body) = request.into_parts();
    let stated = body.size_hint().lower().try_into().unwrap_or(usize::MAX);
    let mut arrival = Arrival::new(body);
    match limiter.admit(&mut arrival, stated, limit).await {
        Ok((body, rooms)) => holding(
            next.run(Request::from_parts(head, Body::from(body))).await,
            rooms,
            Answer::Free,
        ),
        Err(status) => {
            if status.code() != Code::DeadlineExceeded {
                tokio::spawn(arrival.discard());
            }
            refusal(status)
        }
    }
}

fn refusal(status: Status) -> Response {
    let code = match status.code() {
        Code::ResourceExhausted => StatusCode::SERVICE_UNAVAILABLE,
        Code::InvalidArgument => StatusCode::PAYLOAD_TOO_LARGE,
        Code::DeadlineExceeded => StatusCode::REQUEST_TIMEOUT,
        _ => StatusCode::BAD_REQUEST,
    };
    let mut response = (code, format!("{}\n", status.message())).into_response();
    let headers = response.headers_mut();
    headers.insert("tercet-outcome", HeaderValue::from_static("not-committed"));

    if let Some(pause) = trailers::retry_after(&status) {
        headers.insert(RETRY_AFTER, (pause.as_secs_f64().ceil() as u64).into());
    }
    // The metrics tell overload from other causes by this.
    response.extensions_mut().insert(status);
    response
}
