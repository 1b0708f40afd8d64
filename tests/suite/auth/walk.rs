//! Every RPC and route, with no token, a wrong one, and one of each role.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fs;

use axum::body::Body;
use futures::{StreamExt, stream};
use prost::Message;
use prost_types::FileDescriptorSet;
use tercet_proto::auth::Role::{Admin, Read, Write};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tonic::transport::Channel;
use tonic::{Code, Status};
use tower::ServiceExt;

use super::*;

/// The role that each RPC needs, apart from the server's own table. `*` is a whole service.
const RPCS: &[(Option<Role>, &str, &str)] = &[
    (None, "grpc.health.v1.Health", "*"),
    (Some(Read), "grpc.reflection.v1.ServerReflection", "*"),
    (Some(Read), "grpc.reflection.v1alpha.ServerReflection", "*"),
    (Some(Read), "tercet.v1.Tercet", "Query QueryMany Export History Log Watch Status"),
    (Some(Read), "tercet.v1.Predicates", "List Search"),
    (Some(Read), "tercet.v1.Keys", "Lookup Contains Range"),
    (Some(Read), "tercet.v1.Pipeline", "Open"),
    (Some(Read), "tercet.v1.Sparql", "Execute"),
    (Some(Write), "tercet.v1.Tercet", "Transact Load"),
    (Some(Admin), "tercet.v1.Tercet", "SetRetention"),
    (Some(Admin), "tercet.v1.Predicates", "Define"),
    (Some(Admin), "tercet.v1.Cluster", "Reshape Verify"),
    (Some(Admin), "tercet.v1.Backup", "*"),
];

/// A request, its body, the role that it needs, and its status with that role.
type Route<'a> = (&'a str, &'a str, Option<Role>, u16);

/// Routers and nodes both have these.
pub const SHARED_ROUTES: &[Route] = &[
    ("GET /health", "", None, 200),
    ("GET /ready", "", None, 200),
    ("GET /metrics", "", Some(Read), 200),
    ("GET /metrics/prometheus", "", Some(Read), 200),
    ("POST /health", "", Some(Admin), 405),
    ("GET /health/../metrics", "", Some(Admin), 404),
    ("GET //metrics", "", Some(Admin), 404),
    ("GET /unlisted", "", Some(Admin), 404),
];

pub const ROUTER_ROUTES: &[Route] = &[
    ("GET /", "", Some(Read), 200),
    ("HEAD /", "", Some(Read), 200),
    ("GET /status", "", Some(Read), 200),
    ("GET /sparql?query=ASK%7B%7D", "", Some(Read), 200),
    ("POST /sparql", "query=ASK{}", Some(Read), 200),
    ("POST /sparql", "update=INSERT DATA { <a:s> <a:p> <a:o> }", Some(Write), 204),
    ("GET /config/promotion_threshold", "", Some(Read), 200),
    ("GET /config/batch_size", "", Some(Read), 200),
    ("PUT /config/promotion_threshold", r#"{"promotion_threshold": 50}"#, Some(Admin), 200),
    ("PUT /config/batch_size", r#"{"batch_size": 50}"#, Some(Admin), 200),
];

pub const FORM: (&str, &str) = ("content-type", "application/x-www-form-urlencoded");
pub const GRPC: (&str, &str) = ("content-type", "application/grpc");

/// The path of each public RPC, from the descriptors.
fn public_rpcs() -> BTreeMap<String, Option<Role>> {
    let sets = [
        tercet_proto::PUBLIC_DESCRIPTORS,
        tonic_health::pb::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
    ];
    let mut rpcs = BTreeMap::new();
    for file in sets.into_iter().flat_map(|set| FileDescriptorSet::decode(set).unwrap().file) {
        for service in &file.service {
            let name = format!("{}.{}", file.package(), service.name());
            for method in service.method.iter().map(|method| method.name()) {
                let has = |methods: &str| methods == "*" || methods.split(' ').any(|m| m == method);
                let row = RPCS.iter().find(|row| row.1 == name && has(row.2));
                let row = row.unwrap_or_else(|| panic!("add {name}/{method} to RPCS"));
                rpcs.insert(format!("/{name}/{method}"), row.0);
            }
        }
    }
    rpcs
}

/// The path of each RPC between members. The binary has no descriptors of these.
pub fn internal_rpcs() -> Vec<String> {
    let folders = ["proto/tercet/internal", "node/raft/proto"];
    let mut rpcs = Vec::new();
    for file in folders.iter().flat_map(|folder| files_in(&repository().join(folder))) {
        let text = fs::read_to_string(file).unwrap();
        let (mut package, mut service) = ("", "");
        for line in text.lines() {
            match line.trim().split([' ', ';', '(']).collect::<Vec<_>>()[..] {
                ["package", name, ..] => package = name,
                ["service", name, ..] => service = name,
                ["rpc", name, ..] => rpcs.push(format!("/{package}.{service}/{name}")),
                _ => {}
            }
        }
    }
    for known in ["/tercet.raft.v1.Raft/RequestVote", "/tercet.internal.v1.Node/Commit"] {
        assert!(rpcs.iter().any(|rpc| rpc == known), "{rpcs:?}");
    }
    rpcs
}

/// One message that no RPC can decode, so that a call which is let in does nothing.
pub fn nonsense() -> Body {
    Body::from(vec![0, 0, 0, 0, 1, 0xFF])
}

/// The status in the response's headers. It is OK if the call has begun to answer.
pub async fn call(
    channel: &Channel,
    path: &str,
    headers: &[(&str, &str)],
    body: Body,
) -> Result<Status, tonic::transport::Error> {
    let request = http::Request::post(path);
    let request =
        headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
    let request = request.body(tonic::body::Body::new(body)).unwrap();
    let response = soon("the call is answered", channel.clone().oneshot(request)).await?;
    Ok(Status::from_header_map(response.headers()).unwrap_or(Status::ok("")))
}

/// The code with which a caller must be refused, if any.
fn refusal(role: Option<Role>, needed: Option<Role>) -> Option<Code> {
    let code = if role.is_none() { Code::Unauthenticated } else { Code::PermissionDenied };
    (role < needed).then_some(code)
}

#[tokio::test]
async fn every_rpc_needs_its_role_and_no_token_reaches_an_internal_one() {
    let store = guarded_store(&[]).await;
    let channel = store.channel();
    let public = public_rpcs().into_iter().map(|(path, needed)| (path, needed, true));
    let internal = internal_rpcs().into_iter().map(|path| (path, Some(Admin), false));
    for (path, needed, is_served) in public.chain(internal) {
        for (token, role) in CALLERS {
            let token = token.map(bearer);
            let mut headers = vec![GRPC];
            headers.extend(token.as_deref().map(|token| ("authorization", token)));
            if let Some(code) = refusal(role, needed) {
                // This body never comes, so the refusal cannot have waited for it.
                let body =
                    Body::from_stream(stream::pending::<Result<Vec<u8>, Infallible>>().boxed());
                let status = call(&channel, &path, &headers, body).await.unwrap();
                let told = (status.code(), outcome(&status));
                assert_eq!(told, (code, Some("not-committed")), "{path} as {token:?}");
            } else {
                let code = call(&channel, &path, &headers, nonsense()).await.unwrap().code();
                let is_refused = matches!(code, Code::Unauthenticated | Code::PermissionDenied);
                let found = (is_refused, code != Code::Unimplemented);
                assert_eq!(found, (false, is_served), "{path} as {token:?}: {code:?}");
            }
        }
    }
}

/// Tries each route of `store.http` as each caller.
pub async fn walk(store: &Router, routes: &[Route<'_>]) {
    for &(line, body, needed, success) in routes {
        for (token, role) in CALLERS {
            let token = token.map(bearer);
            let mut headers = vec![FORM];
            headers.extend(token.as_deref().map(|token| ("authorization", token)));
            let reply = store.request(line, &headers, body).await;
            let expected = match refusal(role, needed) {
                None => success,
                Some(Code::Unauthenticated) => 401,
                Some(_) => 403,
            };
            assert_eq!(reply.status, expected, "{line} as {token:?}: {reply:?}");
            assert_eq!(reply.header("www-authenticate").starts_with("Bearer "), expected == 401);
            if expected != success {
                assert_eq!(reply.header("tercet-outcome"), "not-committed", "{line}");
                assert!(!reply.body.contains("0123456789abcdef"), "{reply:?}");
            }
        }
    }
}

#[tokio::test]
async fn every_route_needs_its_role() {
    let store = guarded_store(&[]).await;
    walk(&store, &[SHARED_ROUTES, ROUTER_ROUTES].concat()).await;
    for file in files_in(&repository().join("router/src/console/page")) {
        let name = file.file_name().unwrap().to_str().unwrap();
        if name != "index.html" {
            walk(&store, &[(&format!("GET /console/{name}"), "", Some(Read), 200)]).await;
        }
    }

    // The refusal does not wait for the body, nor ask for it.
    let mut stream = TcpStream::connect(&store.http).await.unwrap();
    let head = "POST /sparql HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1000\r\n\
        Content-Type: application/sparql-update\r\nExpect: 100-continue\r\n\r\n";
    stream.write_all(head.as_bytes()).await.unwrap();
    let first = soon("it is answered", BufReader::new(stream).lines().next_line()).await;
    assert_eq!(first.unwrap().unwrap(), "HTTP/1.1 401 Unauthorized");
}
