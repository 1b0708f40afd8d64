//! `status`.

use anyhow::Result;
use clap::Args;
use indicatif::HumanCount;
use serde_json::{Value, json};
use tercet_client::{
    Client, NodeId, ReplicaState, ReplicaStatus, Settings, SpreadKey, Status as Cluster,
};

use crate::console::{escape_controls, print};
use crate::format::table;
use crate::{meter, retention};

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
    let nodes = cluster.nodes.iter().map(|node| {
        json!({
            "id": node.id,
            "up": node.up,
            "address": node.address,
            "leaving": node.leaving,
            "disk_full": node.disk_full,
        })
    });
    let activities = (cluster.activities.iter())
        .map(|one| json!({"description": one.description, "done": one.done, "total": one.total}));
    let Settings { replicas, promotion_threshold, spread_threshold, profile, batch_size, .. } =
        cluster.settings;
    let shards = cluster.shards.iter().map(|shard| {
        let mut group = group_json(shard.leader, &shard.replicas);
        group["id"] = shard.id.into();
        group["triples"] = shard.triples.into();
        group["key_values"] = shard.key_values.into();
        group
    });
    json!({
        "tx": cluster.tx.0,
        "epoch": cluster.epoch,
        "nodes": nodes.collect::<Value>(),
        "shards": shards.collect::<Value>(),
        "catalog": group_json(cluster.catalog.leader, &cluster.catalog.replicas),
        "retention": retention::to_json(cluster.retention),
        "activities": activities.collect::<Value>(),
        "spread_keys": cluster.spread_keys.iter().map(spread_key_json).collect::<Value>(),
        "settings": {
            "replicas": replicas,
            "index_profile": profile.as_str(),
            "promotion_threshold": promotion_threshold,
            "spread_threshold": spread_threshold,
            "batch_size": batch_size,
        },
    })
}

fn spread_key_json(key: &SpreadKey) -> Value {
    match key {
        SpreadKey::Triples { subject, predicate, .. } => {
            json!({"subject": subject.as_str(), "predicate": predicate.as_str()})
        }
        SpreadKey::Raw(key) => json!({"key": key.to_string()}),
        _ => json!({}),
    }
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
        let state = if node.leaving { format!("{state}, leaving") } else { state.into() };
        let state = if node.disk_full { format!("{state}, disk full") } else { state };
        nodes.push([node.id.to_string(), state, node.address.clone()]);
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
    let raw = match cluster.shards.iter().map(|shard| shard.key_values).sum() {
        0 => String::new(),
        entries => format!(", {} entries of raw keys", HumanCount(entries)),
    };
    let settings = settings_text(cluster.settings);
    let activities = cluster.activities.iter();
    let activities = activities.map(|one| meter::describe(&one.description, one.done, one.total));
    format!(
        "transaction {tx}, {triples} triples{raw}\n{retention}\n{settings}\n\n{nodes}\n{groups}"
    ) + &section("SPREAD KEYS", cluster.spread_keys.iter().map(spread_key_text))
        + &section("UNDER WAY", activities)
}

fn settings_text(settings: Settings) -> String {
    format!(
        "replicas {}, index profile {}, promotion threshold {}, spread threshold {}, batch size {}",
        settings.replicas,
        settings.profile.as_str(),
        settings.promotion_threshold,
        settings.spread_threshold,
        settings.batch_size
    )
}

fn spread_key_text(key: &SpreadKey) -> String {
    match key {
        SpreadKey::Triples { subject, predicate, .. } => format!("{subject} {predicate}"),
        SpreadKey::Raw(key) => key.to_string(),
        other => format!("{other:?}"),
    }
}

/// Lines under a heading, or nothing if there are none.
fn section(heading: &str, lines: impl Iterator<Item = String>) -> String {
    let body: String = lines.map(|line| line + "\n").collect();
    if body.is_empty() { body } else { format!("\n{heading}\n{}", escape_controls(&body)) }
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
