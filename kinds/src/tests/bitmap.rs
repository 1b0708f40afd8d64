//! `bitmap`.

use std::collections::{BTreeMap, BTreeSet};

use tercet_model::Operation;
use tercet_proto::v1::search::Query;

use super::*;

pub const COUNTS: Query = Query::Counts(v1::CountsSearch {});

#[test]
fn bitmaps_agree_with_the_triples_however_sparse_the_ids() {
    let gaps = [0, 9_000, (1 << 16) - 1, 3_000_000, 1 << 31].into_iter().cycle();
    for (mut random, id_gap) in seeds(10).zip(gaps) {
        let mut cluster = Cluster::new("bitmap", 3);
        cluster.shards.iter_mut().for_each(|shard| shard.id_gap = id_gap);
        let model = cluster.churn((0..400).map(|_| {
            (subject(random.random_range(0..100)), Term::from(random.random_range(0..6i64)))
        }));
        let mut counts = BTreeMap::new();
        model.iter().for_each(|(_, value)| *counts.entry(value.clone()).or_insert(0) += 1);
        let everyone: BTreeSet<_> = model.iter().map(|(subject, _)| subject.clone()).collect();

        for _ in 0..20 {
            cluster.shards.iter_mut().for_each(|shard| shard.hides_blobs = random.random());
            let found = cluster.search(&COUNTS).into_iter();
            let found = found.map(|found| (found.value.unwrap(), found.hit.count.unwrap()));
            assert_eq!(sorted(found), sorted(counts.clone()));

            let length = random.random_range(1..4);
            let values: Vec<i64> = (0..length).map(|_| random.random_range(0..7)).collect();
            let having = |least| {
                let has = |subject: &&Term| {
                    let has = |&&value: &&i64| model.contains(&((*subject).clone(), value.into()));
                    values.iter().filter(has).count() >= least
                };
                sorted(everyone.iter().filter(has).cloned())
            };
            let search = v1::ValuesSearch { values: values.iter().map(sent).collect() };
            assert_eq!(subjects(cluster.search(&Query::AnyOf(search.clone()))), having(1));
            assert_eq!(subjects(cluster.search(&Query::AllOf(search))), having(length));
        }
        cluster.write(Operation::Retract, &model);
        assert!(cluster.shards.iter().all(|shard| shard.blobs.is_empty()));
    }
}

#[test]
fn counts_cover_more_values_than_one_pass_holds() {
    let triples: Vec<_> = (0..66_000).map(|n| (subject(0), subject(n))).collect();
    let mut cluster = Cluster::new("bitmap", 1);
    cluster.add(&triples);
    let expected = sorted(triples.iter().map(|(_, value)| value.cid()));
    for hides_blobs in [false, true] {
        cluster.shards[0].hides_blobs = hides_blobs;
        let found = cluster.first(&COUNTS, 2000, 2000).into_iter();
        assert!(found.map(|found| found.value.unwrap().cid()).eq(expected[..2000].to_vec()));
    }
}
