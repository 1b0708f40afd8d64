//! Writes, reads and late calls that straddle a move of data.

use std::collections::BTreeSet;

use tercet_client::Snapshot;
use tercet_model::{Layout, NodeId, ShardId};
use tercet_proto::internal::verdict::Verdict;
use tercet_proto::internal::{Commit, CommitRequest, DeliverRequest, ScanRequest};
use tercet_proto::topology::Group;
use tercet_proto::v1::StatusResponse;

use super::model::{Model, Write, heap_keys, heap_spreads};
use super::moves::{APART, Move, REPLICATED, flipped, grow};
use crate::harness::*;

/// A call's commit of a staged write. A router also sends others, to ask about a request id.
fn commit_in(call: &Call) -> Option<Commit> {
    let request = (call.method == "Commit").then(|| call.message::<CommitRequest>())?;
    request.commits.into_iter().find(|commit| commit.stage.is_some())
}

fn trap_commits(fleet: &Fleet) -> Trap {
    fleet.proxies.trap(|call| commit_in(call).is_some())
}

/// Holds a write between its stage and its commit while `change` runs. The commit must be refused,
/// and staged again under the new layout. Returns the shards of both attempts.
async fn straddle(
    fleet: &Fleet,
    model: &Model,
    write: Write,
    change: impl Future<Output = ()>,
) -> [Vec<ShardId>; 2] {
    let mut commits = trap_commits(fleet);
    let race = async move {
        let held = commits.next().await;
        let first = commit_in(&held.call).unwrap();
        for &shard in &first.shards {
            eventually("the slice is staged", async || {
                let report = fleet.survey().await.foremost(Group::Shard(shard)).cloned();
                if report.as_ref().unwrap().staged_bytes > 0 { Ok(()) } else { Err(report) }
            })
            .await;
        }
        drop(commits);
        change.await;
        let flip = fleet.topology().await.rules().layout().tx;
        assert!(first.rules_tx < flip);
        let mut commits = trap_commits(fleet);
        drop(held);
        let second = commit_in(&commits.next().await.call).unwrap();
        assert!(second.rules_tx >= flip && second.stage != first.stage);
        [first.shards, second.shards]
    };
    tokio::join!(model.write(&fleet.router, write), race).1
}

#[tokio::test]
async fn a_write_staged_before_shards_are_added_lands_on_the_new_ones() {
    let fleet = Fleet::found_behind_proxies(APART, &[]).await;
    let model = Model::with_history(&fleet.router).await;
    let write = Write::scattered(300..400).and(Write::scattered(100..200).undone());
    let change = async {
        grow(&fleet, 4).await;
        fleet.router.settled().await;
    };
    assert_eq!(straddle(&fleet, &model, write, change).await, [vec![0, 1], vec![0, 1, 2, 3]]);
    model.check(&fleet.router).await;
}

#[tokio::test]
async fn a_write_staged_before_its_key_spreads_lands_on_every_shard() {
    let shape = Shape { shards: 3, ..APART };
    let fleet = Fleet::found_behind_proxies(shape, &["--spread-threshold", "200"]).await;
    let (model, other) = (Model::default(), fleet.add_router("other", 1).await);
    model.write(&other, Write::heaped("hub", 0..100)).await;
    let write = Write::heaped("hub", 1_000..1_100).and(Write::heaped("hub", 0..50).undone());
    let change = async {
        model.write(&other, Write::heaped("hub", 100..500)).await;
        heap_spreads(&other, "hub").await;
    };
    let [first, second] = straddle(&fleet, &model, write, change).await;
    assert!(first.len() < 3 && second.len() == 3, "{first:?}, then {second:?}");
    model.check(&fleet.router).await;
}

#[tokio::test]
async fn a_write_staged_during_the_copy_cannot_commit_behind_the_fence() {
    let fleet = Fleet::found_behind_proxies(REPLICATED, &[]).await;
    let model = Model::with_history(&fleet.router).await;
    let late = fleet.add_router("late", 1).await;
    let mut growth = Move::begin(&fleet).await;
    let copying = growth.reach(&fleet, &model, "Pack", false).await;

    let mut commits = trap_commits(&fleet);
    let race = async {
        let commit = commits.next().await;
        drop((commits, copying));
        let fenced = growth.reach(&fleet, &model, "Deliver", true).await;
        // Played by hand, so that the catalog's verdict is in before the flip.
        let mut catalog = fleet.internal(fleet.leader(Group::Catalog).await);
        let request = CommitRequest { commits: Vec::from_iter(commit_in(&commit.call)) };
        let verdicts = catalog.commit(request).await.unwrap();
        let verdict = verdicts.into_inner().verdicts.remove(0).verdict;
        let fence = fleet.topology().await.rules().tx;
        assert_eq!(verdict, Some(Verdict::StaleRules(fence)));
        drop((commit, fenced, growth));
    };
    let write = Write::scattered(300..400).and(Write::scattered(100..200).undone());
    let (tx, ()) = tokio::join!(model.write(&late, write), race);
    assert!(tx.0 > flipped(&fleet, 4).await.rules().layout().tx);
    model.check(&fleet.router).await;
}

#[tokio::test]
async fn a_parcel_that_comes_late_brings_nothing_back() {
    let fleet = Fleet::found_behind_proxies(REPLICATED, &[]).await;
    let model = Model::with_history(&fleet.router).await;
    let mut growth = Move::begin(&fleet).await;
    let first = growth.reach(&fleet, &model, "Deliver", false).await;
    let parcel = first.call.message::<DeliverRequest>();
    assert!(parcel.parcel.as_ref().unwrap().stays.as_chunks().0.iter().any(|[_, end]| *end == 0));
    let deliver_again = async || {
        let mut leader = fleet.internal(fleet.leader(Group::Shard(parcel.shard)).await);
        leader.deliver(parcel.clone()).await.unwrap();
    };
    model.write(&fleet.router, Write::scattered(0..300).undone()).await;
    drop(first);

    let fenced = growth.reach(&fleet, &model, "Deliver", true).await;
    deliver_again().await;
    drop((fenced, growth));
    flipped(&fleet, 4).await;
    deliver_again().await;
    model.write(&fleet.router, Write::scattered(300..310)).await;
    model.check(&fleet.router).await;
}

#[tokio::test]
async fn a_router_with_a_stale_placement_is_refused_and_then_answers_in_full() {
    let fleet = Fleet::found_behind_proxies(APART, &[]).await;
    let stale = fleet.add_router("stale", 1).await;
    let mut commits = fleet.proxies.tap(|call| call.method == "Commit");
    let model = Model::with_history(&stale).await;
    let (tx, connection) = (model.last(), commits.seen()[0].from);
    // It then knows of that transaction, and can read as of it without the catalog.
    export(&stale.client()).await;

    // It hears news from two loops. Once a call of each is held, no reply is on its way.
    let deafen = async |method| {
        let mut trap = fleet.proxies.trap(move |c| c.from == connection && c.method == method);
        (trap.next().await, trap)
    };
    let deafness = (deafen("ReadHead").await, deafen("Report").await);
    let flip = grow(&fleet, 4).await.rules().layout().tx;
    fleet.router.settled().await;

    let mut scans = fleet.proxies.tap(|call| matches!(&*call.method, "Glance" | "Scan"));
    let mut heads = fleet.proxies.tap(move |c| c.from == connection && c.method == "ReadHead");
    let mut layouts = move || -> BTreeSet<(ShardId, u64)> {
        let tasks = scans.seen().into_iter().flat_map(|call| call.message::<ScanRequest>().tasks);
        tasks.map(|task| task.vantage.map(|at| (at.shard, at.layout)).unwrap()).collect()
    };
    let refusal = async {
        let asks = async || heads.seen().pop().ok_or("it has not");
        eventually("the router asks the catalog for news", asks).await;
        let tried = layouts();
        assert!(!tried.is_empty() && tried.iter().all(|&(_, layout)| layout < flip), "{tried:?}");
        drop(deafness);
    };
    let mut request = query_request("? p ?");
    request.read = super::pairs::as_of(Some(tx));
    let read = async { drain(stale.rpc().query(request).await).await.unwrap() };
    let (parts, ()) = tokio::join!(read, refusal);
    let found: Vec<_> = parts.into_iter().flat_map(|part| unpacked(part.triples)).collect();
    assert_same(&found, &model.state_at(tx).triples, "the stale router's answer");
    assert_eq!(layouts().iter().filter(|&&(_, layout)| layout == flip).count(), 4);
}

#[tokio::test]
async fn a_read_that_a_move_overtakes_is_answered_in_full() {
    let fleet = Fleet::found_behind_proxies(APART, &[]).await;
    let model = Model::with_history(&fleet.router).await;
    let mut scans = fleet.proxies.trap(|call| call.method == "Glance");
    let race = async {
        let planned = [scans.next().await, scans.next().await];
        drop(scans);
        let flip = grow(&fleet, 4).await.rules().layout().tx;
        // Shards keep what they gave away while this read runs, so the cluster cannot settle.
        let have_flipped = |status: &StatusResponse| {
            status.shards.iter().all(|shard| shard.replicas[0].tx >= flip)
        };
        fleet.router.status_where("the shards have the new layout", have_flipped).await;
        drop(planned);
    };
    let read = async {
        let request = with_deadline(query_request("? p ?"), 55);
        drain(fleet.router.rpc().query(request).await).await.unwrap()
    };
    let (parts, ()) = tokio::join!(read, race);
    let found: Vec<_> = parts.into_iter().flat_map(|part| unpacked(part.triples)).collect();
    assert_same(&found, &model.state_at(model.last()).triples, "the answer");
}

#[tokio::test]
async fn a_promoted_list_moves_with_its_history_and_is_a_list_again() {
    let mut fleet = Fleet::found(Shape { nodes: 1, shards: 1, replicas: 1 }, &[]).await;
    let moves =
        |name: &String| heap_keys(name).map(|key| Layout::new(2, []).home(&key)) == [Some(1); 2];
    let name = (0..).map(|n| format!("hub{n}")).find(moves).unwrap();
    let model = Model::default();
    let full = model.write(&fleet.router, Write::heaped(&name, 0..8_000)).await;
    model.write(&fleet.router, Write::heaped(&name, 2_000..3_000).undone()).await;
    assert!(has_value_list(&mut fleet, 1, 0).await, "nothing was promoted");

    grow(&fleet, 2).await;
    model.write(&fleet.router, Write::heaped(&name, 2_500..2_600)).await;
    fleet.router.settled().await;
    assert!(has_value_list(&mut fleet, 1, 1).await, "the new shard promoted nothing");
    let status = model.check(&fleet.router).await;
    assert_eq!((status.shards[0].triples, status.shards[1].triples), (0, 7_100));
    let past = fleet.router.client().query(&pattern(&format!("{name} member ?")));
    assert_eq!(past.at(Snapshot::AsOf(full)).count().await.unwrap().count, 8_000);
}

/// Restarts a node, which makes it checkpoint, and looks into a shard's segments meanwhile.
async fn has_value_list(fleet: &mut Fleet, node: NodeId, shard: ShardId) -> bool {
    fleet.router.settled().await;
    fleet.node(node).terminate().await;
    let mut found = false;
    for segment in segments(&fleet.folder(node, Group::Shard(shard))) {
        let contents = run(fleet.sandbox.command("h5dump").arg("--contents").arg(segment)).await;
        found |= contents.succeeded().contains("/lists/");
    }
    fleet.node(node).restart();
    fleet.router.settled().await;
    found
}
