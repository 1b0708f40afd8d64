//! Converts messages to and from openraft's types.
//!
//! openraft asserts that its peers follow the protocol, so what it assumes is checked here first.

use openraft::raft::{
    AppendEntriesRequest, StreamAppendError, StreamAppendResult, VoteRequest, VoteResponse,
};
use tonic::Status;

use crate::codec::{Ballot, COUNTER_LIMIT, Position};
use crate::proto::append_reply::{Accepted, Outcome};
use crate::types::{LogId, Types, Vote, decode_entry, encode_entry};
use crate::wal::{self, EntryKind};
use crate::{GroupId, MAX_COMMAND_BYTES, NodeId, proto};

/// The largest command, and room for the rest of its message.
pub const MAX_MESSAGE_BYTES: usize = MAX_COMMAND_BYTES + (1 << 20);

pub fn malformed(what: &str) -> Status {
    Status::invalid_argument(format!("malformed Raft message: {what}"))
}

pub fn position(position: impl Into<Position>) -> proto::Position {
    let Position { term, index } = position.into();
    proto::Position { term, index }
}

pub fn ballot(ballot: impl Into<Ballot>) -> proto::Ballot {
    let Ballot { term, node, elected } = ballot.into();
    proto::Ballot { term, node, elected }
}

fn log_id(proto::Position { term, index }: proto::Position) -> Result<LogId, Status> {
    if term.max(index) >= COUNTER_LIMIT {
        return Err(malformed("a position is out of range"));
    }
    Ok(Position { term, index }.into())
}

pub fn optional_log_id(position: Option<proto::Position>) -> Result<Option<LogId>, Status> {
    position.map(log_id).transpose()
}

pub fn vote(ballot: Option<proto::Ballot>) -> Result<Vote, Status> {
    let proto::Ballot { term, node, elected } = ballot
        .filter(|ballot| ballot.term < COUNTER_LIMIT)
        .ok_or_else(|| malformed("a ballot is missing or out of range"))?;
    Ok(Ballot { term, node, elected }.into())
}

/// The vote of a leader that addresses `receiver`.
pub fn leader_vote(ballot: Option<proto::Ballot>, receiver: NodeId) -> Result<Vote, Status> {
    let vote = vote(ballot)?;
    if !vote.committed || vote.leader_id.voted_for == receiver {
        return Err(malformed("the sender is not another node that won an election"));
    }
    Ok(vote)
}

pub fn encode_append(group: GroupId, request: AppendEntriesRequest<Types>) -> proto::AppendRequest {
    let entries = request.entries.into_iter().map(encode_entry).map(|entry| proto::Entry {
        term: entry.position.term,
        kind: entry.kind as u32,
        data: entry.data,
    });
    proto::AppendRequest {
        group,
        leader: Some(ballot(request.vote)),
        previous: request.prev_log_id.map(position),
        entries: entries.collect(),
        committed: request.leader_commit.map(position),
    }
}

pub fn decode_append(
    request: proto::AppendRequest,
    receiver: NodeId,
) -> Result<AppendEntriesRequest<Types>, Status> {
    let vote = leader_vote(request.leader, receiver)?;
    let prev_log_id = optional_log_id(request.previous)?;
    let leader_commit = optional_log_id(request.committed)?;
    let mut last = prev_log_id;
    let mut entries = Vec::with_capacity(request.entries.len());
    for proto::Entry { term, kind, data } in request.entries {
        let id = log_id(proto::Position { term, index: last.map_or(0, |last| last.index + 1) })?;
        let entry = EntryKind::from_code(kind)
            .filter(|_| Some(id) > last)
            .and_then(|kind| decode_entry(wal::Entry { position: id.into(), kind, data }));
        entries.push(entry.ok_or_else(|| malformed("an entry is invalid or out of order"))?);
        last = Some(id);
    }
    if last.max(leader_commit).is_some_and(|id| id.leader_id.term > vote.leader_id.term) {
        return Err(malformed("an entry is from a later term than its leader"));
    }
    Ok(AppendEntriesRequest { vote, prev_log_id, entries, leader_commit })
}

pub fn encode_append_reply(result: StreamAppendResult<Types>) -> proto::AppendReply {
    let outcome = match result {
        Ok(last) => Outcome::Accepted(Accepted { last: last.map(position) }),
        Err(StreamAppendError::Conflict(id)) => Outcome::Conflict(position(id)),
        Err(StreamAppendError::HigherVote(vote)) => Outcome::Superseded(ballot(vote)),
    };
    proto::AppendReply { outcome: Some(outcome), disk_full: false }
}

pub fn decode_append_reply(reply: proto::AppendReply) -> Result<StreamAppendResult<Types>, Status> {
    Ok(match reply.outcome.ok_or_else(|| malformed("a reply has no outcome"))? {
        Outcome::Accepted(Accepted { last }) => Ok(optional_log_id(last)?),
        Outcome::Conflict(position) => Err(StreamAppendError::Conflict(log_id(position)?)),
        Outcome::Superseded(ballot) => {
            Err(StreamAppendError::HigherVote(later_vote(Some(ballot))?))
        }
    })
}

/// A vote that deposes the leader who hears of it. It is never taken as won: it might name the
/// hearer, from before it lost its disk, and would make it leader without its log.
fn later_vote(ballot: Option<proto::Ballot>) -> Result<Vote, Status> {
    Ok(Vote { committed: false, ..vote(ballot)? })
}

pub fn encode_vote(
    group: GroupId,
    request: VoteRequest<Types>,
    pre_vote: bool,
) -> proto::VoteRequest {
    proto::VoteRequest {
        group,
        candidate: Some(ballot(request.vote)),
        last: request.last_log_id.map(position),
        pre_vote,
        transfer: request.leadership_transfer,
    }
}

pub fn decode_vote(
    request: proto::VoteRequest,
    receiver: NodeId,
) -> Result<VoteRequest<Types>, Status> {
    let vote = vote(request.candidate)?;
    if vote.committed || vote.leader_id.voted_for == receiver {
        return Err(malformed("the sender is not another node that stands for election"));
    }
    let last_log_id = optional_log_id(request.last)?;
    Ok(VoteRequest { vote, last_log_id, leadership_transfer: request.transfer })
}

pub fn encode_vote_reply(response: VoteResponse<Types>) -> proto::VoteReply {
    proto::VoteReply {
        ballot: Some(ballot(response.vote)),
        granted: response.vote_granted,
        last: response.last_log_id.map(position),
    }
}

pub fn decode_vote_reply(reply: proto::VoteReply) -> Result<VoteResponse<Types>, Status> {
    Ok(VoteResponse::new(vote(reply.ballot)?, optional_log_id(reply.last)?, reply.granted))
}
