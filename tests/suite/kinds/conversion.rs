//! A predicate that has data changes its kind online, or is refused and stays as it was.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;
use rand::rngs::StdRng;
use tercet_client::{Snapshot, Transaction, Triple, TxId};
use tercet_proto::v1::search::Query;
use tercet_proto::v1::{self, TextMode};
use tonic::Code;

use super::api::*;
use crate::harness::*;

const REFUSED: &[Code] = &[Code::FailedPrecondition];
/// Enough that a shard converts them in several steps.
const PLAYERS: usize = 70_000;
const SCORES: usize = 500;

fn scored(subject: usize, score: usize) -> Triple {
    triple(&format!("player{subject} score {score}"))
}

#[tokio::test]
async fn reads_and_writes_stay_right_while_a_predicate_is_converted() {
    let store = Router::serve(&["--shards", "1"]).await;
    let (api, mut rng) = (Api::of(&store), seeded_rng());
    let mut model: Vec<_> = (0..PLAYERS).map(|player| scored(player, player % SCORES)).collect();
    add(&api.client, &model).await;

    let unindexed = v1::Definition { no_reverse: true, ..kind("bitmap") };
    for target in [kind("single"), unindexed, kind("counter")] {
        convert_under_load(&api, &target, &mut model, &mut rng).await;
        let status = api.status_of("score").await;
        assert_eq!((status.definition.as_ref(), status.pending), (Some(&target), None));
        if target.kind == "bitmap" {
            let mut expected = BTreeMap::new();
            model.iter().for_each(|fact| *expected.entry(fact.object.clone()).or_default() += 1);
            let counts = api.hits(search("score", Query::Counts(v1::CountsSearch {}))).await;
            let count = |hit: v1::Hit| (parsed(hit.value).unwrap(), hit.count.unwrap());
            assert_eq!(expected, counts.unwrap().into_iter().map(count).collect());
        } else {
            assert_same(&api.triples("score", every_value()).await, &model, "the new index");
        }
    }
    assert_same(&find(&api.client, "? score ?").await, &model, "the triples");
}

/// Changes the definition while one client moves players to and from a score and another reads it.
async fn convert_under_load(
    api: &Api,
    target: &v1::Definition,
    model: &mut [Triple],
    rng: &mut StdRng,
) {
    let (watched, ended) = (pattern("? score 0"), Cell::new(false));
    let having = |model: &[Triple]| -> BTreeSet<_> {
        (0..PLAYERS).filter(|&player| watched.matches(&model[player])).collect()
    };
    let before = api.client.status().await.unwrap().tx;
    let mut states = BTreeMap::from([(before, having(model))]);
    let convert = async {
        let progress = api.define(&[("score", target.clone())]).await.unwrap();
        ended.set(true);
        progress
    };
    let write = async {
        let mut holders = having(model);
        while !ended.get() {
            let mut write = Transaction::new();
            for player in rand::seq::index::sample(rng, PLAYERS, 4) {
                let stays_out = holders.remove(&player) || rng.random();
                let score = if stays_out { rng.random_range(1..SCORES) } else { 0 };
                holders.extend((!stays_out).then_some(player));
                let old = std::mem::replace(&mut model[player], scored(player, score));
                write = write.retract(&old).assert(&model[player]);
            }
            states.insert(api.client.transact(write).await.unwrap().tx, holders.clone());
        }
    };
    let read = async {
        let mut answers = Vec::new();
        while !ended.get() {
            answers.push(api.client.query(&watched).all().await.unwrap());
        }
        answers
    };
    let (progress, (), answers) = tokio::join!(convert, write, read);
    assert!(progress.is_sorted_by_key(|step| step.done), "{progress:?}");

    // The first transaction that is no write began the conversion.
    let began = (before.0..).map(TxId).find(|tx| !states.contains_key(tx)).unwrap();
    let during = began..TxId(progress.last().unwrap().tx.unwrap());
    assert!(states.keys().any(|tx| during.contains(tx)), "no write fell in {during:?}");
    for answer in answers {
        let (_, holders) = states.range(..=answer.tx).next_back().unwrap();
        let expected: Vec<_> = holders.iter().map(|&player| scored(player, 0)).collect();
        assert_same(&answer.triples, &expected, &format!("the read at {}", answer.tx));
    }
}

#[tokio::test]
async fn data_that_does_not_fit_refuses_the_whole_change_with_examples() {
    let store = Router::serve(&[]).await;
    let api = Api::of(&store);
    let mut all: Vec<_> = (0..500).map(|player| scored(player, player)).collect();
    all.extend(numbered("label", 0..50));
    add(&api.client, &all).await;

    for (target, misfit, example) in [
        ("single", "player7 score 1000", "player7 score"),
        ("counter", "player7 score 1000", "player7 score"),
        ("counter", "newcomer score \"lots\"", "newcomer score \"lots\""),
    ] {
        add(&api.client, &[triple(misfit)]).await;
        let both = [("label", kind("text")), ("score", kind(target))];
        let refusal = assert_fails(api.define(&both).await, REFUSED, example);
        assert!(refusal.message().contains(target), "{refusal}");
        for status in api.list(&[]).await.into_values() {
            assert_eq!((status.definition, status.pending), (Some(kind("")), None));
        }
        assert_same(&export(&api.client).await, all.iter().chain([&triple(misfit)]), "the store");
        api.client.retract(&triple(misfit)).await.unwrap();
    }
    api.register(&[("label", "text"), ("score", "counter")]).await;
    assert_eq!(api.add_to("player7", "score", 1).await, 8);

    // Whichever of a conversion and a misfit comes second is refused.
    for delay in 0..8 {
        let name = format!("raced{delay}");
        add(&api.client, &[triple(&format!("a {name} 1"))]).await;
        let write = async {
            for _ in 0..delay {
                add(&api.client, &[triple(&format!("a {name} 1"))]).await;
            }
            api.write(write_request("", &[triple(&format!("b {name} text"))])).await
        };
        let change = [(name.as_str(), kind("counter"))];
        match tokio::join!(api.define(&change), write) {
            (Ok(_), written) => assert_fails(written, REFUSED, "has the kind counter"),
            (converted, written) => {
                written.unwrap();
                assert_fails(converted, REFUSED, &format!("b {name} text"))
            }
        };
    }
}

#[tokio::test]
async fn unregistering_leaves_a_set_with_every_triple_and_its_history() {
    let store = Router::serve(&[]).await;
    let api = Api::of(&store);
    let kinds = ["single", "counter", "timeseries", "bitmap", "geo", "text"];
    let options = |name| (name, v1::Definition { no_reverse: true, ..kind(name) });
    api.define(&kinds.map(options)).await.unwrap();
    let facts =
        ["a single 1", "a counter 2", "a bitmap b", "a geo \"POINT(1 2)\"", "a text \"hi\""];
    let first = add(&api.client, &facts.map(triple)).await;
    add(&api.client, &[triple("a single 2")]).await;
    api.add_to("a", "counter", 3).await;
    api.write(appending(vec![sample("a", "timeseries", second(5), "21"); 2])).await.unwrap();
    let all = export(&api.client).await;
    assert_eq!(all.len(), 7);
    let history = flatten(&api.client.log().all().await.unwrap());

    api.register(&kinds.map(|name| (name, ""))).await;
    assert_same(&export(&api.client).await, &all, "the triples");
    assert_same(&flatten(&api.client.log().all().await.unwrap()), &history, "the log");
    for fact in all.iter().chain(&facts.map(triple)) {
        let at = if all.contains(fact) { Snapshot::Strict } else { Snapshot::AsOf(first) };
        let reverse = api.client.query(&masked(fact, [false, true, true])).at(at).all().await;
        assert_eq!(reverse.unwrap().triples, std::slice::from_ref(fact));
    }
    add(&api.client, &[triple("a single 3"), triple("a geo nowhere")]).await;
    assert_eq!(find(&api.client, "a single ?").await.len(), 2);
    assert_fails(api.hits(search("counter", every_value())).await, REFUSED, "has the kind set");

    api.register(&[("counter", "counter"), ("timeseries", "timeseries")]).await;
    assert_eq!(api.add_to("a", "counter", 1).await, 6);
    assert_eq!(api.count(search("timeseries", samples_of("a"))).await.unwrap(), 2);
}

#[tokio::test]
async fn a_conversion_goes_on_after_the_catalogs_leader_is_killed() {
    let mut cluster = Cluster::up(&["--shards", "4"]).await;
    let api = Api::of(&cluster.router);
    let mut all = numbered("label", 0..2_000);
    add(&api.client, &all).await;

    // A shard with no quorum holds the conversion open, while the catalog still has one.
    let leader = cluster.catalog_leader().await;
    let down = [cluster.others(leader)[0], 4];
    let (working, stuck) = cluster.kill_two(down).await;
    assert!(!working.is_empty() && !stuck.is_empty());
    let interrupt = async {
        eventually("the conversion is under way", async || {
            let status = cluster.router.rpc().status(v1::StatusRequest {}).await.unwrap();
            let activities = status.into_inner().activities;
            if activities.iter().any(|one| one.done > 0) { Ok(()) } else { Err(activities) }
        })
        .await;
        let during = held_by(&cluster.ring, &working, &numbered("label", 2_000..2_100));
        add(&api.client, &during).await;
        all.extend(during);
        cluster.kill(&[leader]).await;
        down.iter().for_each(|&id| cluster.node(id).restart());
    };
    let change = [("label", kind("text"))];
    let (progress, ()) = tokio::join!(api.define(&change), interrupt);
    assert!(progress.unwrap().last().unwrap().tx.is_some());

    cluster.router.ready().await;
    let found = api.triples("label", words("value", TextMode::AllWords)).await;
    assert_same(&found, &all, "the new index");
}
