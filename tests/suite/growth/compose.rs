//! The Compose cluster keeps its answers through a kill, a cut and new addresses.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs};

use tercet_client::{Client, ErrorKind, ReplicaState, Transaction, Triple};

use crate::harness::*;

const SUBCLASS_OF: &str = "<http://www.w3.org/2000/01/rdf-schema#subClassOf>";

/// A file to load, with its numbers of triples and of subclass triples.
struct Graph {
    file: PathBuf,
    triples: usize,
    subclasses: usize,
}

impl Graph {
    fn brick_or_generated(sandbox: &Sandbox) -> Self {
        if let Some(data) = env::var_os("TERCET_TEST_DATA").filter(|data| !data.is_empty()) {
            let file = PathBuf::from(data).join("data/brick-1.4.ttl");
            return Self { file, triples: 60_604, subclasses: 2_067 };
        }
        skip("Brick, as TERCET_TEST_DATA is not set; a generated graph stands in");
        let triples = [numbered(SUBCLASS_OF, 0..2_000), numbered("label", 0..8_000)].concat();
        let file = sandbox.path("generated.nt");
        fs::write(&file, ntriples(&triples)).unwrap();
        Self { file, triples: triples.len(), subclasses: 2_000 }
    }
}

/// Writes through one router, and reads through the other.
struct Store {
    writer: Client,
    reader: Client,
    triples: Vec<Triple>,
}

impl Store {
    async fn write_and_check(&mut self, stage: &str) {
        let (added, removed) =
            (numbered(stage, 0..200), self.triples.split_off(self.triples.len() - 300));
        let write = Transaction::new().assert_all(&added).retract_all(&removed);
        self.writer.transact(write).await.unwrap();
        self.triples.extend(added);
        assert_same(&export(&self.reader).await, &self.triples, stage);
    }

    /// Waits until the replicas on `down` are down, and all others are current.
    async fn sees_down(&self, down: Option<&str>) {
        let wanted = |node| match down == Some(&format!("node{node}")) {
            true => ReplicaState::Down,
            false => ReplicaState::Current,
        };
        eventually(&format!("just {down:?} is down"), async || {
            let status = self.reader.status().await.unwrap();
            let shards = status.shards.iter().flat_map(|shard| &shard.replicas);
            let mut replicas = shards.chain(&status.catalog.replicas);
            replicas.find(|one| one.state != wanted(one.node)).cloned().map_or(Ok(()), Err)
        })
        .await;
    }
}

#[tokio::test]
async fn containers_keep_their_answers_through_a_kill_a_cut_and_new_addresses() {
    let compose = match Compose::up().await {
        Ok(compose) => compose,
        Err(reason) => return skip(&format!("`docker info` fails: {reason}")),
    };
    assert_confined(&compose).await;
    let graph = Graph::brick_or_generated(&compose.sandbox);
    let mut load = compose.sandbox.command(tercet());
    run(load.arg("load").arg(&graph.file).envs(&compose.credentials)).await.succeeded();

    let ca = fs::read(&compose.credentials["TERCET_CA"]).unwrap();
    let anonymous = |url: String| Client::builder().endpoint(url).ca(ca.clone());
    let refusal = anonymous(compose.endpoints[1].clone()).build().unwrap().status().await;
    assert_eq!(refusal.unwrap_err().kind(), ErrorKind::Denied);
    let token = &compose.credentials["TERCET_TOKEN"];
    let patient =
        |url| anonymous(url).token(token).timeout(Duration::from_secs(50)).build().unwrap();
    let [writer, reader] = compose.endpoints.clone().map(patient);
    assert_eq!(find(&reader, &format!("? {SUBCLASS_OF} ?")).await.len(), graph.subclasses);
    let mut store = Store { triples: export(&reader).await, writer, reader };
    assert_eq!(store.triples.len(), graph.triples);

    let mut nodes = Vec::new();
    for node in ["node1", "node2", "node3"] {
        nodes.push((compose.address(node).await, node));
    }
    nodes.sort();
    let [(low, killed), (high, cut), (_, third)] = nodes.try_into().unwrap();

    compose.kill(killed).await;
    store.write_and_check("oneKilled").await;
    store.sees_down(Some(killed)).await;
    compose.start(killed).await;
    store.sees_down(None).await;

    compose.disconnect(cut).await;
    store.write_and_check("oneCutOff").await;
    store.sees_down(Some(cut)).await;

    // Docker hands out the lowest free address, so the two come back on each other's.
    compose.kill(killed).await;
    compose.reconnect(cut).await;
    compose.start(killed).await;
    assert_eq!([compose.address(cut).await, compose.address(killed).await], [low, high]);
    store.sees_down(None).await;
    compose.healthy().await;

    // The catalog has no quorum now without both of them.
    compose.kill(third).await;
    store.write_and_check("bothHealed").await;
    compose.down().await;
}

async fn assert_confined(compose: &Compose) {
    for service in SERVICES {
        let container = compose.inspect(service).await;
        assert_eq!(container["Config"]["User"], "65532:65532");
        let ports = container["NetworkSettings"]["Ports"].as_object().unwrap().values();
        let published = ports.filter_map(|bindings| bindings.as_array()).flatten();
        let hosts: Vec<_> = published.map(|binding| binding["HostIp"].as_str().unwrap()).collect();
        let (is_node, mounts) = (service.starts_with("node"), container["Mounts"].as_array());
        assert_eq!(hosts, vec!["127.0.0.1"; if is_node { 0 } else { 2 }], "{service}");
        let (data, others): (Vec<_>, Vec<_>) =
            mounts.unwrap().iter().partition(|m| m["RW"] == true);
        assert_eq!(data.len(), usize::from(is_node), "{service}");
        let others: Vec<_> = others.iter().map(|mount| &mount["Destination"]).collect();
        assert_eq!(others, ["/secrets"], "{service}");
        assert!(!container.to_string().contains(&compose.credentials["TERCET_TOKEN"]), "{service}");
    }
}
