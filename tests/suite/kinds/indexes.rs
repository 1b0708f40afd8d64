//! Profiles, options and statistics change what a query costs, and never its answer.

use std::collections::BTreeSet;

use rand::seq::IndexedRandom;
use tercet_client::{Transaction, Triple};
use tercet_model::Layout;
use tercet_proto::v1;

use super::api::*;
use crate::harness::*;

#[tokio::test]
async fn every_profile_gives_the_same_answers_with_or_without_reverse_indexes() {
    for (profile, indexes) in
        [("full", &["OSP", "POS", "SPO"][..]), ("reverse", &["POS", "SPO"]), ("minimal", &["SPO"])]
    {
        let store = Router::serve(&["--shards", "2", "--index-profile", profile]).await;
        let (api, mut rng) = (Api::of(&store), seeded_rng());
        let vocabulary = Vocabulary::new(12, 4, 4);
        let predicates = ["name0", "<http://example.org/1>", "name4"];
        let (mut model, mut past, mut used) = (BTreeSet::new(), Vec::new(), BTreeSet::new());

        // A bit for each predicate that has no reverse index.
        for unindexed in [0b000, 0b011, 0b110, 0b000] {
            let definitions = [0, 1, 2].map(|n| {
                (predicates[n], v1::Definition { no_reverse: unindexed >> n & 1 == 1, ..kind("") })
            });
            api.define(&definitions).await.unwrap();
            for _ in 0..4 {
                let retracts = vocabulary.triples(&mut rng, 60);
                let asserts = vocabulary.triples(&mut rng, 120);
                let swept = masked(&vocabulary.triple(&mut rng), [false, false, true]);
                let write = Transaction::new().retract_all(&retracts).retract_matching(&swept);
                let tx = api.client.transact(write.assert_all(&asserts)).await.unwrap().tx;
                model.retain(|fact| !retracts.contains(fact) && !swept.matches(fact));
                model.extend(asserts);
                past.push((as_of(tx), model.clone()));

                let (then, old) = past.choose(&mut rng).unwrap();
                for (read, state) in [(None, &model), (*then, old)] {
                    for shape in SHAPES {
                        let wanted = masked(&vocabulary.triple(&mut rng), shape);
                        let all = v1::QueryRequest {
                            pattern: Some((&wanted).into()),
                            read,
                            ..Default::default()
                        };
                        let matches = || state.iter().filter(|fact| wanted.matches(fact));
                        let what = format!("{wanted:?} at {read:?} under {profile}, {unindexed:b}");
                        let (found, shards) = api.explain(all.clone()).await;
                        assert_same(&found, matches(), &what);
                        used.extend(shards.into_iter().map(|shard| shard.index));

                        let kept: Vec<_> = predicates.sample(&mut rng, 2).copied().collect();
                        let some = v1::QueryRequest { predicates: terms(&kept), ..all };
                        let is_kept = |fact: &&Triple| kept.contains(&fact.predicate.as_str());
                        assert_same(&api.explain(some).await.0, matches().filter(is_kept), &what);
                    }
                }
            }
        }
        used.remove("");
        assert_eq!(Vec::from_iter(used), indexes, "the indexes that {profile} used");
    }
}

#[tokio::test]
async fn an_explanation_shows_the_index_and_the_shards_that_were_skipped() {
    let store = Router::serve(&[]).await;
    let api = Api::of(&store);
    let (common, rare) = (numbered("common", 0..2_000), triple("a rare \"value 7\""));
    add(&api.client, &[common.clone(), vec![rare.clone()]].concat()).await;
    let explain = async |text: &str| api.explain(query_request(text)).await.1;
    let entries = |shards: &[v1::ShardWork]| shards.iter().map(|one| one.entries).sum::<u64>();
    let readers = |shards: &[v1::ShardWork]| -> Vec<_> {
        let reading = shards.iter().filter(|one| !one.index.is_empty());
        reading.map(|one| (one.shard, one.index.clone(), one.scan, one.matches)).collect()
    };
    let [home, seventh] = [&rare, &common[7]].map(|fact| shard_of(&Layout::new(4, []), fact));

    let direct = explain("a rare ?").await;
    assert_eq!((direct.len(), readers(&direct)), (1, vec![(home, "SPO".into(), false, 1)]));
    let fanned = explain("? rare ?").await;
    assert_eq!((fanned.len(), readers(&fanned)), (4, vec![(home, "POS".into(), false, 1)]));
    let by_object = explain("? ? \"value 7\"").await;
    assert!(readers(&by_object).iter().all(|(_, index, scan, _)| index == "OSP" && !scan));
    assert_eq!(entries(&by_object), 2);
    assert_eq!(entries(&explain("? common \"value 7\"").await), 1);

    let keeping =
        v1::QueryRequest { predicates: terms(&["rare", "unknown"]), ..Default::default() };
    let (found, shards) = api.explain(keeping).await;
    assert_eq!((found, entries(&shards)), (vec![rare], 1));

    api.define(&[("common", v1::Definition { no_reverse: true, ..kind("") })]).await.unwrap();
    let scanned = explain("? common \"value 7\"").await;
    assert!(readers(&scanned).contains(&(seventh, "SPO".into(), true, 1)), "{scanned:?}");
    assert!(entries(&scanned) > 100, "{scanned:?}");
    assert_eq!(entries(&explain("? rare ?").await), 1);
}

#[tokio::test]
async fn statistics_count_triples_exactly_and_estimate_distinct_terms() {
    let mut store = Router::serve(&[]).await;
    let api = Api::of(&store);
    api.register(&[("age", "single"), ("unused", "geo")]).await;
    let likes: Vec<_> =
        (0..6_000).map(|n| triple(&format!("fan{} likes band{}", n / 3, n % 500))).collect();
    let ages = |offset| (0..300).map(move |n| triple(&format!("fan{n} age {}", (n + offset) % 30)));
    add(&api.client, &likes).await;
    add(&api.client, &likes[..100]).await;
    add(&api.client, &Vec::from_iter(ages(0).chain([triple("a gone b")]))).await;
    let later =
        Transaction::new().retract_all(likes.iter().step_by(3)).retract(&triple("a gone b"));
    api.client.transact(later.assert_all(&Vec::from_iter(ages(1)))).await.unwrap();

    let listed = api.list(&[]).await;
    assert_eq!(Vec::from_iter(listed.keys()), ["age", "likes", "unused"]);
    // Four times the estimate's standard error.
    let is_near = |estimate: u64, truth: u64| estimate.abs_diff(truth) * 100 <= truth * 28;
    for (name, triples, subjects, objects) in
        [("likes", 4_000, 2_000, 500), ("age", 300, 300, 30), ("unused", 0, 0, 0)]
    {
        let status = &listed[name];
        assert_eq!(status.triples, triples, "{status:?}");
        assert!(
            is_near(status.subjects, subjects) && is_near(status.objects, objects),
            "{status:?}"
        );
    }
    assert_eq!(Vec::from_iter(api.list(&["age"]).await.keys()), ["age"]);

    store.service.terminate().await;
    store.restart().await;
    assert_eq!(Api::of(&store).list(&[]).await, listed);
}
