//! The console: one page, embedded in the binary, and the status that its map shows.
//!
//! The page is plain modules in `page/`, served as they are. It reads and writes through `/sparql`.

mod status;

use axum::extract::State;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use crate::grpc::Api;

/// Only our own files load, nothing inline runs, and the browser refuses to parse a string as markup.
/// No other site may frame the page, and so trick a click on an update.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($media_type:literal: $($name:literal)*;)*) => {
        &[$($((concat!("/console/", $name), $media_type, include_str!(concat!("page/", $name))),)*)*]
    };
}

/// The path, media type and text of each file that the page loads.
const FILES: &[(&str, &str, &str)] = files! {
    "image/svg+xml": "icon.svg";
    "text/css; charset=utf-8": "base.css" "panels.css";
    "text/javascript; charset=utf-8": "api.js" "app.js" "as_of.js" "dom.js" "editor.js" "explorer.js"
        "graph.js" "links.js" "map.js" "place.js" "results.js" "terms.js";
};
const PAGE: (&str, &str, &str) = ("/", "text/html; charset=utf-8", include_str!("page/index.html"));

pub(crate) fn routes(api: Api) -> axum::Router {
    let mut routes = axum::Router::new().route("/status", get(report));
    for &(path, media_type, text) in FILES.iter().chain([&PAGE]) {
        routes = routes.route(path, get(([(header::CONTENT_TYPE, media_type)], text)));
    }
    routes.route_layer(axum::middleware::map_response(restrict)).with_state(api)
}

async fn report(State(api): State<Api>) -> Response {
    let Some(cluster) = api.cluster.get() else {
        let cause = "the router has not found its cluster: are the nodes running?";
        return (StatusCode::SERVICE_UNAVAILABLE, cause).into_response();
    };
    let json = status::to_json(&cluster.status().await);
    ([(header::CONTENT_TYPE, "application/json")], format!("{json}\n")).into_response()
}

async fn restrict(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        // After an upgrade, a cached module must not meet a new one.
        (header::CACHE_CONTROL, "no-cache"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
