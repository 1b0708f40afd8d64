//! A socket that replies. Clients are served at once, and each one's requests in their order.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tercet_proto::observe::Trace;
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;
use tonic::Status;

use super::request::{Command, Read, accept};
use super::socket::{Delivery, LINGER, MAX_FRAMES, Socket};
use super::write::{OnFailure, Run};
use super::{Door, ZeroMqSocket, read, reply};
use crate::commit::not_committed;
use crate::grpc::shutting_down;
use crate::measure::ZEROMQ_READ;

/// The requests and replies that a socket holds. Past this it takes no more, which pushes back.
const MAX_HELD_BYTES: usize = 64 << 20;
/// So that it holds at most 4,096 requests.
const REQUEST_OVERHEAD_BYTES: usize = 16 << 10;
/// How long a client that reads no replies may keep a full socket from the others.
const PATIENCE: Duration = Duration::from_secs(5);
/// The news that a client has room again can be missed, so sending is also tried this often.
const RESEND_EVERY: Duration = Duration::from_millis(5);

/// The name that libzmq gives a connection.
type ClientId = Vec<u8>;

/// A request that has no reply sent yet.
struct Owed {
    /// The frames that lead the reply back, from the client's id on.
    envelope: Vec<Vec<u8>>,
    /// Its share of [`Replier::held`].
    bytes: usize,
}

/// Its requests go from `waiting`, through one task at a time, to `unsent`.
#[derive(Default)]
struct Client {
    owed: VecDeque<Owed>,
    waiting: VecDeque<Result<Command, Status>>,
    is_running: bool,
    unsent: VecDeque<Vec<u8>>,
    /// Since when it has had no room for a reply.
    stalled: Option<Instant>,
}

struct Replier {
    door: Arc<Door>,
    socket: Socket,
    clients: HashMap<ClientId, Client>,
    /// The clients that have unsent replies.
    behind: HashSet<ClientId>,
    running: JoinSet<(ClientId, Vec<Vec<u8>>)>,
    held: usize,
}

pub(super) async fn serve(door: Arc<Door>, kind: ZeroMqSocket, socket: Socket) -> io::Result<()> {
    let shutdown = door.api.shutdown.clone();
    let (clients, behind, running) = Default::default();
    let mut this = Replier { door, socket, clients, behind, running, held: 0 };
    let mut resend = tokio::time::interval(RESEND_EVERY);
    resend.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let is_open = !shutdown.is_cancelled();
        if !is_open && this.clients.is_empty() {
            return Ok(());
        }
        tokio::select! {
            news = this.socket.wait(is_open && this.held < MAX_HELD_BYTES) => match news? {
                Some(frames) => this.take(kind, frames).await?,
                None => this.resend()?,
            },
            Some(ended) = this.running.join_next() => {
                let (id, replies) = ended?;
                this.finish(id, replies)?;
            }
            _ = resend.tick(), if !this.behind.is_empty() => this.resend()?,
            () = shutdown.cancelled(), if is_open => {}
        }
    }
}

impl Replier {
    async fn take(&mut self, kind: ZeroMqSocket, mut frames: Vec<zmq::Message>) -> io::Result<()> {
        // REQ ends its envelope with an empty frame. A DEALER may not, and then it is all but the last.
        let last = frames.len() - 1;
        let delimiter = frames[..last].iter().position(|frame| frame.is_empty());
        let otherwise = if frames.len() > MAX_FRAMES { 1 } else { last.max(1) };
        let mut body = frames.split_off(delimiter.map_or(otherwise, |at| at + 1));
        if last >= MAX_FRAMES {
            body.clear();
        }
        let envelope: Vec<_> = frames.into_iter().map(|frame| frame.to_vec()).collect();

        self.door.metrics.requests.add(1);
        let command = accept(kind, body).await;
        let mut bytes = REQUEST_OVERHEAD_BYTES + envelope.iter().map(Vec::len).sum::<usize>();
        if let Ok(Command::Write(write)) = &command {
            bytes += write.bytes();
        }
        self.held += bytes;
        let id = envelope[0].clone();
        let client = self.clients.entry(id.clone()).or_default();
        client.owed.push_back(Owed { envelope, bytes });
        client.waiting.push_back(command);
        self.advance(id)
    }

    fn finish(&mut self, id: ClientId, replies: Vec<Vec<u8>>) -> io::Result<()> {
        self.held += replies.iter().map(Vec::len).sum::<usize>();
        let client = self.clients.get_mut(&id).expect("a client stays while it is owed a reply");
        (client.is_running, client.unsent) = (false, replies.into());
        self.advance(id)
    }

    fn resend(&mut self) -> io::Result<()> {
        std::mem::take(&mut self.behind).into_iter().try_for_each(|id| self.advance(id))
    }

    /// Sends what a client has room for. Once all is sent, it starts the client's next requests.
    fn advance(&mut self, id: ClientId) -> io::Result<()> {
        let Some(client) = self.clients.get_mut(&id) else { return Ok(()) };
        let is_stopping = self.door.api.shutdown.is_cancelled();
        let is_full = self.held >= MAX_HELD_BYTES;
        while let Some((owed, reply)) = client.owed.front().zip(client.unsent.front()) {
            match self.socket.send(&owed.envelope, reply)? {
                Delivery::Queued => client.stalled = None,
                Delivery::NoClient => self.door.metrics.replies_dropped.add(1),
                Delivery::NoRoom => {
                    let waited = client.stalled.get_or_insert_with(Instant::now).elapsed();
                    if !(is_full && waited > PATIENCE || is_stopping && waited > LINGER) {
                        self.behind.insert(id);
                        return Ok(());
                    }
                    self.door.metrics.replies_dropped.add(1);
                }
            }
            self.held -= owed.bytes + reply.len();
            client.owed.pop_front();
            client.unsent.pop_front();
        }
        if client.owed.is_empty() {
            self.clients.remove(&id);
        } else if !client.is_running {
            client.is_running = true;
            let (door, step) = (self.door.clone(), Step::next(&mut client.waiting, is_stopping));
            self.running.spawn(async move { (id, Box::pin(step.run(&door)).await) });
        }
        Ok(())
    }
}

/// As many of a client's requests as are answered together.
enum Step {
    Read(Read),
    Writes(Run),
    /// Their error replies.
    Refused(Vec<Vec<u8>>),
}

impl Step {
    fn next(waiting: &mut VecDeque<Result<Command, Status>>, is_stopping: bool) -> Self {
        if is_stopping {
            let refuse = |command| match command {
                Ok(Command::Read(_)) => reply::error(&shutting_down()),
                Ok(Command::Write(_)) => reply::write_error(&not_committed(shutting_down())),
                Err(status) => reply::error(&status),
            };
            return Self::Refused(waiting.drain(..).map(refuse).collect());
        }
        match waiting.pop_front().expect("a request that is owed and not running is waiting") {
            Ok(Command::Read(read)) => Self::Read(read),
            Ok(Command::Write(first)) => {
                let mut run = Run::new(first);
                while let Some(Ok(Command::Write(write))) = waiting
                    .pop_front_if(|next| matches!(next, Ok(Command::Write(it)) if run.takes(it)))
                {
                    run.push(write);
                }
                Self::Writes(run)
            }
            Err(status) => Self::Refused(vec![reply::error(&status)]),
        }
    }

    async fn run(self, door: &Door) -> Vec<Vec<u8>> {
        let failed = |reply: Vec<u8>| {
            door.metrics.errors.add(1);
            reply
        };
        match self {
            Self::Refused(replies) => replies.into_iter().map(failed).collect(),
            Self::Read(wanted) => {
                let call = ZEROMQ_READ.start(Trace::fresh());
                let answer = call.trace().scope(read::answer(door, wanted)).await;
                call.end(answer.as_ref().err());
                vec![answer.unwrap_or_else(|status| failed(reply::error(&status)))]
            }
            Self::Writes(run) => {
                let mut replies = Vec::new();
                run.commit(door, OnFailure::Report, |write, outcome| {
                    replies.push(match outcome {
                        Ok(()) => reply::written(write),
                        Err(status) => failed(reply::write_error(status)),
                    });
                })
                .await;
                replies
            }
        }
    }
}
