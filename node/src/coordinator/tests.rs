//! The coordinator's decisions, with no cluster behind them.

use tercet_model::NodeId;
use tercet_proto::internal::amendment::Change;
use tercet_proto::internal::{
    Amendment, Conversion, Edition, Join, Layout, Member, Registration, ReplicaReport, Replicas,
    ReportResponse, Rules, SpreadKey, Topology,
};
use tercet_proto::members::Survey;
use tercet_proto::v1::reshape_request::Change as Reshape;
use tercet_proto::v1::{Definition, ReshapeRequest};
use tonic::{Code, Status};

use super::balance::{self, Step};
use super::{amend, convert, relocate};

/// Three nodes that each hold everything.
fn cluster(shards: u32) -> Topology {
    let all = Replicas { nodes: vec![1, 2, 3], ..Default::default() };
    Topology {
        epoch: 1,
        nodes: (1..=3)
            .map(|id| Member { id, address: format!("n{id}:1"), leaving: false })
            .collect(),
        catalog: Some(all.clone()),
        shards: vec![all; shards as usize],
        rules: Some(Rules {
            layout: Some(Layout { shards, ..Default::default() }),
            ..Default::default()
        }),
        wanted_replicas: 3,
        wanted_shards: shards,
        last_node_id: 3,
        ..Default::default()
    }
}

/// Each group is led by its first node that is up, if most are.
fn survey(topology: &Topology, down: &[NodeId]) -> Survey {
    let report = |node: NodeId| {
        let replica = |group| {
            let nodes = topology.replicas(group);
            let up: Vec<_> = nodes.iter().filter(|node| !down.contains(node)).collect();
            let leads = *up[0] == node && up.len() * 2 > nodes.len();
            ReplicaReport {
                group: tercet_proto::topology::Group::number(group),
                leads,
                ..Default::default()
            }
        };
        (
            node,
            ReportResponse {
                replicas: topology.held_by(node).map(replica).collect(),
                folder_id: node,
                ..Default::default()
            },
        )
    };
    Survey {
        reports: topology
            .nodes
            .iter()
            .map(|member| member.id)
            .filter(|node| !down.contains(node))
            .map(report)
            .collect(),
    }
}

fn wish(topology: &mut Topology, change: Change, down: &[NodeId]) -> Result<(), Status> {
    let mut new = topology.clone();
    amend::apply(&mut new, Amendment { change: Some(change) }, &survey(topology, down))?;
    *topology = new;
    Ok(())
}

fn reshape(change: Reshape) -> Change {
    Change::Reshape(ReshapeRequest { change: Some(change) })
}

fn joining(id: NodeId, address: &str) -> Change {
    Change::Join(Join { id, address: address.into(), folder_id: 99 })
}

/// Takes steps until only leaders are left to move, and returns how many replicas were filled.
fn settle(topology: &mut Topology, down: &[NodeId]) -> usize {
    let mut filled = 0;
    for _ in 0..200 {
        let (seen, steps) = (topology.clone(), balance::plan(topology, &survey(topology, down)));
        if steps.iter().all(|step| matches!(step, Step::HandOver(..))) {
            return filled;
        }
        for step in steps {
            if let Step::Aim(group, target) = &step {
                let new =
                    target.iter().filter(|node| !seen.replicas(*group).contains(node)).count();
                assert!(new <= 1 && target.len() + 1 >= seen.replicas(*group).len(), "{step}");
                filled += new;
            }
            step.record(&seen, topology).ok();
        }
    }
    panic!("the plan never ends");
}

#[test]
fn replicas_spread_over_new_nodes_and_come_back_when_those_leave() {
    let mut topology = cluster(10);
    for address in ["n4:1", "n5:1"] {
        wish(&mut topology, joining(0, address), &[]).unwrap();
    }
    assert_eq!(settle(&mut topology, &[]), 12);
    assert_eq!(topology.loads().into_values().collect::<Vec<_>>(), [6; 5]);

    for node in [1, 4] {
        wish(&mut topology, reshape(Reshape::RemoveNode(node)), &[]).unwrap();
    }
    settle(&mut topology, &[]);
    assert_eq!(Vec::from_iter(topology.loads()), [(2, 10), (3, 10), (5, 10)]);
    assert_eq!((topology.nodes.len(), topology.held_by(5).count()), (3, 11));
    assert_eq!(
        wish(&mut topology, joining(4, "n4:1"), &[]).unwrap_err().code(),
        Code::FailedPrecondition
    );
}

#[test]
fn a_dead_node_is_replaced_only_once_there_is_room_and_a_quorum() {
    let mut topology = cluster(4);
    let remove = || reshape(Reshape::RemoveNode(3));
    assert!(wish(&mut topology, remove(), &[3]).unwrap_err().message().contains("add a node"));
    for address in ["n4:1", "n5:1"] {
        wish(&mut topology, joining(0, address), &[]).unwrap();
    }
    assert!(wish(&mut topology, remove(), &[2, 3]).unwrap_err().message().contains("no quorum"));
    wish(&mut topology, remove(), &[3]).unwrap();
    settle(&mut topology, &[3]);
    assert!(
        topology.member(3).is_none()
            && topology.groups().all(|group| topology.replicas(group).len() == 3)
    );
}

#[test]
fn a_move_to_a_node_that_is_given_up_keeps_the_old_replica() {
    for (nodes, target, wanted) in [(vec![1, 4], vec![4], 1), (vec![1, 2, 3, 4], vec![2, 3, 4], 3)]
    {
        let mut topology = Topology { wanted_replicas: wanted, ..cluster(1) };
        topology.nodes.push(Member { id: 4, address: "n4:1".into(), leaving: true });
        topology.shards[0] = Replicas { nodes, target, founders: Vec::new() };
        let steps = balance::plan(&topology, &survey(&topology, &[4]));
        assert!(
            matches!(&steps[0], Step::Aim(_, to) if to.contains(&1) && to.len() == wanted as usize)
        );
        settle(&mut topology, &[4]);
        assert_eq!(topology.member(4), None);
    }
}

#[test]
fn the_replica_count_changes_one_node_at_a_time() {
    let mut topology = cluster(3);
    assert!(wish(&mut topology, reshape(Reshape::Replicas(4)), &[]).is_err());
    for replicas in [1, 3] {
        wish(&mut topology, reshape(Reshape::Replicas(replicas)), &[]).unwrap();
        settle(&mut topology, &[]);
        assert_eq!(topology.loads().into_values().collect::<Vec<_>>(), [replicas as usize; 3]);
    }
    let steps = balance::plan(&cluster(3), &survey(&cluster(3), &[]));
    assert!(matches!(steps[..], [Step::HandOver(_, 1, 2)]), "{steps:?}");
}

#[test]
fn an_id_or_an_address_that_is_in_use_cannot_be_taken() {
    let mut topology = cluster(1);
    for (id, address) in [(2, "new:1"), (0, "n2:1"), (4, "n2:1")] {
        assert!(wish(&mut topology, joining(id, address), &[]).is_err());
    }
    wish(&mut topology, joining(0, "n2:1"), &[2]).unwrap();
    assert_eq!(topology, cluster(1));
}

#[test]
fn a_move_waits_until_the_last_one_is_tidied() {
    let topology = Topology { wanted_shards: 6, ..cluster(4) };
    let mut survey = survey(&topology, &[]);
    let begun = relocate::next_move(&topology, &survey).unwrap();
    assert_eq!((begun.shards.len(), begun.shards[5].founders.len()), (6, 3));
    survey.reports.values_mut().for_each(|report| report.replicas[1].untidy = true);
    assert_eq!(relocate::next_move(&topology, &survey), None);
}

fn define(topology: &mut Topology, kind: &str, no_history: bool) -> Option<String> {
    let definition = Some(Definition { kind: kind.into(), no_history, ..Default::default() });
    let pending = Some(Edition { definition, ..Default::default() });
    let registrations = vec![Registration { predicate: "p".into(), active: None, pending }];
    topology.epoch += 1;
    wish(topology, Change::Convert(Conversion { id: topology.epoch, registrations }), &[]).unwrap();
    convert::begin(topology);
    if topology.rules().is_converting() {
        convert::end(topology, None);
    }
    topology.conclusions.last().unwrap().refusal.clone()
}

#[test]
fn options_keep_the_index_and_a_filter_is_for_good() {
    let mut topology = cluster(2);
    let index =
        |topology: &Topology| topology.rules().registrations[0].active.as_ref().unwrap().index;
    assert_eq!(define(&mut topology, "single", false), None);
    let first = index(&topology);
    define(&mut topology, "single", true);
    assert_eq!(index(&topology), first);
    define(&mut topology, "counter", true);
    assert_ne!(index(&topology), first);
    define(&mut topology, "", false);
    assert_eq!(topology.rules().registrations, []);

    define(&mut topology, "bloom", false);
    assert_eq!(define(&mut topology, "bloom", false), None);
    assert!(define(&mut topology, "", false).unwrap().contains("cannot be changed"));
}

#[test]
fn a_predicate_with_a_spread_key_takes_no_kind_that_needs_one_owner() {
    let mut topology = cluster(2);
    let key = SpreadKey { subject: "s".into(), predicate: "p".into(), raw: Vec::new() };
    topology.rules.as_mut().unwrap().layout.as_mut().unwrap().spread.push(key);
    assert!(define(&mut topology, "bitmap", false).unwrap().contains("spread"));
    assert_eq!(define(&mut topology, "text", false), None);
}

#[test]
fn a_move_fences_once_its_passes_are_short_or_have_stopped_shrinking() {
    let passes_before_the_fence = |millis: &[u64]| {
        let mut previous = std::time::Duration::MAX;
        (1..).zip(millis).find_map(|(passes, &millis)| {
            let latest = std::time::Duration::from_millis(millis);
            let previous = std::mem::replace(&mut previous, latest);
            super::relocate::is_time_to_fence(passes, previous, latest).then_some(passes)
        })
    };

    assert_eq!(passes_before_the_fence(&[100]), Some(1));
    assert_eq!(passes_before_the_fence(&[9000, 1800, 900, 400, 200]), Some(5));
    assert_eq!(passes_before_the_fence(&[1500, 900, 800, 800]), Some(3));
    // Passes that a fence could not cover are given every chance to shrink.
    assert_eq!(passes_before_the_fence(&[1200; 20]), Some(8));
}
