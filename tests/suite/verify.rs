//! `tercet verify` passes on a sound cluster whatever it is doing, and names what is wrong in another.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::Value;
use tercet_client::{Cid, Client, Definition, RetentionRule, Term, Transaction};
use tercet_model::NodeId;
use tercet_proto::keys::encode_fingerprint;
use tercet_proto::topology::Group;
use tercet_proto::v1::reshape_request::Change;

use crate::harness::*;

const WKT: &str = "http://www.opengis.net/ont/geosparql#wktLiteral";
const ONE_SHARD: Shape = Shape { nodes: 3, shards: 1, replicas: 3 };

fn term(text: &str) -> Term {
    text.parse().unwrap()
}

/// Requires a failure that names one problem, and returns the line that does.
async fn the_problem(router: &Router) -> String {
    let output = router.cli(&["verify"]).await;
    assert_eq!((output.status.code(), output.stderr.lines().count()), (Some(1), 2), "{output:?}");
    output.stderr.lines().last().unwrap().trim().to_owned()
}

/// Asserts and retracts, in triples of several kinds and in raw keys.
async fn churn(client: &Client, round: usize) {
    let (key, value) = (term("key").cid(), term(&round.to_string()).cid());
    let write = Transaction::new()
        .assert_all(&numbered("label", round * 10..round * 10 + 20))
        .retract_all(&numbered("label", round * 5..round * 5 + 5))
        .assert_all(&Vec::from_iter((0..20).map(|n| triple(&format!("hub has m{round}-{n}")))))
        .assert(&triple(&format!("s{} colour c{}", round % 7, round % 3)))
        .assert(&triple(&format!("s{} seen v{round}", round % 7)))
        .assert(&triple(&format!("s{} place \"POINT({} 5)\"^^<{WKT}>", round % 7, round % 90)))
        .append(&term("sensor"), &term("reading"), &term(&round.to_string()))
        .increment(&term("visits"), &term("count"), 1)
        .insert_values(key, [value])
        .set_metadata(key, round.to_string());
    client.transact(write).await.unwrap();
}

#[tokio::test]
async fn a_sound_cluster_passes_under_writes_spreading_conversions_growth_and_purges() {
    let options = [TINY_MEMORY, &["--spread-threshold", "100"]].concat();
    let fleet = Fleet::found(Shape { shards: 2, ..ONE_SHARD }, &options).await;
    let (router, client, done) = (&fleet.router, fleet.router.client(), AtomicBool::new(false));
    client.define(&term("count"), Definition::new("counter").no_history()).await.unwrap();
    for (predicate, kind) in [("seen", "bloom"), ("place", "geo"), ("reading", "timeseries")] {
        client.define(&term(predicate), Definition::new(kind)).await.unwrap();
    }

    let writing = async {
        for round in (0..).take_while(|_| !done.load(Ordering::Relaxed)) {
            churn(&client, round).await;
        }
    };
    let verifying = async {
        let mut places = BTreeSet::new();
        while !done.load(Ordering::Relaxed) {
            let groups = client.verify(|_| {}).await.unwrap();
            // A new shard's replicas are not checked until they have started.
            assert!(groups[..3].iter().all(|group| group.is_sound()), "{groups:#?}");
            assert!(!format!("{groups:?}").contains("differ"), "{groups:#?}");
            places.insert(groups[0].tx);
        }
        assert!(places.len() > 1);
    };
    let changing = async {
        router.status_where("a key is spread", |status| !status.spread_keys.is_empty()).await;
        client.define(&term("label"), Definition::new("text").no_reverse()).await.unwrap();
        client.define(&term("colour"), Definition::new("bitmap")).await.unwrap();
        router.reshape(Change::Shards(3)).await.unwrap();
        router.status_where("the cluster has grown", |status| status.activities.is_empty()).await;
        let latest = client.status().await.unwrap().tx;
        client.set_retention(RetentionRule::Horizon(latest)).await.unwrap();
        client.define(&term("label"), Definition::default()).await.unwrap();
        done.store(true, Ordering::Relaxed);
    };
    tokio::join!(writing, verifying, changing);

    let latest = router.settled().await.tx;
    let text = router.cli(&["verify"]).await.succeeded();
    let names: Vec<_> = text.lines().map(|line| line.split(':').next().unwrap()).collect();
    assert_eq!(names, ["catalog", "shard 0", "shard 1", "shard 2"]);
    assert!(text.starts_with(&format!("catalog: transaction {latest}, hash ")), "{text}");
    assert!(text.lines().all(|line| line.ends_with(", replicas 1, 2, 3")), "{text}");
}

#[tokio::test]
async fn a_flipped_bit_that_no_read_would_meet_is_named() {
    let mut fleet = Fleet::found(ONE_SHARD, &[]).await;
    add(&fleet.router.client(), &numbered("p", 0..100)).await;
    fleet.router.settled().await;
    fleet.node(2).terminate().await;
    fleet.node(2).restart();
    fleet.router.settled().await;
    fleet.router.cli(&["verify"]).await.succeeded();

    // Just past the header is HDF5's own superblock, which a store never reads.
    let segment = segments(&fleet.folder(2, Group::Shard(0))).pop().unwrap();
    let flipped = fs::read(&segment).unwrap()[520] ^ 1;
    fs::File::options().write(true).open(&segment).unwrap().write_all_at(&[flipped], 520).unwrap();

    let problem = the_problem(&fleet.router).await;
    assert!(problem.starts_with("shard 0, node 2: ") && !problem.contains("differ"), "{problem}");
    let name = segment.file_name().unwrap().to_str().unwrap();
    assert!(problem.contains(&format!("{name} is corrupt")), "{problem}");
}

#[tokio::test]
async fn a_replica_that_is_down_is_named_and_the_others_are_still_compared() {
    let mut fleet = Fleet::found(ONE_SHARD, &[]).await;
    fleet.node(3).kill().await;

    let output = fleet.router.cli(&["verify", "--json"]).await;

    assert_eq!(output.status.code(), Some(1));
    assert!(output.stderr.contains("shard 0, node 3: not checked"), "{output:?}");
    assert!(!output.stderr.contains("differ"), "{output:?}");
    let report: Value = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!(report["sound"], false);
    for group in [&report["groups"][0], &report["groups"][1]] {
        let outcomes = [0, 1, 2].map(|replica| &group["replicas"][replica]["outcome"]);
        assert_eq!(outcomes, ["sound", "sound", "unchecked"]);
        assert!(group["hash"].is_string() && group["hash"] == group["replicas"][0]["hash"]);
    }
}

/// Commits a write, alters its `bytes` in a node's WAL in a way that no checksum notices, and has
/// the node replay it.
async fn misremember(fleet: &mut Fleet, write: Transaction, node: NodeId, bytes: &[u8]) {
    /// Adding CRC-32's own polynomial to a message leaves its CRC as it was.
    const POLYNOMIAL: [u8; 5] = [0x41, 0x06, 0x71, 0xDB, 0x01];
    // An inline write would be in the catalog's log too.
    let staging = fleet.add_router_with("staging", node, &["--inline-bytes", "0"]).await;
    staging.client().transact(write).await.unwrap();
    fleet.router.settled().await;
    let wal = wal_files(fleet.folder(node, Group::Catalog).parent().unwrap()).pop().unwrap();
    // A node can apply an entry that the others have synced before it has written its own copy.
    let find = async || {
        let content = fs::read(&wal).unwrap();
        content.windows(bytes.len()).rposition(|found| found == bytes).ok_or(())
    };
    let at = eventually("the write is in the node's log", find).await;
    fleet.node(node).kill().await;
    let mut content = fs::read(&wal).unwrap();
    content[at..].iter_mut().zip(POLYNOMIAL).for_each(|(byte, mask)| *byte ^= mask);
    fs::write(&wal, content).unwrap();
    fleet.node(node).restart();
    fleet.router.settled().await;
}

#[tokio::test]
async fn a_replica_that_holds_other_data_than_its_peers_is_named() {
    let mut fleet = Fleet::found(ONE_SHARD, &[]).await;
    let (key, value) = (Cid([1; 32]), term("value").cid());
    let write = Transaction::new().insert_values(key, [value]);

    misremember(&mut fleet, write, 2, &value.0).await;

    let problem = the_problem(&fleet.router).await;
    assert_eq!(problem, "shard 0, node 2: its data differs from other replicas'");
    rebuilt(&fleet).await;
}

#[tokio::test]
async fn a_replica_whose_indexes_disagree_is_named_and_rebuilt() {
    let mut fleet = Fleet::found(ONE_SHARD, &[]).await;
    let write = Transaction::new().assert(&triple("alice knows bob"));
    let fingerprint = fleet.topology().await.key().unwrap().fingerprint(&term("bob").cid());

    misremember(&mut fleet, write, 2, &encode_fingerprint(fingerprint)).await;

    let problem = the_problem(&fleet.router).await;
    assert!(
        problem.starts_with("shard 0, node 2: its indexes differ: the dictionary"),
        "{problem}"
    );
    rebuilt(&fleet).await;
}

async fn rebuilt(fleet: &Fleet) {
    eventually("the replica is rebuilt", async || {
        let groups = fleet.router.client().verify(|_| {}).await.unwrap();
        if groups.iter().all(|group| group.is_sound()) { Ok(()) } else { Err(groups) }
    })
    .await;
}
