//! A router's readiness.

use tercet_proto::v1::tercet_server::SERVICE_NAME;
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;

use crate::retry::Tries;
use crate::{Client, Outcome, Result};

impl Client {
    /// Whether the catalog and every shard had a leader when the router last looked, which it does
    /// each second. It needs no token.
    pub async fn is_ready(&self) -> Result<bool> {
        let request = HealthCheckRequest { service: SERVICE_NAME.into() };
        let mut tries = Tries::of_call(self);
        let ready = tries.run(&request, |rpc, request| async move {
            match rpc.health().check(request).await {
                Ok(answer) => Ok(answer.get_ref().status() == ServingStatus::Serving),
                // It has not looked yet.
                Err(status) if status.code() == Code::NotFound => Ok(false),
                Err(status) => Err(status),
            }
        });
        ready.await.map_err(|error| error.with_outcome(Outcome::NotCommitted))
    }
}
