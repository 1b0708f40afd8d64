//! Plans where replicas and leaders go. No I/O.
//!
//! A group changes by one node at a time. First the topology names its target, which makes the new
//! node start a replica. Then the group's leader fills that replica and changes the voters. Last the
//! topology forgets the old node, which makes it delete its replica.

use std::collections::BTreeMap;
use std::fmt;

use tercet_model::NodeId;
use tercet_proto::internal::{Replicas, Topology};
use tercet_proto::members::Survey;
use tercet_proto::topology::Group;
use tonic::Status;

/// How many groups are filled at once, so that copying leaves room for service.
const MAX_CHANGES: usize = 2;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Step {
    /// Name these as the group's next voters.
    Aim(Group, Vec<NodeId>),
    /// Make them its voters, and forget the others.
    Settle(Group, Vec<NodeId>),
    /// Remove a node that holds nothing.
    Remove(NodeId),
    /// Pass a group's leadership from one node to another.
    HandOver(Group, NodeId, NodeId),
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Aim(group, target) => write!(f, "moving {group} to nodes {target:?}"),
            Self::Settle(group, target) => write!(f, "{group} is on nodes {target:?}"),
            Self::Remove(node) => write!(f, "removing node {node}"),
            Self::HandOver(group, _, to) => write!(f, "node {to} is to lead {group}"),
        }
    }
}

impl Step {
    /// Writes the step into `topology`, unless what it was planned on in `seen` has changed.
    pub fn record(&self, seen: &Topology, topology: &mut Topology) -> Result<(), Status> {
        let stale = || Status::unavailable("the topology changed meanwhile");
        match self {
            Self::Aim(group, target) | Self::Settle(group, target) => {
                let is_same = topology.nodes == seen.nodes
                    && topology.wanted_replicas == seen.wanted_replicas;
                let replicas = topology.placement_mut(*group);
                let replicas = replicas
                    .filter(|now| is_same && Some(&**now) == seen.placement(*group))
                    .ok_or_else(stale)?;
                if matches!(self, Self::Settle(..)) {
                    *replicas = Replicas { nodes: target.clone(), ..Default::default() };
                } else {
                    let new: Vec<_> =
                        target.iter().filter(|node| !replicas.nodes.contains(node)).collect();
                    replicas.nodes.extend(new);
                    (replicas.target, replicas.founders) = (target.clone(), Vec::new());
                }
            }
            Self::Remove(node) if topology.held_by(*node).next().is_some() => return Err(stale()),
            Self::Remove(node) => topology.nodes.retain(|member| member.id != *node),
            Self::HandOver(..) => {}
        }
        Ok(())
    }
}

/// What to do now.
pub(super) fn plan(topology: &Topology, survey: &Survey) -> Vec<Step> {
    let loads = topology.loads();
    let (mut steps, mut filling) = (Vec::new(), 0);
    for group in topology.groups() {
        let Some(target) =
            topology.placement(group).map(|replicas| &replicas.target).filter(|t| !t.is_empty())
        else {
            continue;
        };
        if let Some(other) = retarget(topology, survey, &loads, group, target) {
            steps.push(Step::Aim(group, other));
        } else {
            filling += usize::from(target.iter().all(|&node| is_sound(survey, group, node)));
            steps.push(Step::Settle(group, target.clone()));
        }
    }
    let drained = topology
        .nodes
        .iter()
        .filter(|member| member.leaving && topology.held_by(member.id).next().is_none());
    steps.extend(drained.map(|member| Step::Remove(member.id)));

    // A group without a leader cannot change, and one that is being founded must not.
    let is_ready = |group: &Group| {
        survey.leader(*group).is_some()
            && topology.placement(*group).is_some_and(|replicas| replicas.target.is_empty())
    };
    let ready = || topology.groups().filter(is_ready);
    let repairs =
        ready().filter_map(|group| Some((group, repair(topology, survey, &loads, group)?)));
    let shifts =
        ready().filter_map(|group| Some((group, even_out(topology, survey, &loads, group)?)));
    let next = repairs.chain(shifts).find(|(_, target)| can_serve(target, survey));
    steps.extend(
        next.filter(|_| filling < MAX_CHANGES).map(|(group, target)| Step::Aim(group, target)),
    );
    if steps.is_empty() {
        steps.extend(hand_over(topology, survey, &loads));
    }
    steps
}

/// Whether the node is up and its replica of the group, if it has one yet, has not stopped.
fn is_sound(survey: &Survey, group: Group, node: NodeId) -> bool {
    survey.is_up(node)
        && !survey.replicas(group).any(|(holder, one)| holder == node && one.failure.is_some())
}

/// Another target, if this one has a node that can never be filled and has been given up.
///
/// The replica that it was to replace takes its place, so that the group loses no copy.
fn retarget(
    topology: &Topology,
    survey: &Survey,
    loads: &BTreeMap<NodeId, usize>,
    group: Group,
    target: &[NodeId],
) -> Option<Vec<NodeId>> {
    let is_hopeful = |node: &NodeId| loads.contains_key(node) || is_sound(survey, group, *node);
    let spare = topology
        .replicas(group)
        .iter()
        .filter(|node| !target.contains(node) && is_sound(survey, group, **node));
    let other: Vec<_> = target
        .iter()
        .filter(|node| is_hopeful(node))
        .chain(spare)
        .copied()
        .take(target.len())
        .collect();
    (other != target && can_serve(&other, survey)).then_some(other)
}

/// Whether a majority of these voters is up.
fn can_serve(voters: &[NodeId], survey: &Survey) -> bool {
    voters.iter().filter(|&&node| survey.is_up(node)).count() * 2 > voters.len()
}

/// The least loaded node that is up and staying, and is not one of `taken`.
pub(super) fn lightest(
    loads: &BTreeMap<NodeId, usize>,
    survey: &Survey,
    taken: &[NodeId],
) -> Option<NodeId> {
    let free = loads.iter().filter(|(node, _)| survey.is_up(**node) && !taken.contains(node));
    free.min_by_key(|(_, load)| **load).map(|(&node, _)| node)
}

/// One step towards the wanted number of replicas, all on nodes that are staying.
fn repair(
    topology: &Topology,
    survey: &Survey,
    loads: &BTreeMap<NodeId, usize>,
    group: Group,
) -> Option<Vec<NodeId>> {
    let (nodes, wanted) = (topology.replicas(group), topology.wanted_replicas as usize);
    let is_leaving = |node: &NodeId| !loads.contains_key(node);
    let worst = *nodes
        .iter()
        .max_by_key(|node| (is_leaving(node), !is_sound(survey, group, **node), loads.get(node)))?;
    let mut target = nodes.to_vec();
    if nodes.len() > wanted || (nodes.len() == wanted && is_leaving(&worst)) {
        target.retain(|&node| node != worst);
    }
    if target.len() < wanted {
        target.push(lightest(loads, survey, nodes)?);
    }
    (target != nodes).then_some(target)
}

/// Moves a shard's replica from a node that holds at least two more shards than another.
fn even_out(
    topology: &Topology,
    survey: &Survey,
    loads: &BTreeMap<NodeId, usize>,
    group: Group,
) -> Option<Vec<NodeId>> {
    let nodes = topology.replicas(group);
    let is_whole = group != Group::Catalog && survey.working(group).count() == nodes.len();
    let to = lightest(loads, survey, nodes).filter(|_| is_whole)?;
    let from = *nodes.iter().max_by_key(|node| loads.get(node))?;
    let target = nodes.iter().copied().filter(|&node| node != from).chain([to]);
    (*loads.get(&from)? > loads[&to] + 1).then(|| target.collect())
}

/// Passes a shard on from a node that leads at least two more than another of its replicas.
fn hand_over(
    topology: &Topology,
    survey: &Survey,
    loads: &BTreeMap<NodeId, usize>,
) -> Option<Step> {
    let shards = || topology.shard_ids().map(Group::Shard);
    let led = |node| shards().filter(|&group| survey.leader(group) == Some(node)).count();
    let led: BTreeMap<_, _> = loads.keys().map(|&node| (node, led(node))).collect();
    let options = shards().filter_map(|group| {
        let from = survey.leader(group)?;
        let voters =
            survey.working(group).filter(|(node, _)| topology.replicas(group).contains(node));
        let (least, to) = voters.filter_map(|(node, _)| Some((*led.get(&node)?, node))).min()?;
        let gap = led.get(&from)?.checked_sub(least).filter(|&gap| gap > 1)?;
        Some((gap, Step::HandOver(group, from, to)))
    });
    options.max_by_key(|(gap, _)| *gap).map(|(_, step)| step)
}
