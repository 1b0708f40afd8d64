//! `GET /status`: the fields of `tercet status --json` that tell where things are and how they fare.

use serde_json::{Value, json};
use tercet_proto::v1::{ReplicaStatus, StatusResponse};

pub(super) fn to_json(status: &StatusResponse) -> Value {
    let nodes = status.nodes.iter().map(|node| {
        json!({
            "id": node.id,
            "up": node.up,
            "address": node.address,
            "leaving": node.leaving,
            "disk_full": node.disk_full,
        })
    });
    let shards = status.shards.iter().map(|shard| {
        let mut group = group(shard.leader, &shard.replicas);
        group["id"] = shard.id.into();
        group["triples"] = shard.triples.into();
        group
    });
    let activities = status.activities.iter().map(|one| {
        let total = (one.total > 0).then_some(one.total);
        json!({"description": one.description, "done": one.done, "total": total})
    });
    json!({
        "tx": status.tx,
        "nodes": nodes.collect::<Value>(),
        "shards": shards.collect::<Value>(),
        "catalog": status.catalog.as_ref().map(|catalog| group(catalog.leader, &catalog.replicas)),
        "retention": {"oldest_tx": status.retention.as_ref().map_or(0, |kept| kept.oldest_tx)},
        "activities": activities.collect::<Value>(),
    })
}

fn group(leader: Option<u64>, replicas: &[ReplicaStatus]) -> Value {
    let states = replicas.iter().map(|replica| {
        let state = replica.state().as_str_name().trim_start_matches("REPLICA_STATE_");
        let failure = (!replica.failure.is_empty()).then_some(&replica.failure);
        json!({"node": replica.node, "state": state.to_lowercase(), "failure": failure})
    });
    json!({
        "leader": leader,
        "replicas": replicas.iter().map(|replica| replica.node).collect::<Value>(),
        "replica_states": states.collect::<Value>(),
    })
}
