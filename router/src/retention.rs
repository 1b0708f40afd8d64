//! Sets and describes how much history is kept.

use std::sync::Arc;
use std::time::Duration;

use tercet_model::TxId;
use tercet_proto::internal::retention_rule::Rule;
use tercet_proto::internal::{Head, RetentionRule};
use tercet_proto::link::Client;
use tercet_proto::topology::Group;
use tercet_proto::v1::set_retention_request::Rule as Wanted;
use tercet_proto::v1::{Retention, SetRetentionRequest};
use tonic::Status;

use crate::cluster::Cluster;
use crate::deadline::Deadline;

/// Under a shorter rule, the horizon would overtake ordinary reads while they run.
const MIN_KEEP: Duration = Duration::from_secs(1);

pub(crate) fn describe(head: &Head) -> Retention {
    let keep = head.keep_micros.and_then(|micros| Duration::from_micros(micros).try_into().ok());
    Retention { oldest_tx: head.horizon, keep }
}

pub(crate) async fn set(
    cluster: &Cluster,
    request: SetRetentionRequest,
    deadline: Deadline,
) -> Result<Retention, Status> {
    let rule = match request.rule {
        Some(Wanted::KeepAll(true)) => Rule::KeepAll(true),
        Some(Wanted::Keep(keep)) => match Duration::try_from(keep) {
            Ok(keep) if keep >= MIN_KEEP => {
                Rule::KeepMicros(keep.as_micros().try_into().unwrap_or(u64::MAX))
            }
            _ => return Err(Status::invalid_argument("history must be kept for at least 1 s")),
        },
        Some(Wanted::HorizonTx(tx)) => {
            cluster.head_reaching(TxId(tx), deadline).await?;
            Rule::HorizonTx(tx)
        }
        Some(Wanted::HorizonTime(time)) => {
            let head = cluster.head_at_time(time, deadline).await?;
            Rule::HorizonTx(head.found_tx.unwrap_or(head.horizon))
        }
        Some(Wanted::KeepAll(false)) | None => {
            return Err(Status::invalid_argument("the request has no retention rule"));
        }
    };
    let retain = async |mut node: Client| node.retain(RetentionRule { rule: Some(rule) }).await;
    let mut head = cluster.call(Group::Catalog, deadline, retain).await?;
    cluster.members.learn(head.topology.take());
    Ok(describe(&cluster.remember(Arc::new(head))))
}
