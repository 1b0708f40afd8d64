//! `GET` and `PUT` on `/config/NAME`: the cluster settings that CIDStore's clients tune over HTTP.
//!
//! They live in the catalog, and a `PUT` is the same change as `Cluster.Reshape`.

use axum::body::Bytes;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::{Map, Value, json};
use tercet_proto::internal::Topology;
use tercet_proto::internal::amendment::Change;
use tercet_proto::topology::MAX_BATCH_SIZE;
use tercet_proto::v1::ReshapeRequest;
use tercet_proto::v1::reshape_request::Change as Reshape;
use tonic::{Code, Status};

use crate::deadline::Deadline;
use crate::grpc::Api;

/// The version of these messages, which is not that of the program.
const VERSION: &str = "1.0";

#[derive(Clone, Copy)]
struct Setting {
    name: &'static str,
    max: u64,
    read: fn(&Topology) -> u64,
    /// Takes a value from 1 to `max`.
    change: fn(u64) -> Reshape,
}

const SETTINGS: [Setting; 2] = [
    Setting {
        name: "promotion_threshold",
        max: u64::MAX,
        read: |topology| topology.rules().promotion_threshold,
        change: Reshape::PromotionThreshold,
    },
    Setting {
        name: "batch_size",
        max: MAX_BATCH_SIZE as u64,
        read: |topology| topology.batch_limit().into(),
        change: |writes| Reshape::BatchSize(writes as u32),
    },
];

pub(crate) fn routes(api: Api) -> axum::Router {
    let mut routes = axum::Router::new();
    for setting in SETTINGS {
        let read =
            move |State(api): State<Api>| async move { setting.answer(setting.get(&api).await) };
        let write = move |State(api): State<Api>, body: Bytes| async move {
            setting.answer(setting.put(&api, &body).await)
        };
        routes = routes.route(&format!("/config/{}", setting.name), get(read).put(write));
    }
    routes.with_state(api)
}

impl Setting {
    async fn get(self, api: &Api) -> Result<u64, Status> {
        let deadline = Deadline::after(None);
        let cluster = api.cluster(deadline).await?;
        // A head brings the newest topology, so a change made through another router is seen.
        cluster.head(deadline).await?;
        Ok((self.read)(&cluster.topology()))
    }

    async fn put(self, api: &Api, body: &[u8]) -> Result<u64, Status> {
        let value = self.parse(body).map_err(Status::invalid_argument)?;
        let wish = ReshapeRequest { change: Some((self.change)(value)) };
        let deadline = Deadline::after(None);
        api.cluster(deadline).await?.amend(Change::Reshape(wish), deadline).await?;
        Ok(value)
    }

    /// Takes what a `GET` gives, with or without its version.
    fn parse(self, body: &[u8]) -> Result<u64, String> {
        let Self { name, max, .. } = self;
        let expected =
            || format!("expected a JSON object with `{name}`, and at most `version` too");
        let mut fields: Map<String, Value> =
            serde_json::from_slice(body).map_err(|_| expected())?;
        if fields.remove("version").is_some_and(|version| version != VERSION) {
            return Err(format!("`version` must be the string {VERSION}, or be left out"));
        }
        let value = fields.remove(name).filter(|_| fields.is_empty()).ok_or_else(expected)?;
        let value = value.as_u64().filter(|value| (1..=max).contains(value));
        value.ok_or_else(|| format!("`{name}` must be a whole number from 1 to {max}"))
    }

    fn answer(self, outcome: Result<u64, Status>) -> Response {
        let (code, json) = match outcome {
            Ok(value) => (StatusCode::OK, json!({self.name: value, "version": VERSION})),
            Err(status) => {
                let code = match status.code() {
                    Code::InvalidArgument => StatusCode::BAD_REQUEST,
                    Code::Unavailable | Code::ResourceExhausted | Code::DeadlineExceeded => {
                        StatusCode::SERVICE_UNAVAILABLE
                    }
                    _ => StatusCode::INTERNAL_SERVER_ERROR,
                };
                (code, json!({"error": status.message(), "version": VERSION}))
            }
        };
        let headers =
            [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
        (code, headers, format!("{json}\n")).into_response()
    }
}
