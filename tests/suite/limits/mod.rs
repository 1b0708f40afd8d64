//! A request past a limit is refused by name, and overload harms nothing.
//!
//! `sizes` sends what is too large, `places` fills what is counted, `holders` sit on what they
//! have, and `overload` offers far more than a cluster can take, under a memory `cap`. A node
//! raises its own limit on `files`.

mod cap;
mod files;
mod holders;
mod overload;
mod places;
mod sizes;

use std::fmt::Debug;

use tonic::{Code, Status};

use crate::harness::*;
use crate::monitoring::page::Page;

/// Requires overload that names a limit, has both hints, and says that nothing was written.
#[track_caller]
fn assert_overloaded<T: Debug>(result: Result<T, Status>, limit: &str) {
    let status = assert_fails(result, &[Code::ResourceExhausted], limit);
    assert_eq!(outcome(&status), Some("not-committed"));
    let hint = status.metadata().get("tercet-retry-after-ms").expect("a retry hint");
    assert!(hint.to_str().unwrap().parse::<u64>().unwrap() > 0);
    assert_eq!(status.metadata().get("grpc-retry-pushback-ms"), Some(hint));
}

async fn metric(router: &Router, selection: &str) -> usize {
    Page::of(&router.http).await.sum(selection).expect("the metric exists") as usize
}

async fn assert_healthy(router: &Router) {
    assert_eq!(soon("health answers", router.get("/health")).await.unwrap().0, 200);
    let mut health = tonic_health::pb::health_client::HealthClient::new(router.channel());
    let check = health.check(tonic_health::pb::HealthCheckRequest::default());
    soon("gRPC's health answers", check).await.unwrap();
}
