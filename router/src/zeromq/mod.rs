//! The door for CIDStore clients: MessagePack over ZeroMQ.
//!
//! - Each `socket` is libzmq's, behind a `relay`. `replier`, `puller` and `publisher` run one each.
//!   The `doorman` checks who connects to them.
//! - `request` turns a `message` into a command, which `read` or `write` carries out. `reply`
//!   encodes what goes back, and `cid` has the spellings of a CID.
//! - `changes` and `pair_changes` follow the store for the publisher. `metrics` counts.

mod changes;
mod cid;
mod doorman;
mod message;
mod metrics;
mod pair_changes;
mod publisher;
mod puller;
mod read;
mod relay;
mod replier;
mod reply;
mod request;
mod socket;
mod write;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tercet_proto::auth::{Access, Role};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::Status;

use self::metrics::Metrics;
use self::request::Command;
use self::socket::{LINGER, Socket};
use crate::grpc::Api;

/// How long a stopping router goes on with what it has taken. With twice [`LINGER`] it must fit in
/// the router's own drain.
const FINISH: Duration = Duration::from_secs(2);

/// A socket on which a router can serve CIDStore clients.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ZeroMqSocket {
    /// Reads and writes, for REQ and DEALER clients.
    Requests,
    /// Writes with no reply, for PUSH clients.
    Pull,
    /// Reads only, for REQ and DEALER clients.
    Router,
    /// Heartbeats and changes, for SUB clients.
    Pub,
}

impl ZeroMqSocket {
    /// Every command passes here before it runs.
    fn permit(self, role: Role, command: Command) -> Result<Command, Status> {
        let refusal = match (self, &command) {
            (Self::Requests | Self::Router, Command::Read(_)) => return Ok(command),
            (Self::Requests | Self::Pull, Command::Write(_)) => {
                return role.require(Role::Write).map(|()| command);
            }
            (_, Command::Read(_)) => "this socket cannot answer: send reads to the request socket",
            (_, Command::Write(_)) => "this socket only reads: send writes to the request socket",
        };
        Err(Status::invalid_argument(refusal))
    }
}

/// What a router's sockets share.
struct Door {
    api: Api,
    metrics: Metrics,
    large_reads: Semaphore,
}

/// Serves until the router shuts down, and the work that was taken is done.
pub(crate) async fn serve(
    api: Api,
    access: Access,
    listeners: Vec<(ZeroMqSocket, TcpListener)>,
) -> io::Result<()> {
    if listeners.is_empty() {
        return Ok(());
    }
    let large_reads = Semaphore::new(read::MAX_LARGE_READS);
    let door = Arc::new(Door { api, metrics: Metrics::default(), large_reads });
    let (context, mut relays, mut sockets) = (zmq::Context::new(), JoinSet::new(), JoinSet::new());
    let mut doorman = Box::pin(doorman::serve(access.clone(), Socket::for_doorman(&context)?));
    for (kind, listener) in listeners {
        let (socket, door) = (Socket::open(&context, kind, &access)?, door.clone());
        relays.spawn(relay::serve(door.clone(), kind, listener, socket.address()?));
        match kind {
            ZeroMqSocket::Pull => sockets.spawn(puller::serve(door, socket)),
            ZeroMqSocket::Pub => sockets.spawn(publisher::serve(door, socket)),
            ZeroMqSocket::Requests | ZeroMqSocket::Router => {
                sockets.spawn(replier::serve(door, kind, socket))
            }
        };
    }
    let served = async {
        while let Some(ended) = sockets.join_next().await {
            ended??;
        }
        Ok(())
    };
    let overdue = async {
        door.api.shutdown.cancelled().await;
        sleep(FINISH).await;
    };
    let outcome = tokio::select! {
        outcome = served => outcome,
        outcome = &mut doorman => outcome,
        () = overdue => Ok(()),
    };
    drop(doorman);
    sockets.shutdown().await;
    if let lost @ 1.. = door.metrics.pull_pending() {
        tracing::warn!("at least {lost} messages from ZeroMQ PULL may not have been applied");
    }
    // This waits while libzmq hands its last replies to the relays.
    tokio::task::spawn_blocking(move || drop(context)).await?;
    timeout(LINGER, relays.join_all()).await.ok();
    outcome
}

/// Does CPU work in place if it is small, and on another thread if not.
async fn compute<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> Result<T, Status> + Send + 'static,
) -> Result<T, Status> {
    if bytes < 16 << 10 {
        return work();
    }
    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))?
}
