//! The PUB socket: a heartbeat each second, and the store's changes while anyone subscribes.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;
use tokio_util::task::AbortOnDropHandle;

use super::changes::{self, Events};
use super::socket::Socket;
use super::{Door, reply};

const HEARTBEAT_EVERY: Duration = Duration::from_secs(1);

pub(super) async fn serve(door: Arc<Door>, mut socket: Socket) -> io::Result<()> {
    let (mut topics, mut events) = (HashSet::new(), stream::pending().boxed());
    let mut heartbeats = tokio::time::interval(HEARTBEAT_EVERY);
    heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    // Subscribers take a heartbeat to mean that they will miss no later change.
    let mut is_following = false;
    loop {
        tokio::select! {
            // libzmq tells of a topic's first subscriber, and of its last one leaving.
            frames = socket.receive() => {
                let was_heard = !topics.is_empty();
                match frames?[0].split_first() {
                    Some((1, topic)) => _ = topics.insert(topic.to_vec()),
                    Some((0, topic)) => _ = topics.remove(topic),
                    _ => {}
                }
                if topics.is_empty() {
                    (events, is_following) = (stream::pending().boxed(), false);
                } else if !was_heard {
                    events = follow(&door);
                }
            }
            Some(events) = events.next() => {
                is_following = true;
                door.metrics.published.add(events.len());
                for event in events {
                    socket.send(&[], &event)?;
                }
            }
            _ = heartbeats.tick(), if is_following => {
                socket.send(&[], &reply::heartbeat())?;
            }
            () = door.api.shutdown.cancelled() => return Ok(()),
        }
    }
}

/// The changes from now on, after an empty first item. Dropping the stream ends the work.
fn follow(door: &Door) -> BoxStream<'static, Events> {
    let (outbox, events) = mpsc::channel(1);
    let task = AbortOnDropHandle::new(tokio::spawn(changes::follow(door.api.clone(), outbox)));
    let next = |(mut events, task): (mpsc::Receiver<Events>, _)| async move {
        Some((events.recv().await?, (events, task)))
    };
    stream::unfold((events, task), next).fuse().boxed()
}
