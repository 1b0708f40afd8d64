//! The role that each route needs. `None` is open to all, and whatever is not listed needs admin.

use http::Method;

use super::Role;

pub(super) fn for_call(path: &str) -> Option<Role> {
    let call = path.strip_prefix('/').and_then(|call| call.split_once('/')).unwrap_or_default();
    Some(match call {
        ("tercet.v1.Tercet", "Transact" | "Load") => Role::Write,
        (
            "tercet.v1.Tercet",
            "Query" | "QueryMany" | "Export" | "History" | "Log" | "Watch" | "Status",
        )
        | ("tercet.v1.Predicates", "List" | "Search")
        | ("tercet.v1.Keys", "Lookup" | "Contains" | "Range")
        | (
            "grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection",
            "ServerReflectionInfo",
        ) => Role::Read,
        // These carry reads and writes alike, so their handlers check each write.
        ("tercet.v1.Pipeline", "Open") | ("tercet.v1.Sparql", "Execute") => Role::Read,
        ("grpc.health.v1.Health", "Check" | "Watch") => return None,
        _ => Role::Admin,
    })
}

pub(super) fn for_page(method: &Method, path: &str) -> Option<Role> {
    let only_reads = matches!(*method, Method::GET | Method::HEAD);
    Some(match path {
        // Its handler checks each update.
        "/sparql" => Role::Read,
        _ if !only_reads => Role::Admin,
        "/health" | "/ready" => return None,
        // Browsers ask for the icon by themselves.
        "/" | "/favicon.ico" | "/status" | "/metrics" | "/metrics/prometheus" => Role::Read,
        _ if path.starts_with("/console/") || path.starts_with("/config/") => Role::Read,
        _ => Role::Admin,
    })
}
