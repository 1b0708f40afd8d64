//! Waiting for a router that this process has started, whatever protects it.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use tercet_proto::link;
use tercet_proto::tls::ServerTls;
use tercet_proto::v1::tercet_server::SERVICE_NAME;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

/// A future that gives the router's URL, once the catalog and every shard have a leader.
pub fn of_router(
    grpc: SocketAddr,
    tls: Option<&ServerTls>,
) -> Result<impl Future<Output = String> + use<>> {
    let mut router = HealthClient::new(link::pinned(&grpc.to_string(), tls)?);
    let url = format!("{}://{grpc}", if tls.is_some() { "https" } else { "http" });
    Ok(async move {
        loop {
            let answer = router.check(HealthCheckRequest { service: SERVICE_NAME.into() }).await;
            if answer.is_ok_and(|answer| answer.get_ref().status() == ServingStatus::Serving) {
                return url;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    })
}
