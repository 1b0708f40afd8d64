//! Liveness and readiness, over HTTP and through gRPC's standard health service.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use tercet_proto::v1::tercet_server::SERVICE_NAME;
use tokio::sync::SetOnce;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::cluster::Cluster;
use crate::measure::{Findings, Outlook};

type Found = Arc<SetOnce<Arc<Cluster>>>;

/// `Ok` once the catalog and every shard have a leader with a quorum, or else what is missing.
async fn readiness(found: &Found, outlook: Option<&Outlook>) -> Result<(), String> {
    let cluster = found.get().ok_or("the router has not found its cluster")?;
    let survey = cluster.survey(Vec::new(), true).await;
    let leaderless = cluster.leaderless(&survey);
    if let Some(outlook) = outlook {
        let (nodes, nodes_up) = (cluster.topology().nodes.len(), survey.reports.len());
        *outlook.0.lock() = Some(Findings { nodes, nodes_up, leaderless: leaderless.len() });
    }
    let names: Vec<_> = leaderless.iter().map(ToString::to_string).collect();
    if names.is_empty() { Ok(()) } else { Err(format!("no leader for {}", names.join(", "))) }
}

pub(crate) fn routes(found: Found) -> axum::Router {
    let ready = async |State(found): State<Found>| match readiness(&found, None).await {
        Ok(()) => (StatusCode::OK, "ready".to_owned()),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {cause}")),
    };
    axum::Router::new().route("/health", get("ok")).route("/ready", get(ready)).with_state(found)
}

/// Keeps the health of `tercet.v1.Tercet` equal to readiness, and the cluster's gauges current.
/// The empty name stays liveness.
pub(crate) async fn report(found: Found, reporter: HealthReporter) {
    let (mut reported, outlook) = (None, Outlook::new());
    loop {
        let ready = readiness(&found, Some(&outlook)).await.is_ok();
        // Each report wakes the service's watchers, so only changes are reported.
        if reported.replace(ready) != Some(ready) {
            let status = if ready { ServingStatus::Serving } else { ServingStatus::NotServing };
            reporter.set_service_status(SERVICE_NAME, status).await;
        }
        tokio::time::sleep(Duration::from_millis(if ready { 1000 } else { 50 })).await;
    }
}
