//! `status`.

use anyhow::Result;
use clap::Args;
use indicatif::HumanCount;
use serde_json::{Value, json};
use tercet_client::{Client, NodeId, ReplicaState, ReplicaStatus, Status as Cluster};

use crate::console::{escape_controls, print};
use crate::retention;

#[derive(Args)]
pub struct Status {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Status {
    pub async fn run(self, client: &Client) -> Result<()> {
        let cluster = client.status().await?;
        print(&if self.json { format!("{}\n", to_json(&cluster)) } else { to_text(&cluster) })
    }
}

fn to_json(cluster: &Cluster) -> Value {
    let nodes = (cluster.nodes.iter())
        .map(|node| json!({"id": node.id, "up": node.up, "address": node.address}));
    let shards = cluster.shards.iter().map(|shard| {
        let mut group = group_json(shard.leader, &shard.replicas);
        group["id"] = shard.id.into();
        group["triples"] = shard.triples.into();
        group
    });
    json!({
        "tx": cluster.tx.0,
        "epoch": cluster.epoch,
        "nodes": nodes.collect::<Value>(),
        "shards": shards.collect::<Value>(),
        "catalog": group_json(cluster.catalog.leader, &cluster.catalog.replicas),
        "retention": retention::to_json(cluster.retention),
    })
}

fn group_json(leader: Option<NodeId>, replicas: &[ReplicaStatus]) -> Value {
    let states = replicas.iter().map(|replica| {
        json!({
            "node": replica.node,
            "state": replica.state.as_str(),
            "tx": replica.tx.0,
            "triples": replica.triples,
            "failure": replica.failure,
        })
    });
    json!({
        "leader": leader,
        "replicas": replicas.iter().map(|replica| replica.node).collect::<Value>(),
        "replica_states": states.collect::<Value>(),
    })
}

fn to_text(cluster: &Cluster) -> String {
    let triples = HumanCount(cluster.shards.iter().map(|shard| shard.triples).sum());
    let mut nodes = vec![["NODE", "STATE", "ADDRESS"].map(String::from)];
    for node in &cluster.nodes {
        let state = if node.up { "up" } else { "down" };
        nodes.push([node.id.to_string(), state.into(), node.address.clone()]);
    }

    let mut groups = vec![["SHARD", "LEADER", "TRIPLES", "REPLICAS"].map(String::from)];
    let mut group = |name: String, leader: Option<NodeId>, triples, replicas: &[ReplicaStatus]| {
        let leader = leader.map_or("none".into(), |leader| leader.to_string());
        let replicas: Vec<_> = replicas.iter().map(replica_text).collect();
        groups.push([name, leader, triples, replicas.join(", ")]);
    };
    group("catalog".into(), cluster.catalog.leader, String::new(), &cluster.catalog.replicas);
    for shard in &cluster.shards {
        let triples = HumanCount(shard.triples).to_string();
        group(shard.id.to_string(), shard.leader, triples, &shard.replicas);
    }

    let (tx, retention) = (cluster.tx, retention::describe(cluster.retention));
    let (nodes, groups) = (table(&nodes), table(&groups));
    format!("transaction {tx}, {triples} triples\n{retention}\n\n{nodes}\n{groups}")
}

fn replica_text(replica: &ReplicaStatus) -> String {
    let (node, state) = (replica.node, replica.state.as_str());
    match (&replica.failure, replica.state) {
        (Some(failure), _) => format!("{node} ({state}: {})", escape_controls(failure)),
        (None, ReplicaState::Current) => node.to_string(),
        (None, ReplicaState::Behind) => format!("{node} ({state}, at {})", replica.tx),
        (None, _) => format!("{node} ({state})"),
    }
}

fn table<const N: usize>(rows: &[[String; N]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let padded = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell}{}", " ".repeat(width + 2 - cell.len())));
        padded.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up() {
        let rows = [["A", "BB", "C"], ["aaa", "", "ccc"]].map(|row| row.map(String::from));
        assert_eq!(table(&rows), "A    BB  C\naaa      ccc\n");
    }
}
