//! The PULL socket: applies writes in the order in which they arrive, and never gives one up.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::request::{Command, Write, accept};
use super::socket::Socket;
use super::write::{OnFailure, Run};
use super::{Door, ZeroMqSocket};

/// The writes that have been taken and not committed. Past this none is taken, which pushes back.
const MAX_PENDING_BYTES: usize = 16 << 20;
const WRITE_OVERHEAD_BYTES: usize = 1024;
/// A stopping router takes messages until none has come for this long.
const QUIET: Duration = Duration::from_millis(200);

type Pending = (Write, OwnedSemaphorePermit);

pub(super) async fn serve(door: Arc<Door>, socket: Socket) -> io::Result<()> {
    let (queue, pending) = mpsc::unbounded_channel();
    tokio::join!(take(&door, socket, queue), apply(&door, pending)).0
}

async fn take(
    door: &Door,
    mut socket: Socket,
    queue: mpsc::UnboundedSender<Pending>,
) -> io::Result<()> {
    let room = Arc::new(Semaphore::new(MAX_PENDING_BYTES));
    loop {
        let quiet = async {
            door.api.shutdown.cancelled().await;
            tokio::time::sleep(QUIET).await;
        };
        let frames = tokio::select! {
            biased;
            frames = socket.receive() => frames?,
            () = quiet => return Ok(()),
        };
        door.metrics.pull_received.add(1);
        match accept(ZeroMqSocket::Pull, frames).await {
            Ok(Command::Write(write)) => {
                let bytes = (write.bytes() + WRITE_OVERHEAD_BYTES).min(MAX_PENDING_BYTES);
                let place = room.clone().acquire_many_owned(bytes as u32).await;
                queue.send((write, place.map_err(io::Error::other)?)).ok();
            }
            Ok(Command::Read(_)) => unreachable!("PULL permits no read"),
            Err(status) => door.metrics.reject(status.message()),
        }
    }
}

async fn apply(door: &Door, mut pending: mpsc::UnboundedReceiver<Pending>) {
    let mut next = pending.recv().await;
    while let Some((first, mut room)) = next.take() {
        let mut run = Run::new(first);
        while let Ok((write, place)) = pending.try_recv() {
            if !run.takes(&write) {
                next = Some((write, place));
                break;
            }
            run.push(write);
            room.merge(place);
        }
        run.commit(door, OnFailure::Retry, |_, outcome| match outcome {
            Ok(()) => door.metrics.pull_applied.add(1),
            Err(status) => door.metrics.reject(status.message()),
        })
        .await;
        drop(room);
        if next.is_none() {
            next = pending.recv().await;
        }
    }
}
