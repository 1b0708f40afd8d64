//! The layers that refuse a request by its head, before any of its body is read.

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use tonic::{Code, Status};

use super::{Access, Role, browser, routes};
use crate::door::Peer;
use crate::trailers::Outcome;

const OTHER_ORIGIN: &str = "a web page of another origin may not use this server";
const OTHER_HOST: &str = "this server does not answer to the name in the Host header: call it by \
    its IP address, or start it with --allow-host NAME";
const NOT_GRPC: &str = "this port takes only gRPC, with the content type application/grpc";

/// Basic makes a browser ask for the token, and is all that many SPARQL tools speak.
const CHALLENGES: [&str; 2] = [r#"Bearer realm="Tercet""#, r#"Basic realm="Tercet""#];

impl Access {
    /// Guards every gRPC call of `routes`, known or not.
    pub fn guard_grpc(&self, routes: Router) -> Router {
        routes.layer(from_fn_with_state(self.clone(), before_call))
    }

    /// Guards every page of `routes`, known or not.
    pub fn guard_http(&self, routes: Router) -> Router {
        routes.layer(from_fn_with_state(self.clone(), before_page))
    }

    fn check_grpc(&self, head: &mut Parts) -> Result<(), Status> {
        // Over TLS a browser speaks HTTP/2, and tonic would take a page's text/plain post for a call.
        let media_type = head.headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes);
        if !media_type.is_some_and(|media_type| media_type.starts_with(b"application/grpc")) {
            return Err(forbidden(NOT_GRPC));
        }
        if browser::is_from_another_origin(head) {
            return Err(forbidden(OTHER_ORIGIN));
        }
        let Some(needed) = routes::for_call(head.uri.path()) else { return Ok(()) };
        let role = self.authenticate(credentials(head, "bearer"));
        self.admit(head, role, needed)
    }

    fn check_http(&self, head: &mut Parts) -> Result<(), Status> {
        // First, because a browser adds a Basic password by itself, whichever page is asking.
        if browser::is_from_another_origin(head) && !browser::opens_the_console(head) {
            return Err(forbidden(OTHER_ORIGIN));
        }
        // A page under a rebound name has no token, so a server that needs one can go by any name.
        let checks_host = !(self.is_on() && self.0.hosts.is_empty());
        if checks_host && !browser::has_trusted_host(head, &self.0.hosts) {
            return Err(forbidden(OTHER_HOST));
        }
        let Some(needed) = routes::for_page(&head.method, head.uri.path()) else { return Ok(()) };
        let password = credentials(head, "basic").and_then(password);
        let role = self.authenticate(credentials(head, "bearer").or(password.as_deref()));
        self.admit(head, role, needed)
    }

    fn admit(
        &self,
        head: &mut Parts,
        role: Result<Role, Status>,
        needed: Role,
    ) -> Result<(), Status> {
        let admitted = role.and_then(|role| {
            head.extensions.insert(role);
            role.require(needed)
        });
        // A request with no token is no news: a browser's first is always one.
        if let Err(status) = &admitted
            && head.headers.contains_key(AUTHORIZATION)
            && self.0.warnings.allows()
        {
            let peer = head.extensions.get::<Peer>();
            let from = peer.map(|peer| format!(" from {}", peer.address)).unwrap_or_default();
            let cause = match status.code() {
                Code::Unauthenticated => "it is not one of this server's",
                _ => status.message(),
            };
            tracing::warn!("refused a token{from}: {cause}");
        }
        admitted
    }
}

fn forbidden(cause: &str) -> Status {
    Outcome::NotCommitted.mark(Status::permission_denied(cause))
}

/// What follows the scheme in the `Authorization` header, if it has this scheme.
fn credentials<'a>(head: &'a Parts, scheme: &str) -> Option<&'a [u8]> {
    let (given, rest) = head.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then(|| rest.trim().as_bytes())
}

fn password(basic: &[u8]) -> Option<Vec<u8>> {
    let mut pair = BASE64_STANDARD.decode(basic).ok()?;
    let colon = pair.iter().position(|&byte| byte == b':')?;
    Some(pair.split_off(colon + 1))
}

async fn before_call(State(access): State<Access>, request: Request, next: Next) -> Response {
    let (mut head, body) = request.into_parts();
    match access.check_grpc(&mut head) {
        Ok(()) => next.run(Request::from_parts(head, body)).await,
        Err(status) => status.into_http(),
    }
}

async fn before_page(State(access): State<Access>, request: Request, next: Next) -> Response {
    let (mut head, body) = request.into_parts();
    let mut response = match access.check_http(&mut head) {
        Ok(()) => next.run(Request::from_parts(head, body)).await,
        Err(status) => refusal(&status),
    };
    // A browser names no origin when a page loads a plain http:// address as a script or an image.
    let headers = response.headers_mut();
    headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

fn refusal(status: &Status) -> Response {
    let text = format!("{}\n", status.message());
    let mut response =
        (StatusCode::FORBIDDEN, status.metadata().clone().into_headers(), text).into_response();
    if status.code() == Code::Unauthenticated {
        *response.status_mut() = StatusCode::UNAUTHORIZED;
        for challenge in CHALLENGES {
            response.headers_mut().append(WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
        }
    }
    response
}
