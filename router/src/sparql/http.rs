//! The SPARQL 1.1 Protocol.

use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{ACCEPT, CONTENT_TYPE, RETRY_AFTER, VARY};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::{StreamExt, stream};
use percent_encoding::percent_decode;

use tercet_proto::auth::Role;
use tercet_proto::trailers::{self, Outcome};
use tercet_proto::v1::ReadOptions;
use tercet_proto::v1::read_options::Snapshot;
use tercet_sparql::Operation;
use tonic::{Code, Status};

use super::negotiate::UNACCEPTABLE;
use super::{Answer, Call, execute};
use crate::grpc::Api;

const DATASET: [&str; 4] =
    ["default-graph-uri", "named-graph-uri", "using-graph-uri", "using-named-graph-uri"];

pub(crate) fn routes(api: Api) -> axum::Router {
    axum::Router::new().route("/sparql", axum::routing::get(serve).post(serve)).with_state(api)
}

/// A status, and its cause in plain text.
struct Refusal(StatusCode, String);

fn bad(cause: impl Into<String>) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, cause.into())
}

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        let code = match status.code() {
            Code::InvalidArgument if status.message().starts_with(UNACCEPTABLE) => {
                StatusCode::NOT_ACCEPTABLE
            }
            Code::OutOfRange if trailers::oldest_tx(&status).is_some() => StatusCode::GONE,
            Code::InvalidArgument | Code::OutOfRange => StatusCode::BAD_REQUEST,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::FailedPrecondition => StatusCode::UNPROCESSABLE_ENTITY,
            Code::Aborted | Code::AlreadyExists => StatusCode::CONFLICT,
            Code::ResourceExhausted if trailers::is_disk_full(&status) => {
                StatusCode::INSUFFICIENT_STORAGE
            }
            Code::Unavailable | Code::ResourceExhausted => StatusCode::SERVICE_UNAVAILABLE,
            Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(code, status.message().into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = (self.0, self.1 + "\n").into_response();
        if self.0 == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(RETRY_AFTER, 1.into());
        }
        response
    }
}

async fn serve(State(api): State<Api>, request: Request) -> Response {
    let (outcome, mut response) = match read_call(request).await {
        Err(refusal) => (Some(Outcome::NotCommitted), refusal.into_response()),
        Ok(call) => match execute(api, call).await {
            Ok(answer) => (None, respond(answer)),
            Err(status) => {
                // The metrics tell overload from other causes by the extension.
                let (outcome, cause) = (Outcome::of(&status), axum::Extension(status.clone()));
                (Some(outcome), (cause, Refusal::from(status)).into_response())
            }
        },
    };
    let headers = response.headers_mut();
    headers.insert(VARY, HeaderValue::from_static("Accept"));
    if let Some(outcome) = outcome {
        let word = if outcome == Outcome::NotCommitted { "not-committed" } else { "unknown" };
        headers.insert("tercet-outcome", HeaderValue::from_static(word));
    }
    response
}

fn respond(Answer { tx, format, first, rest }: Answer) -> Response {
    let tx = [("tercet-tx", tx.to_string())];
    let Some(format) = format else { return (StatusCode::NO_CONTENT, tx).into_response() };
    let media_type = format.media_types()[0];
    let charset = if media_type.starts_with("text/") { "; charset=utf-8" } else { "" };
    let body = match rest {
        None => Body::from(first),
        Some(rest) => {
            Body::from_stream(stream::iter([Ok(first)]).chain(rest.flat_map(|chunk| match chunk {
                Ok(data) => stream::iter([Ok(data)]).left_stream(),
                Err(status) => broken_off(status).right_stream(),
            })))
        }
    };
    (tx, [(CONTENT_TYPE, format!("{media_type}{charset}"))], body).into_response()
}

/// Ends a body with an error, which closes the connection without the last chunk. HTTP/1.0 has no
/// chunks, so first comes a line that no format allows.
fn broken_off(status: Status) -> impl futures::Stream<Item = Result<Bytes, Status>> {
    let cause = status.message().replace(['"', '\n', '\r'], " ");
    let line = format!("\n\"\0ERROR: the answer is incomplete: {cause}\n");
    // The server drops what it has not sent when a body fails, so it is given a turn to send it.
    let error = async {
        tokio::time::sleep(Duration::from_millis(50)).await;
        Err(status)
    };
    stream::iter([Ok(line.into())]).chain(stream::once(error))
}

fn text_of(bytes: Vec<u8>) -> Result<String, Refusal> {
    String::from_utf8(bytes).map_err(|_| bad("the request is not UTF-8"))
}

/// The fields of a form. The usual decoders would put U+FFFD in place of what is not UTF-8.
fn fields(form: &[u8]) -> impl Iterator<Item = Result<(String, String), Refusal>> {
    let decode = |part: &[u8]| {
        let spaced: Vec<_> =
            part.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
        text_of(percent_decode(&spaced).collect())
    };
    form.split(|&byte| byte == b'&').filter(|field| !field.is_empty()).map(move |field| {
        let mut parts = field.splitn(2, |&byte| byte == b'=');
        Ok((decode(parts.next().unwrap_or_default())?, decode(parts.next().unwrap_or_default())?))
    })
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

/// The router's limits have already read it whole.
async fn read_body(body: Body) -> Result<Vec<u8>, Refusal> {
    let whole = axum::body::to_bytes(body, usize::MAX).await;
    whole.map(Vec::from).map_err(|error| bad(format!("the body broke off: {error}")))
}

/// The request's parameters, with a body that is the text itself among them.
async fn parameters(
    parts: &Parts,
    body: impl Future<Output = Result<Vec<u8>, Refusal>>,
) -> Result<Vec<(String, String)>, Refusal> {
    let mut all =
        fields(parts.uri.query().unwrap_or("").as_bytes()).collect::<Result<Vec<_>, _>>()?;
    if parts.method != Method::POST {
        return Ok(all);
    }
    let content_type =
        header(&parts.headers, CONTENT_TYPE.as_str()).unwrap_or("").to_ascii_lowercase();
    let mut pieces = content_type.split(';').map(str::trim);
    let media_type = pieces.next().unwrap_or("");
    let charset =
        pieces.find_map(|piece| piece.strip_prefix("charset=")).map(|name| name.trim_matches('"'));
    match media_type
        .strip_prefix("application/")
        .filter(|_| matches!(charset, None | Some("utf-8" | "utf8")))
    {
        Some("x-www-form-urlencoded") => {
            all.extend(fields(&body.await?).take(1000).collect::<Result<Vec<_>, _>>()?)
        }
        Some("sparql-query") => all.push(("query".into(), text_of(body.await?)?)),
        Some("sparql-update") => all.push(("update".into(), text_of(body.await?)?)),
        _ => {
            let cause = "a POST takes a form, application/sparql-query or application/sparql-update, in UTF-8";
            return Err(Refusal(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause.into()));
        }
    }
    Ok(all)
}

async fn read_call(request: Request) -> Result<Call, Refusal> {
    let ((parts, body), mut call) = (request.into_parts(), Call::default());
    for (name, value) in parameters(&parts, read_body(body)).await? {
        match name.as_str() {
            "query" | "update" if call.operation.is_some() => {
                return Err(bad("give one query or one update"));
            }
            "query" => (call.operation, call.text) = (Some(Operation::Query), value),
            "update" => (call.operation, call.text) = (Some(Operation::Update), value),
            "as_of" if call.read.is_some() => return Err(bad("give as_of once")),
            "as_of" => call.read = Some(ReadOptions { snapshot: Some(moment(&value)?) }),
            "timeout" => {
                let seconds = value.parse().ok().filter(|seconds| *seconds > 0.0);
                let timeout = seconds
                    .map(|seconds| Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX));
                call.timeout =
                    Some(timeout.ok_or_else(|| bad("timeout is a number of seconds above zero"))?);
            }
            name if DATASET.contains(&name) && !value.is_empty() => {
                let cause =
                    format!("{name} names a graph, and this store has only the default graph");
                return Err(Refusal(StatusCode::UNPROCESSABLE_ENTITY, cause));
            }
            _ => {}
        }
    }
    match call.operation {
        None => return Err(bad("give a query or an update, as in /sparql?query=ASK{}")),
        Some(Operation::Update) if parts.method != Method::POST => {
            return Err(bad("an update needs POST"));
        }
        Some(_) => {}
    }
    call.role = Role::of(&parts.extensions);
    let accepted = parts.headers.get_all(ACCEPT).iter().filter_map(|value| value.to_str().ok());
    call.accept = accepted.collect::<Vec<_>>().join(",");
    call.request_id =
        parts.headers.get("idempotency-key").map(|key| key.as_bytes().into()).unwrap_or_default();
    Ok(call)
}

fn moment(text: &str) -> Result<Snapshot, Refusal> {
    // A zone's `+` becomes a space in a URL that was typed without escapes.
    let time = || text.parse().or_else(|_| text.replace(' ', "+").parse::<jiff::Timestamp>());
    match text.parse() {
        Ok(tx) => Ok(Snapshot::AsOfTx(tx)),
        Err(_) => {
            time().map(|time| Snapshot::AsOfTime(SystemTime::from(time).into())).map_err(|_| {
                bad("as_of is a transaction's number, or a time like 2026-01-31T09:30:00Z")
            })
        }
    }
}
