//! The catalog's rules, with no Raft, clock or socket.

use prost::Message;
use tercet_btree::{Options, Store};
use tercet_model::{Fingerprint, Pattern};
use tercet_proto::internal::committed::Work;
use tercet_proto::internal::retention_rule::Rule;
use tercet_proto::internal::verdict::Verdict;
use tercet_proto::internal::{
    CatalogCommand, Commit, Condition, Layout, Replicas, RetentionRule, Rules, ShardPosition,
    Topology, Verdicts,
};
use tercet_proto::keys::marks;
use tercet_proto::topology::THIS_TX;

use super::audit::audit;
use super::machine::Catalog;
use super::requests::{WINDOW_MILLIS, WINDOWS};
use super::view::{NOTES, TIMES};
use crate::digest::Pass;
use crate::machine::StateMachine;

struct Rig {
    catalog: Catalog,
    time: u64,
    clock: u64,
    _dir: tempfile::TempDir,
}

impl Rig {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), Options::default()).unwrap();
        let topology =
            Topology { epoch: 1, shards: vec![Replicas::default(); 2], ..Default::default() };
        Self { catalog: Catalog::new(store, None, &topology), time: 1000, clock: 0, _dir: dir }
    }

    fn apply(&mut self, command: CatalogCommand) -> Vec<Verdict> {
        let reply =
            self.catalog.apply(CatalogCommand { time: self.time, clock: self.clock, ..command });
        let verdicts = Verdicts::decode(reply.unwrap()).unwrap().verdicts;
        verdicts.into_iter().map(|verdict| verdict.verdict.unwrap()).collect()
    }

    fn commit(&mut self, commit: Commit) -> Verdict {
        self.apply(CatalogCommand { commits: vec![commit], ..Default::default() }).remove(0)
    }

    fn tx(&mut self, commit: Commit) -> u64 {
        match self.commit(commit) {
            Verdict::Committed(transaction) => transaction.tx,
            refused => panic!("{refused:?}"),
        }
    }

    fn retain(&mut self, rule: Rule) {
        let retention = Some(RetentionRule { rule: Some(rule) });
        self.apply(CatalogCommand { retention, ..Default::default() });
    }
}

fn write(request: u64) -> Commit {
    Commit {
        request_low: request,
        expires: u64::MAX,
        stage: Some(Default::default()),
        shards: vec![0],
        ..Default::default()
    }
}

/// Term 0 is "any".
fn marked(terms: [u64; 3]) -> Vec<u32> {
    marks(Pattern::from(
        terms.map(|term| (term > 0).then_some(Fingerprint([term, term << 40 | term]))),
    ))
    .into()
}

fn touching(request: u64, terms: [u64; 3]) -> Commit {
    let mut footprint = marked(terms);
    footprint.sort_unstable();
    Commit { footprint, ..write(request) }
}

fn guarded(request: u64, read_tx: u64, terms: [u64; 3]) -> Commit {
    let condition = Condition { unchanged_through: read_tx, marks: marked(terms) };
    Commit { condition: Some(condition), ..write(request) }
}

#[test]
fn a_retry_gets_the_first_answer_for_a_whole_window() {
    let mut rig = Rig::new();
    rig.clock = WINDOW_MILLIS - 1;
    let first = rig.commit(write(7));
    rig.clock += WINDOW_MILLIS;
    assert_eq!(rig.commit(Commit { expires: 0, ..write(7) }), first);
    assert_eq!(rig.commit(Commit { digest: 1, ..write(7) }), Verdict::RequestReused(1));
    rig.clock += 1;
    assert_eq!(rig.tx(write(7)), 2);
}

#[test]
fn a_retry_in_the_same_command_gets_the_first_answer_and_each_commit_its_own_time() {
    let mut rig = Rig::new();
    let commits = vec![write(9), write(7), write(9), Commit { digest: 1, ..write(7) }];
    let verdicts = rig.apply(CatalogCommand { commits, ..Default::default() });
    assert_eq!((&verdicts[2], &verdicts[3]), (&verdicts[0], &Verdict::RequestReused(2)));
    for verdict in &verdicts[..2] {
        let Verdict::Committed(transaction) = verdict else { panic!("{verdict:?}") };
        assert_eq!(rig.catalog.view().describe(transaction.tx).unwrap().time, transaction.time);
    }
    assert_eq!((rig.commit(write(7)), rig.tx(write(8))), (verdicts[1].clone(), 3));
}

#[test]
fn each_shard_is_given_its_own_inline_slice_until_it_has_applied_it() {
    let mut rig = Rig::new();
    rig.tx(Commit { shards: vec![1, 0], slices: vec!["one".into(), "zero".into()], ..write(1) });
    for (shard, slice) in [(0, "zero"), (1, "one")] {
        let (view, behind) = (rig.catalog.view(), ShardPosition { shard, through: 0 });
        let commits = view.advance(behind).unwrap().commits;
        assert_eq!(commits[0].work, Some(Work::Inline(slice.into())));
        assert!(view.backlog_bytes(behind) > slice.len());
        assert_eq!(view.backlog_bytes(ShardPosition { shard, through: 1 }), 0);
    }
}

#[test]
fn an_expired_or_misplaced_write_is_refused_and_takes_no_number() {
    let mut rig = Rig::new();
    rig.clock = 50;
    assert_eq!(rig.commit(Commit { expires: 49, ..write(1) }), Verdict::Expired(50));
    assert_eq!(rig.commit(Commit { rules_tx: 2, ..write(1) }), Verdict::StaleRules(0));
    assert_eq!(rig.commit(Commit { shards: vec![2], ..write(1) }), Verdict::StaleRules(0));
    // A new leader's clock may be behind, and must not bring an expired write back.
    rig.clock = 0;
    assert_eq!(rig.commit(Commit { expires: 49, ..write(1) }), Verdict::Expired(50));
    assert_eq!(rig.tx(Commit { expires: 50, ..write(1) }), 1);
}

#[test]
fn new_rules_are_a_transaction_that_refuses_writes_split_before_it() {
    let mut rig = Rig::new();
    rig.tx(write(1));
    let old = Topology::clone(&rig.catalog.view().topology);
    let rules = Rules {
        next_layout: Some(Layout { tx: THIS_TX, ..Default::default() }),
        ..Default::default()
    };
    let new = Topology {
        epoch: 2,
        shards: vec![Replicas::default(); 3],
        rules: Some(rules),
        ..old.clone()
    };
    for revision in [new, Topology { epoch: 2, ..old }] {
        rig.apply(CatalogCommand { revision: Some(revision), ..Default::default() });
    }
    let view = rig.catalog.view();
    assert_eq!(view.head(0).shard_txs, [2, 2, 2]);
    assert_eq!(view.topology.rules().next_layout.as_ref().unwrap().tx, 2);
    assert_eq!(rig.commit(write(2)), Verdict::StaleRules(2));
    assert_eq!(rig.tx(Commit { rules_tx: 2, ..guarded(2, 0, [1, 2, 3]) }), 3);
}

#[test]
fn commit_times_rise_even_when_the_wall_clock_goes_back() {
    let mut rig = Rig::new();
    for (request, time) in [(1, 1000), (2, 10), (3, 5000)] {
        rig.time = time;
        rig.tx(write(request));
    }
    let view = rig.catalog.view();
    assert_eq!([1, 2, 3].map(|tx| view.describe(tx).unwrap().time), [1001, 1002, 5001]);
    assert_eq!([1000, 1001, 5000, 5001].map(|at| view.tx_at(at).unwrap().unwrap()), [0, 1, 2, 3]);
}

#[test]
fn a_guard_is_in_doubt_only_if_a_later_write_may_match_it() {
    let mut rig = Rig::new();
    rig.tx(touching(1, [1, 2, 3]));
    for pattern in [[1, 2, 3], [1, 2, 0], [0, 0, 3], [0, 0, 0]] {
        assert_eq!(rig.commit(guarded(2, 0, pattern)), Verdict::GuardInDoubt(1), "{pattern:?}");
    }
    assert_eq!(rig.tx(guarded(2, 0, [9, 2, 0])), 2);
    assert_eq!(rig.tx(guarded(3, 0, [3, 0, 0])), 3);
    assert_eq!(rig.tx(guarded(4, 1, [1, 2, 3])), 4);

    let sweep = rig.tx(touching(5, [0, 2, 0]));
    assert_eq!(rig.commit(guarded(6, 4, [9, 0, 9])), Verdict::GuardInDoubt(sweep));
    assert_eq!(rig.tx(guarded(6, 4, [9, 8, 0])), 6);
}

#[test]
fn a_guard_is_clear_of_a_write_that_has_its_subject_and_predicate_in_other_triples() {
    let mut rig = Rig::new();
    let mut footprint = [marked([1, 7, 3]), marked([8, 2, 3])].concat();
    footprint.sort_unstable();
    rig.tx(Commit { footprint, ..write(1) });
    assert_eq!(rig.tx(guarded(2, 0, [1, 2, 0])), 2);
}

#[test]
fn a_guard_older_than_the_footprints_is_in_doubt() {
    let mut rig = Rig::new();
    rig.apply(CatalogCommand { commits: (1..=5000).map(write).collect(), ..Default::default() });
    assert_eq!(rig.commit(guarded(0, 1, [1, 2, 3])), Verdict::GuardInDoubt(5000));
}

#[test]
fn a_shard_gets_the_clock_only_with_the_last_of_its_commits() {
    let mut rig = Rig::new();
    rig.clock = 9;
    rig.apply(CatalogCommand { commits: (1..=3000).map(write).collect(), ..Default::default() });
    let from = |through| ShardPosition { shard: 0, through };
    let first = rig.catalog.view().advance(from(0)).unwrap();
    assert_eq!((first.through, first.clock), (first.commits.last().unwrap().tx, 0));

    // A leader that asks from further back than the shard has reported is told of the gap.
    rig.apply(CatalogCommand { applied: vec![from(first.through)], ..Default::default() });
    let rest = rig.catalog.view().advance(from(0)).unwrap();
    assert_eq!((rest.after, rest.through, rest.clock), (first.through, 3000, 9));
    assert_eq!(first.commits.len() + rest.commits.len(), 3000);
}

#[test]
fn the_horizon_follows_the_rule_and_never_moves_back() {
    let mut rig = Rig::new();
    for request in 1..=5 {
        rig.time = request * 1000;
        rig.tx(Commit { note: format!("note {request}"), ..write(request) });
    }
    rig.retain(Rule::KeepMicros(1500));
    rig.retain(Rule::HorizonTx(1));
    assert_eq!(rig.catalog.state().footprints.len(), 2);
    let view = rig.catalog.view();
    assert_eq!(view.horizon().tx, 3);
    assert_eq!([3000, 3001].map(|at| view.tx_at(at).unwrap()), [None, Some(3)]);
    assert_eq!(view.describe(4).unwrap().note, "note 4");
    assert_eq!(view.trees.blob(super::view::NOTES, 2).unwrap(), None);
    assert_eq!([5001, 6000].map(|now| view.needs_purge(now).unwrap()), [false, true]);
}

#[test]
fn an_audit_notices_each_tree_being_tampered_with() {
    let audited = |tamper: &dyn Fn(&mut Store)| {
        let mut rig = Rig::new();
        rig.apply(CatalogCommand { commits: (1..=4).map(write).collect(), ..Default::default() });
        rig.retain(Rule::HorizonTx(2));
        tamper(rig.catalog.store_mut());
        let pass = Pass { trees: rig.catalog.store(), abandoned: &Default::default() };
        audit(pass, &rig.catalog.state()).map_err(|error| error.to_string())
    };
    let sound = audited(&|_| {}).unwrap();
    for tx in 2..=4 {
        let gap = audited(&|store| _ = store.remove_key(TIMES, [tx]).unwrap());
        assert!(gap.unwrap_err().contains("the commit time"));
    }
    let invented = audited(&|store| _ = store.insert(WINDOWS[0], [9; 2], [3; 5]).unwrap());
    assert!(invented.unwrap_err().contains("the request of transaction 3"));
    let forgotten = audited(&|store| store.clear(WINDOWS[0]).unwrap());
    assert_ne!(forgotten.unwrap().hash, sound.hash);
    let noted = audited(&|store| store.put_blob(NOTES, 3, b"note").unwrap());
    assert_ne!(noted.unwrap().hash, sound.hash);
}
