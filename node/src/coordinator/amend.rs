//! Records a wish in the topology, or refuses it. No I/O.

use tercet_model::{MAX_SHARDS, NodeId};
use tercet_proto::internal::amendment::Change;
use tercet_proto::internal::{Amendment, Conversion, Join, Member, Topology};
use tercet_proto::link;
use tercet_proto::members::Survey;
use tercet_proto::topology::{Group, MAX_BATCH_SIZE, MAX_REGISTRATIONS};
use tercet_proto::v1::reshape_request::Change as Reshape;
use tonic::Status;

/// The topology goes whole to every member, so what it can hold is bounded.
const MAX_TOPOLOGY_BYTES: usize = 16 << 20;
const MAX_WAITING_CONVERSIONS: usize = 32;

fn refuse<T>(cause: String) -> Result<T, Status> {
    Err(Status::failed_precondition(cause))
}

/// Whether the verdict depends on which nodes are up.
pub(super) fn needs_survey(amendment: &Amendment) -> bool {
    match &amendment.change {
        Some(Change::Reshape(wish)) => {
            matches!(wish.change, Some(Reshape::RemoveNode(_) | Reshape::Replicas(_)))
        }
        Some(Change::Join(_)) => true,
        Some(Change::Convert(_)) | None => false,
    }
}

pub(super) fn apply(
    topology: &mut Topology,
    amendment: Amendment,
    survey: &Survey,
) -> Result<(), Status> {
    let no_change = || Status::invalid_argument("the request asks for no change");
    let wish = match amendment.change.ok_or_else(no_change)? {
        Change::Join(node) => return join(topology, node, survey),
        Change::Convert(conversion) => return queue(topology, conversion),
        Change::Reshape(wish) => wish.change.ok_or_else(no_change)?,
    };
    match wish {
        Reshape::RemoveNode(node) => remove(topology, node, survey)?,
        Reshape::Replicas(0) | Reshape::PromotionThreshold(0) | Reshape::SpreadThreshold(0) => {
            return Err(Status::invalid_argument("it must be at least 1"));
        }
        Reshape::Replicas(replicas) => {
            topology.wanted_replicas = replicas;
            check_room(topology, survey)?;
            check_quorums(topology, survey, topology.groups())?;
        }
        Reshape::Shards(shards) if !(topology.shard_ids().end..=MAX_SHARDS).contains(&shards) => {
            let now = topology.shards.len();
            return refuse(format!(
                "the cluster has {now} shards, and can only grow, up to {MAX_SHARDS}"
            ));
        }
        Reshape::Shards(shards) => topology.wanted_shards = shards,
        Reshape::PromotionThreshold(values) => {
            topology.rules.get_or_insert_default().promotion_threshold = values
        }
        Reshape::SpreadThreshold(values) => {
            topology.rules.get_or_insert_default().spread_threshold = values
        }
        Reshape::BatchSize(writes @ 1..=MAX_BATCH_SIZE) => topology.batch_size = writes,
        Reshape::BatchSize(_) => {
            return Err(Status::invalid_argument(format!("it must be from 1 to {MAX_BATCH_SIZE}")));
        }
    }
    Ok(())
}

/// Every group must be able to have its replicas on nodes that are up and staying.
fn check_room(topology: &Topology, survey: &Survey) -> Result<(), Status> {
    let (room, wanted) = (
        topology.loads().into_keys().filter(|&node| survey.is_up(node)).count(),
        topology.wanted_replicas,
    );
    if room < wanted as usize {
        return refuse(format!(
            "{wanted} replicas need {wanted} nodes, and {room} would be up; add a node or lower the replicas"
        ));
    }
    Ok(())
}

fn remove(topology: &mut Topology, node: NodeId, survey: &Survey) -> Result<(), Status> {
    match topology.nodes.iter_mut().find(|member| member.id == node) {
        Some(member) if member.leaving => return Ok(()),
        Some(member) => member.leaving = true,
        None if (1..=topology.last_node_id).contains(&node) => return Ok(()),
        None => return refuse(format!("there is no node {node}")),
    }
    check_room(topology, survey)?;
    check_quorums(topology, survey, topology.held_by(node))
}

fn check_quorums(
    topology: &Topology,
    survey: &Survey,
    mut moving: impl Iterator<Item = Group>,
) -> Result<(), Status> {
    let has_quorum = |group| {
        survey.leader(group).is_some()
            || survey.working(group).count() * 2 > topology.replicas(group).len()
    };
    match moving.find(|&group| !has_quorum(group)) {
        Some(group) => refuse(format!(
            "{group} has no quorum, so its replicas cannot move; bring its nodes back first"
        )),
        None => Ok(()),
    }
}

fn join(
    topology: &mut Topology,
    Join { id, address, folder_id }: Join,
    survey: &Survey,
) -> Result<(), Status> {
    link::endpoint(&address)?;
    let at_address =
        topology.nodes.iter().find(|member| member.address == address).map(|member| member.id);
    if let Some(other) = at_address.filter(|&other| id != 0 && other != id) {
        return refuse(format!("node {other} has the address {address}"));
    }
    let id = at_address.unwrap_or(if id == 0 { topology.last_node_id + 1 } else { id });
    if survey.reports.get(&id).is_some_and(|report| report.folder_id != folder_id) {
        return refuse(format!("node {id} is running already, on another folder"));
    }
    if let Some(member) = topology.nodes.iter_mut().find(|member| member.id == id) {
        member.address = address;
    } else if id <= topology.last_node_id || id > u64::from(u32::MAX) {
        return refuse(format!("the id {id} cannot be used; leave the id out to be given one"));
    } else {
        topology.last_node_id = id;
        topology.nodes.push(Member { id, address, leaving: false });
    }
    Ok(())
}

fn queue(topology: &mut Topology, conversion: Conversion) -> Result<(), Status> {
    let concluded = topology.conclusions.iter().map(|conclusion| conclusion.id);
    if concluded
        .chain(topology.conversions.iter().map(|waiting| waiting.id))
        .any(|id| id == conversion.id)
    {
        return Ok(());
    }
    if topology.conversions.len() == MAX_WAITING_CONVERSIONS {
        return Err(Status::resource_exhausted("too many changes to the registry are waiting"));
    }
    topology.conversions.push(conversion);
    let waiting = topology.conversions.iter().flat_map(|waiting| &waiting.registrations);
    let all =
        waiting.chain(&topology.rules().registrations).map(|registration| &registration.predicate);
    if all.collect::<std::collections::HashSet<_>>().len() > MAX_REGISTRATIONS
        || prost::Message::encoded_len(topology) > MAX_TOPOLOGY_BYTES
    {
        return refuse(format!(
            "at most {MAX_REGISTRATIONS} predicates can be registered, in at most 16 MiB"
        ));
    }
    Ok(())
}
