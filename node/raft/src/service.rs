//! The answering side of replication.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use openraft::raft::{TransferLeaderRequest, VoteResponse};
use tonic::{Request, Response, Status, Streaming};

use crate::error::blocking;
use crate::host::Replicas;
use crate::proto::snapshot_part::{Begin, Part};
use crate::replica::Replica;
use crate::types::{Raft, Vote};
use crate::wal::Memory;
use crate::{GroupId, proto, snapshot, survey, wire};

/// Answers other nodes for all of a host's groups. [`Host::service`](crate::Host::service) makes it.
pub struct RaftService(pub(crate) Replicas);

fn stopped(cause: impl ToString) -> Status {
    Status::unavailable(cause.to_string())
}

impl RaftService {
    fn find(&self, group: GroupId) -> Result<(Arc<Replica>, Raft), Status> {
        let replica = self.0.read().get(&group).cloned();
        replica
            .filter(|replica| !replica.stopped.is_cancelled())
            .and_then(|replica| replica.raft.get().cloned().map(|raft| (replica, raft)))
            .ok_or_else(|| Status::unavailable("the group does not run on this node"))
    }

    /// Finds a replica that can speak for its past.
    fn find_recovered(&self, group: GroupId) -> Result<(Arc<Replica>, Raft), Status> {
        let (replica, raft) = self.find(group)?;
        if replica.is_recovering() {
            return Err(Status::failed_precondition("this replica is recovering"));
        }
        Ok((replica, raft))
    }

    /// Tells a replica that surveys whom else to ask. All the members that it knows may be gone.
    fn note_caller(&self, group: GroupId, caller: Option<proto::Ballot>) {
        if let Some(replica) = self.0.read().get(&group).filter(|it| it.raft.get().is_none()) {
            *replica.caller.lock() = caller.map(|ballot| ballot.node);
        }
    }
}

#[tonic::async_trait]
impl proto::raft_server::Raft for RaftService {
    type AppendStream = BoxStream<'static, Result<proto::AppendReply, Status>>;

    async fn append(
        &self,
        request: Request<Streaming<proto::AppendRequest>>,
    ) -> Result<Response<Self::AppendStream>, Status> {
        let mut requests = request.into_inner();
        let first = requests.message().await?.ok_or_else(|| wire::malformed("no request"))?;
        let group = first.group;
        let (replica, raft) = self.find(group)?;
        // Each try of the leader's would otherwise leave its entries waiting in memory.
        if replica.log.is_stalled() {
            return Err(Status::resource_exhausted("this node's WAL is waiting for its disk"));
        }
        let (node, name) = (replica.config.node, replica.network.name.clone());
        let first = wire::decode_append(first, node)?;
        let rest = requests.into_stream().map(move |request| {
            let decoded = match request.ok()? {
                request if request.group == group => wire::decode_append(request, node),
                _ => Err(wire::malformed("the stream changes its group")),
            };
            decoded.inspect_err(|status| tracing::warn!(group = %name, "{}", status.message())).ok()
        });
        let rest = rest.take_while(|request| ready(request.is_some())).filter_map(ready);
        // An idle stream would otherwise hold up the server's graceful shutdown.
        let rest = rest.take_until(replica.stopped.clone().cancelled_owned());
        let replies = raft.stream_append(stream::iter([first]).chain(rest));
        Ok(Response::new(replies.map_ok(wire::encode_append_reply).map_err(stopped).boxed()))
    }

    async fn heartbeat(
        &self,
        request: Request<proto::HeartbeatRequest>,
    ) -> Result<Response<proto::AppendReply>, Status> {
        let proto::HeartbeatRequest { append, keep_from } = request.into_inner();
        let append = append.filter(|append| append.entries.is_empty());
        let append =
            append.ok_or_else(|| wire::malformed("a heartbeat must be an empty append"))?;
        self.note_caller(append.group, append.leader);
        let (replica, raft) = self.find(append.group)?;
        let append = wire::decode_append(append, replica.config.node)?;
        let (leader, previous) = (append.vote, append.prev_log_id);
        let follows = replica.log.ballot() == Some(leader.into())
            && replica.log.last() >= previous.map(Into::into);
        let mut replies = raft.stream_append(stream::iter([append])).boxed();

        let result = if follows {
            // openraft would answer only after syncing the entries in flight, and every strict read
            // would wait for that. It is enough that this node has not voted for anyone since: a
            // vote is in the log before it is granted.
            replica.network.retention.keep_from.store(keep_from, Ordering::Relaxed);
            Ok(previous)
        } else {
            replies
                .next()
                .await
                .ok_or_else(|| stopped("the replica has stopped"))?
                .map_err(stopped)?
        };
        let disk_full = replica.config.is_disk_full();
        if !disk_full && replica.log.is_stalled() {
            // The leader must not count on it. A full one still answers, so that reads go on.
            return Err(stopped("this node's WAL is waiting for its disk"));
        }
        Ok(Response::new(proto::AppendReply { disk_full, ..wire::encode_append_reply(result) }))
    }

    async fn request_vote(
        &self,
        request: Request<proto::VoteRequest>,
    ) -> Result<Response<proto::VoteReply>, Status> {
        let request = request.into_inner();
        self.note_caller(request.group, request.candidate);
        let (replica, raft) = self.find(request.group)?;
        let vote = wire::decode_vote(request, replica.config.node)?;
        let state = replica.log.state();
        let response = match (state.memory, state.ballot) {
            // The candidate may lack an entry that this replica acknowledged and then lost.
            (Memory::Fenced(fence), Some(ballot))
                if replica.is_recovering() && vote.last_log_id < Some(fence.into()) =>
            {
                VoteResponse::new(Vote::from(ballot), replica.log.last().map(Into::into), false)
            }
            _ if request.pre_vote => raft.pre_vote(vote).await.map_err(stopped)?,
            _ => raft.vote(vote).await.map_err(stopped)?,
        };
        Ok(Response::new(wire::encode_vote_reply(response)))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<proto::SnapshotPart>>,
    ) -> Result<Response<proto::SnapshotReply>, Status> {
        let mut parts = request.into_inner();
        let Part::Begin(begin) = snapshot::next_part(&mut parts).await? else {
            return Err(wire::malformed("a snapshot starts with a chunk"));
        };
        let (replica, raft) = self.find(begin.group)?;
        // In a task of its own, so that a dropped call cannot free the folder in mid-install.
        let vote = tokio::spawn(install(replica, raft, begin, parts)).await.map_err(stopped)??;
        Ok(Response::new(proto::SnapshotReply { ballot: Some(wire::ballot(vote)) }))
    }

    async fn transfer_leader(
        &self,
        request: Request<proto::TransferRequest>,
    ) -> Result<Response<proto::TransferReply>, Status> {
        let proto::TransferRequest { group, leader, successor, last } = request.into_inner();
        let (replica, raft) = self.find(group)?;
        if successor == replica.config.node && replica.is_recovering() {
            return Err(Status::failed_precondition("this replica is recovering"));
        }
        let leader = wire::leader_vote(leader, replica.config.node)?;
        let request = TransferLeaderRequest::new(leader, successor, wire::optional_log_id(last)?);
        let outcome = raft.handle_transfer_leader(request).await.map_err(stopped)?;
        outcome.map_err(|refusal| Status::failed_precondition(refusal.to_string()))?;
        Ok(Response::new(proto::TransferReply {}))
    }

    async fn survey(
        &self,
        request: Request<proto::SurveyRequest>,
    ) -> Result<Response<proto::SurveyReply>, Status> {
        let proto::SurveyRequest { group, node } = request.into_inner();
        let (replica, raft) = self.find_recovered(group)?;
        Ok(Response::new(survey::reply(&replica, &raft, node).await.map_err(stopped)?))
    }

    async fn probe(
        &self,
        request: Request<proto::ProbeRequest>,
    ) -> Result<Response<proto::ProbeReply>, Status> {
        let (replica, _) = self.find_recovered(request.into_inner().group)?;
        if replica.config.is_disk_full() {
            return Err(Status::resource_exhausted("this replica's disk is full"));
        }
        let applied = replica.applier.progress.borrow().applied.map(wire::position);
        Ok(Response::new(proto::ProbeReply {
            last: replica.log.last().map(wire::position),
            applied,
        }))
    }
}

async fn install(
    replica: Arc<Replica>,
    raft: Raft,
    begin: Begin,
    parts: Streaming<proto::SnapshotPart>,
) -> Result<Vote, Status> {
    let leader = wire::leader_vote(begin.leader, replica.config.node)?;
    let _turn = replica.receiving.try_lock().map_err(|_| stopped("a snapshot is arriving"))?;
    if replica.stopped.is_cancelled() {
        return Err(stopped("the replica has stopped"));
    }
    let folder = replica.applier.folder.clone();
    let parts = Box::pin(parts.take_until(replica.stopped.cancelled()));
    let received = snapshot::receive(&replica.network, &folder, leader, begin, parts).await;
    let result = match received {
        // If Raft stops now, the applier may still be moving the folder. The next start tidies up.
        Ok(snapshot) => {
            Ok(raft.install_full_snapshot(leader, snapshot).await.map_err(stopped)?.vote)
        }
        Err(status) => Err(status),
    };
    blocking(move || folder.discard_incoming()).await.map_err(stopped)?;
    result
}
