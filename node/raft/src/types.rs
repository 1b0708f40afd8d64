//! openraft's types, and their conversion to and from the ones that we store and send.

use std::fmt;
use std::path::Path;

use bytes::{BufMut, Bytes};
use openraft::type_config::alias::{EntryOf, SnapshotMetaOf, StoredMembershipOf};
use openraft::vote::leader_id_std::{CommittedLeaderId, LeaderId};
use openraft::{EmptyNode, EntryPayload};

use crate::codec::{Ballot, Position, Reader, put_nodes, put_optional, put_position};
use crate::state_machine::StateMachine;
use crate::wal::{self, EntryKind};
use crate::{Error, NodeId};

openraft::declare_raft_types!(
    /// Standard Raft: one leader per term. Addresses are the caller's business.
    pub Types:
        D = Command,
        R = Bytes,
        Node = EmptyNode,
        LeaderId = LeaderId<u64, NodeId>,
);

pub type Raft = openraft::Raft<Types, StateMachine>;
pub type Metrics = openraft::RaftMetrics<Types>;
pub type LogId = openraft::LogId<CommittedLeaderId<u64>>;
pub type Vote = openraft::Vote<LeaderId<u64, NodeId>>;
pub type Entry = EntryOf<Types>;
pub type Membership = openraft::Membership<NodeId, EmptyNode>;
pub type StoredMembership = StoredMembershipOf<Types>;
/// The last applied entry, and the membership at that point.
pub type RaftState = SnapshotMetaOf<Types>;

const RAFT_STATE_VERSION: u32 = 1;

/// A machine's command. openraft logs entries, so this prints only a size.
pub struct Command(pub Bytes);

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl From<LogId> for Position {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, index: id.index }
    }
}

impl From<Position> for LogId {
    fn from(position: Position) -> Self {
        Self::new(CommittedLeaderId::new(position.term), position.index)
    }
}

impl From<Vote> for Ballot {
    fn from(vote: Vote) -> Self {
        Self { term: vote.leader_id.term, node: vote.leader_id.voted_for, elected: vote.committed }
    }
}

impl From<Ballot> for Vote {
    fn from(ballot: Ballot) -> Self {
        let leader_id = LeaderId { term: ballot.term, voted_for: ballot.node };
        Self { leader_id, committed: ballot.elected }
    }
}

pub fn encode_entry(entry: Entry) -> wal::Entry {
    let (kind, data) = match entry.payload {
        EntryPayload::Blank => (EntryKind::Blank, Bytes::new()),
        EntryPayload::Normal(Command(command)) => (EntryKind::Command, command),
        EntryPayload::Membership(membership) => {
            let mut data = Vec::new();
            put_membership(&mut data, &membership);
            (EntryKind::Membership, data.into())
        }
    };
    wal::Entry { position: entry.log_id.into(), kind, data }
}

pub fn decode_entry(entry: wal::Entry) -> Option<Entry> {
    let payload = match entry.kind {
        EntryKind::Blank => EntryPayload::Blank,
        EntryKind::Command => EntryPayload::Normal(Command(entry.data)),
        EntryKind::Membership => {
            let mut reader = Reader(&entry.data);
            let membership = read_membership(&mut reader)?;
            EntryPayload::Membership(reader.finish(membership)?)
        }
    };
    Some(Entry { log_id: entry.position.into(), payload })
}

/// The first entry of a new group, which every founder writes for itself.
pub fn founding_entry(members: &[NodeId]) -> wal::Entry {
    let membership = Membership::new_with_defaults(vec![members.iter().copied().collect()], []);
    let log_id = Position { term: 0, index: 0 }.into();
    encode_entry(Entry { log_id, payload: EntryPayload::Membership(membership) })
}

fn put_membership(out: &mut Vec<u8>, membership: &Membership) {
    let voter_sets = membership.get_joint_config();
    out.put_u8(voter_sets.len() as u8);
    for voters in voter_sets {
        put_nodes(out, &voters.iter().copied().collect::<Vec<_>>());
    }
    put_nodes(out, &membership.learner_ids().collect::<Vec<_>>());
}

fn read_membership(reader: &mut Reader) -> Option<Membership> {
    let voter_sets = (0..reader.u8()?)
        .map(|_| Some(reader.nodes().filter(|set| !set.is_empty())?.into_iter().collect()))
        .collect::<Option<_>>()?;
    Some(Membership::new_with_defaults(voter_sets, reader.nodes()?))
}

pub fn encode_raft_state(state: &RaftState) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_u32_le(RAFT_STATE_VERSION);
    put_optional(&mut out, state.last_log_id.map(Into::into), put_position);
    put_optional(&mut out, state.last_membership.log_id().map(Into::into), put_position);
    put_membership(&mut out, state.last_membership.membership());
    out
}

/// Decodes the state saved with the checkpoint in `dir`.
pub fn decode_raft_state(bytes: &[u8], dir: &Path) -> Result<RaftState, Error> {
    let mut reader = Reader(bytes);
    let version = reader.u32().unwrap_or(0);
    if version > RAFT_STATE_VERSION {
        return Err(Error::NewerFormat { path: dir.to_owned(), version });
    }
    let mut read = || {
        let applied = reader.optional(Reader::position)?;
        let changed = reader.optional(Reader::position).filter(|&changed| changed <= applied)?;
        let last_membership =
            StoredMembership::new(changed.map(Into::into), read_membership(&mut reader)?);
        reader.finish(RaftState { last_log_id: applied.map(Into::into), last_membership })
    };
    read()
        .filter(|_| version == RAFT_STATE_VERSION)
        .ok_or_else(|| Error::damaged(dir, "the checkpoint's Raft state is malformed"))
}
