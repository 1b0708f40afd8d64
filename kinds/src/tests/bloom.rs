//! `bloom`.

use tercet_proto::v1::search::Query;

use super::*;

pub fn membership((subject, object): &(Term, Term)) -> Query {
    let (subject, object) = (Some(sent(subject)), Some(sent(object)));
    Query::Membership(v1::MembershipSearch { subject, object })
}

fn entries(cluster: &Cluster) -> usize {
    cluster.shards.iter().map(|shard| shard.entries.len()).sum()
}

#[test]
fn false_positives_stay_under_the_rate_however_the_filter_grows() {
    const ADDED: usize = 21_800;
    const STRANGERS: usize = 10_000;
    for (rate, subjects, batch) in [(0.01, 1, ADDED), (0.1, 1, 500), (0.01, 5000, 500)] {
        let kind = kind_with("bloom", "false_positive_rate", &rate.to_string()).unwrap();
        let mut cluster = Cluster::of(kind, 2);
        let triple = |n: usize| (subject(n % subjects), term(&format!("v{n}")));
        let added: Vec<_> = (0..ADDED).map(triple).collect();
        added.chunks(batch).for_each(|batch| cluster.add(batch));

        assert!(added.iter().all(|triple| cluster.count(&membership(triple)) == 1));
        let strangers = (ADDED..ADDED + STRANGERS).map(|n| cluster.count(&membership(&triple(n))));
        let measured = strangers.sum::<usize>() as f64 / STRANGERS as f64;
        println!("rate {rate}, {subjects} subjects: measured {measured}");
        assert!(measured < rate && measured > rate / 10.0, "{measured}");
    }
}

#[test]
fn adding_again_adds_nothing() {
    let mut cluster = Cluster::new("bloom", 2);
    let added: Vec<_> = (0..1000).map(|n| (subject(n % 3), Term::from(n as i64))).collect();
    cluster.add(added.iter().chain(&added));
    let before = entries(&cluster);
    assert!((980..=1000).contains(&before), "{before}");
    cluster.add(added.iter().rev());
    assert_eq!(entries(&cluster), before);
}

#[test]
fn a_bare_cid_is_the_term_that_hashes_to_it() {
    let mut cluster = Cluster::new("bloom", 2);
    let by_cid = membership(&(subject(1).cid().into(), term("5").cid().into()));
    assert!(cluster.search(&by_cid).is_empty());
    cluster.add(&[(subject(1), term("5"))]);
    assert_eq!(cluster.search(&by_cid).len(), 1);
}
