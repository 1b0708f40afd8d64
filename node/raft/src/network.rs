//! The calling side of replication.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{
    Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
};
use openraft::raft::{
    AppendEntriesRequest, SnapshotResponse, StreamAppendResult, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, LogIdOptionExt, RaftNetworkFactory};
use parking_lot::Mutex;
use tercet_disk::Disk;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Response, Status, Streaming};

use crate::proto::raft_client::RaftClient;
use crate::state_machine::{Snapshot, SnapshotFiles};
use crate::types::{Types, Vote};
use crate::{Error, GroupId, NodeId, proto, snapshot, wire};

/// How long a peer may be silent before a call is given up.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// The slowest rate, in bytes a second, at which unanswered data still counts as moving.
const SLOWEST_RATE: f64 = (2 << 20) as f64;
/// No more is sent on a stream while this much is unanswered.
const WINDOW_BYTES: usize = 8 << 20;
const WINDOW_REQUESTS: usize = 16;

/// A way to send gRPC requests to one node.
pub type Link = tower::util::BoxCloneSyncService<
    http::Request<tonic::body::Body>,
    http::Response<tonic::body::Body>,
    Status,
>;

/// How to reach the other nodes.
pub trait Peers: Send + Sync + 'static {
    /// The link to `node`, if its address is known. It is asked for each call, and must be cheap.
    fn link(&self, node: NodeId) -> Option<Link>;
}

/// How much log is kept for lagging replicas.
#[derive(Default)]
pub struct Retention {
    /// The first index that some live replica lacks. Heartbeats carry it to the followers.
    pub keep_from: AtomicU64,
    /// A follower that lacks entries before this index is cut off, and gets a snapshot. openraft
    /// does not purge under a running stream, so a slow follower could otherwise fill the disk.
    pub cut_before: AtomicU64,
}

/// What a follower's last heartbeat showed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Standing {
    HasRoom,
    Full,
    Silent,
}

/// What a leader knows of its followers' disks.
#[derive(Default)]
pub struct Followers {
    pub standings: BTreeMap<NodeId, Standing>,
    /// A majority has said that it has room.
    pub can_spare_full: bool,
}

impl Followers {
    /// A full follower is sent nothing that the group can commit without it. It keeps what room it
    /// has for votes and checkpoints.
    pub fn spare(&self, node: NodeId) -> Result<(), Status> {
        match self.can_spare_full && self.standings.get(&node) == Some(&Standing::Full) {
            true => Err(Status::resource_exhausted("the follower's disk is full")),
            false => Ok(()),
        }
    }
}

/// One group's way to its other members.
#[derive(Clone)]
pub struct Network {
    pub group: GroupId,
    /// What logs and errors call the group.
    pub name: Arc<str>,
    pub peers: Arc<dyn Peers>,
    pub disk: Arc<dyn Disk>,
    pub retention: Arc<Retention>,
    /// Empty unless this replica leads.
    pub followers: Arc<Mutex<Followers>>,
    /// Why this node could not read or write a snapshot's files. It stops the replica.
    pub disk_failure: Arc<OnceLock<String>>,
}

impl Network {
    /// Records a failure of the local disk. openraft would take it for the peer's, and try for ever.
    pub fn fail(&self, error: &Error) -> Status {
        Status::internal(self.disk_failure.get_or_init(|| error.to_string()))
    }

    pub fn standing(&self, node: NodeId) -> Option<Standing> {
        self.followers.lock().standings.get(&node).copied()
    }

    pub fn client(&self, node: NodeId) -> Result<RaftClient<Link>, Status> {
        let unknown = || Status::unavailable(format!("the address of node {node} is unknown"));
        self.peers.link(node).map(RaftClient::new).ok_or_else(unknown)
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, node: NodeId, _: &EmptyNode) -> Peer {
        Peer { network: self.clone(), node, for_heartbeats: false }
    }

    async fn new_heartbeat_client(&mut self, node: NodeId, _: &EmptyNode) -> Peer {
        Peer { network: self.clone(), node, for_heartbeats: true }
    }
}

/// One other member of one group.
pub struct Peer {
    network: Network,
    node: NodeId,
    for_heartbeats: bool,
}

/// Every failure counts as unreachable, because that makes openraft back off before it retries.
fn unreachable(status: Status) -> Unreachable<Types> {
    Unreachable::from_string(format!("{}: {}", status.code(), status.message()))
}

fn failed(status: Status) -> RPCError<Types> {
    unreachable(status).into()
}

pub fn silent() -> Status {
    Status::deadline_exceeded("the peer does not answer")
}

/// Awaits a call's response for at most `limit`.
pub async fn answer<T>(
    limit: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    Ok(timeout(limit, call).await.map_err(|_| silent())??.into_inner())
}

impl Peer {
    fn client(&self) -> Result<RaftClient<Link>, Status> {
        self.network.client(self.node)
    }

    async fn heartbeat(
        &self,
        append: proto::AppendRequest,
    ) -> Result<StreamAppendResult<Types>, Status> {
        let keep_from = self.network.retention.keep_from.load(Ordering::Relaxed);
        let request = proto::HeartbeatRequest { append: Some(append), keep_from };
        let (network, node) = (self.network.clone(), self.node);
        // openraft stops waiting after one interval. The call outlives that in a task of its own,
        // because a late heartbeat still keeps a busy follower from campaigning.
        let call = tokio::spawn(async move {
            let reply = async { answer(PATIENCE, network.client(node)?.heartbeat(request)).await };
            let reply = reply.await;
            let standing = match &reply {
                Ok(reply) if reply.disk_full => Standing::Full,
                Ok(_) => Standing::HasRoom,
                Err(_) => Standing::Silent,
            };
            network.followers.lock().standings.insert(node, standing);
            reply
        });
        wire::decode_append_reply(call.await.map_err(|_| silent())??)
    }

    async fn request_vote(
        &self,
        request: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, Status> {
        let request = wire::encode_vote(self.network.group, request, pre_vote);
        wire::decode_vote_reply(self.client()?.request_vote(request).await?.into_inner())
    }
}

type Appended = Result<StreamAppendResult<Types>, RPCError<Types>>;

impl NetStreamAppend<Types> for Peer {
    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Appended>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let (peer, group) = (&*self, self.network.group);
        let mut input = input.map(move |request| wire::encode_append(group, request)).boxed();
        async move {
            // openraft's back-off delays the first request, so the call must not come before it.
            let Some(first) = input.next().await else { return Ok(stream::empty().boxed()) };
            if peer.for_heartbeats {
                let reply = peer.heartbeat(first).await.map_err(failed);
                return Ok(stream::iter([reply]).boxed());
            }
            let pipeline = Pipeline::open(peer, first, input).await.map_err(failed)?;
            let replies = stream::unfold(pipeline, |mut pipeline| async {
                Some((pipeline.next_reply().await.map_err(failed).transpose()?, pipeline))
            });
            Ok(replies.boxed())
        }
        .boxed()
    }
}

/// An open `Append` stream.
///
/// It polls openraft's requests itself, instead of handing them to tonic: they hold a lock while
/// they wait, which must be released as soon as openraft drops the replies.
struct Pipeline {
    /// `None` once openraft has no more to send.
    input: Option<BoxStream<'static, proto::AppendRequest>>,
    requests: mpsc::UnboundedSender<proto::AppendRequest>,
    replies: Streaming<proto::AppendReply>,
    /// The sizes of the unanswered requests.
    unanswered: VecDeque<usize>,
    /// Since when a reply has been due.
    waiting_since: Instant,
    node: NodeId,
    network: Network,
}

fn size(request: &proto::AppendRequest) -> usize {
    request.entries.iter().map(|entry| entry.data.len()).sum()
}

fn patience_for(bytes: usize) -> Duration {
    PATIENCE + Duration::from_secs_f64(bytes as f64 / SLOWEST_RATE)
}

impl Pipeline {
    async fn open(
        peer: &Peer,
        first: proto::AppendRequest,
        input: BoxStream<'static, proto::AppendRequest>,
    ) -> Result<Self, Status> {
        peer.network.followers.lock().spare(peer.node)?;
        let bytes = size(&first);
        let (requests, rest) = mpsc::unbounded_channel();
        let body = stream::iter([first]).chain(UnboundedReceiverStream::new(rest));
        let replies = answer(patience_for(bytes), peer.client()?.append(body)).await?;
        Ok(Self {
            input: Some(input),
            requests,
            replies,
            unanswered: [bytes].into(),
            waiting_since: Instant::now(),
            node: peer.node,
            network: peer.network.clone(),
        })
    }

    /// Sends requests as the window allows, until a reply arrives or all are answered.
    async fn next_reply(&mut self) -> Result<Option<StreamAppendResult<Types>>, Status> {
        let closed = || Status::unavailable("the follower closed the stream");
        while self.input.is_some() || !self.unanswered.is_empty() {
            let bytes = self.unanswered.iter().sum();
            let has_room = bytes < WINDOW_BYTES && self.unanswered.len() < WINDOW_REQUESTS;
            let deadline = self.waiting_since + patience_for(bytes);
            let can_send = has_room && self.input.is_some();
            tokio::select! {
                biased;
                request = async { self.input.as_mut()?.next().await }, if can_send => {
                    let Some(request) = request else {
                        self.input = None;
                        continue;
                    };
                    if self.unanswered.is_empty() {
                        self.waiting_since = Instant::now();
                    }
                    self.unanswered.push_back(size(&request));
                    // If the call has ended, its replies say why.
                    let _ = self.requests.send(request);
                }
                reply = self.replies.message() => {
                    return self.take(reply?.ok_or_else(closed)?).map(Some);
                }
                () = sleep_until(deadline), if !self.unanswered.is_empty() => return Err(silent()),
            }
        }
        Ok(None)
    }

    fn take(&mut self, reply: proto::AppendReply) -> Result<StreamAppendResult<Types>, Status> {
        self.unanswered.pop_front().ok_or_else(|| wire::malformed("a reply answers no request"))?;
        self.waiting_since = Instant::now();
        let result = wire::decode_append_reply(reply)?;
        self.network.followers.lock().spare(self.node)?;
        let cut_before = self.network.retention.cut_before.load(Ordering::Relaxed);
        if result.as_ref().is_ok_and(|last| last.next_index() < cut_before) {
            return Err(Status::out_of_range("the follower lags by more than the WAL may hold"));
        }
        Ok(result)
    }
}

impl NetVote<Types> for Peer {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.request_vote(request, false).await.map_err(failed)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.request_vote(request, true).await.map_err(failed)
    }
}

impl NetSnapshot<Types> for Peer {
    type SnapshotData = SnapshotFiles;

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = snapshot::send(&self.network, self.node, vote, snapshot) => {
                sent.map(SnapshotResponse::new).map_err(|status| unreachable(status).into())
            }
        }
    }
}

impl NetTransferLeader<Types> for Peer {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let request = proto::TransferRequest {
            group: self.network.group,
            leader: Some(wire::ballot(*request.from_leader())),
            successor: *request.to_node_id(),
            last: request.last_log_id().copied().map(wire::position),
        };
        self.client().map_err(failed)?.transfer_leader(request).await.map_err(failed)?;
        Ok(Ok(()))
    }
}

impl NetBackoff<Types> for Peer {
    fn backoff(&self) -> Option<Backoff> {
        None
    }
}
