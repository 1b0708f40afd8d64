//! `verify`.

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::{Value, json};
use tercet_client::{CheckOutcome, Client, GroupCheck, ReplicaCheck};

use crate::console::print;

#[derive(Args)]
pub struct Verify {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Verify {
    pub async fn run(self, client: &Client) -> Result<()> {
        // A reader that leaves must not turn a failed check into a success, so that waits till last.
        let mut printed = Ok(());
        let groups = client.verify(|group| {
            if !self.json && printed.is_ok() {
                printed = print(&line(group));
            }
        });
        let groups = groups.await?;
        let is_sound = groups.iter().all(GroupCheck::is_sound);
        if self.json {
            let groups: Value = groups.iter().map(to_json).collect();
            printed = print(&format!("{}\n", json!({"sound": is_sound, "groups": groups})));
        }
        let problems: String = groups.iter().flat_map(problems).collect();
        ensure!(is_sound, "not every replica is known to be sound:{problems}");
        printed
    }
}

fn name(group: &GroupCheck) -> String {
    group.shard.map_or("catalog".into(), |shard| format!("shard {shard}"))
}

fn line(group: &GroupCheck) -> String {
    let replica = |replica: &ReplicaCheck| match replica.outcome {
        CheckOutcome::Sound => replica.node.to_string(),
        outcome => format!("{} ({})", replica.node, outcome.as_str()),
    };
    let replicas = Vec::from_iter(group.replicas.iter().map(replica)).join(", ");
    let agreed = group.hash.as_ref().map(|hash| format!("transaction {}, hash {hash}", group.tx));
    format!("{}: {}, replicas {replicas}\n", name(group), agreed.as_deref().unwrap_or("no hash"))
}

fn problems(group: &GroupCheck) -> impl Iterator<Item = String> {
    group.replicas.iter().filter_map(|ReplicaCheck { node, problem, .. }| {
        Some(format!("\n{}, node {node}: {}", name(group), problem.as_ref()?))
    })
}

fn to_json(group: &GroupCheck) -> Value {
    let replicas = group.replicas.iter().map(|ReplicaCheck { node, outcome, hash, problem, .. }| {
        json!({"node": node, "outcome": outcome.as_str(), "hash": hash, "problem": problem})
    });
    json!({
        "shard": group.shard,
        "tx": group.tx.0,
        "hash": group.hash,
        "replicas": replicas.collect::<Value>(),
    })
}
