//! Asks a running node whether it is well, for health checks.

use std::time::Duration;

use tercet_model::NodeId;
use tercet_proto::internal::{Identity, ReportRequest};
use tercet_proto::link::{self, Transport};
use tercet_proto::topology::Group;
use tonic::Status;

const PATIENCE: Duration = Duration::from_secs(3);

/// The id of the node at `HOST:PORT`, if it is in a cluster and none of its replicas has failed.
/// Otherwise, what is wrong. It needs no quorum.
pub async fn probe(address: &str, transport: &Transport) -> Result<NodeId, String> {
    let ask = async {
        let link = transport.link(address)?;
        let Some(Identity { node, genesis: Some(genesis), .. }) =
            link::hello(link.clone()).await?.identity
        else {
            return Err(Status::unavailable("it has not found its cluster"));
        };
        let mut client = link::client(link::addressed(link, genesis.cluster_id, node));
        let request = ReportRequest { known_epoch: u64::MAX, ..Default::default() };
        let mut replicas = client.report(request).await?.into_inner().replicas.into_iter();
        match replicas
            .find_map(|replica| Some((Group::from_number(replica.group), replica.failure?)))
        {
            Some((group, failure)) => {
                Err(Status::unavailable(format!("its replica of {group} has stopped: {failure}")))
            }
            None => Ok(node),
        }
    };
    match tokio::time::timeout(PATIENCE, ask).await {
        Ok(outcome) => outcome.map_err(|status| status.message().to_owned()),
        Err(_) => Err("it did not answer in time".into()),
    }
}
