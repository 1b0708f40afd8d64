//! Carries each client's connection to libzmq, which cannot safely face clients itself:
//!
//! - It aborts the process if a connection is reset while it is being pushed back and has a
//!   heartbeat waiting (`!_io_error` in `stream_engine_base.cpp`). The relay never resets one.
//! - It limits the size of a frame, but gathers a message of any number of them.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tercet_proto::door::MAX_CONNECTIONS;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, sink};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::{Door, ZeroMqSocket};

const BUFFER_BYTES: usize = 32 << 10;
const GREETING_BYTES: u64 = 64;
/// What libzmq takes for a frame, even an empty one.
const FRAME_OVERHEAD_BYTES: u64 = 64;
/// The first frame has the password, so until then anyone can send it.
const FIRST_FRAME_BYTES: u64 = 8 << 10;
/// The flags of a frame, in ZMTP 3.
const MORE: u8 = 1;
const LONG: u8 = 2;
const COMMAND: u8 = 4;

/// Accepts clients until the router shuts down, and ends once libzmq has let go of them all.
pub(super) async fn serve(
    door: Arc<Door>,
    kind: ZeroMqSocket,
    listener: TcpListener,
    inner: SocketAddr,
) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            // Further clients wait in the backlog, and ZeroMQ keeps their messages meanwhile.
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((client, _)) => drop(connections.spawn(carry(door.clone(), kind, client, inner))),
                // Most likely there are no descriptors left, until some connection ends.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            },
            Some(_) = connections.join_next() => {}
            () = door.api.shutdown.cancelled() => break,
        }
    }
    drop(listener);
    connections.join_all().await;
}

async fn carry(
    door: Arc<Door>,
    kind: ZeroMqSocket,
    mut client: TcpStream,
    inner: SocketAddr,
) -> io::Result<()> {
    let (peer, mut socket) = (client.peer_addr()?, TcpStream::connect(inner).await?);
    client.set_nodelay(true)?;
    socket.set_nodelay(true)?;
    let (mut from_client, mut to_client) = client.split();
    let (mut from_socket, mut to_socket) = socket.split();
    let inward = async {
        let (mut buffer, mut framing) = (vec![0; BUFFER_BYTES], Framing::new(kind.cutoff_bytes()));
        while let Ok(length @ 1..) = from_client.read(&mut buffer).await {
            let (sound, fault) = framing.check(&buffer[..length]);
            if to_socket.write_all(&buffer[..sound]).await.is_err() {
                break;
            }
            if let Some(fault) = fault {
                tracing::warn!("cut off the ZeroMQ client at {peer}: {fault}");
                door.metrics.connections_cut.add(1);
                if kind == ZeroMqSocket::Pull && framing.is_greeted {
                    door.metrics.pull_received.add(1);
                    door.metrics.reject(&fault);
                }
                break;
            }
        }
        to_socket.shutdown().await.ok();
        std::future::pending::<Infallible>().await
    };
    let outward = async {
        if copy(&mut from_socket, &mut to_client).await.is_err() {
            copy(&mut from_socket, &mut sink()).await?;
        }
        Ok(())
    };
    tokio::select! {
        never = inward => match never {},
        outcome = outward => outcome,
    }
}

/// Follows a client's bytes just far enough to know how large each message is.
struct Framing {
    cutoff: u64,
    is_greeted: bool,
    is_introduced: bool,
    /// The start of the greeting or of a frame, so far.
    header: Vec<u8>,
    /// The bytes before the next header.
    to_skip: u64,
    message_bytes: u64,
}

impl Framing {
    fn new(cutoff: u64) -> Self {
        Self {
            cutoff,
            is_greeted: false,
            is_introduced: false,
            header: Vec::new(),
            to_skip: 0,
            message_bytes: 0,
        }
    }

    /// How many of the next bytes may pass, and the reason if the connection must end there.
    fn check(&mut self, bytes: &[u8]) -> (usize, Option<String>) {
        let mut at = 0;
        loop {
            let skipped = self.to_skip.min((bytes.len() - at) as u64);
            (at, self.to_skip) = (at + skipped as usize, self.to_skip - skipped);
            let Some(&byte) = bytes.get(at) else { return (at, None) };
            self.header.push(byte);
            if let Err(fault) = self.read_header() {
                return (at, Some(fault));
            }
            at += 1;
        }
    }

    fn read_header(&mut self) -> Result<(), String> {
        if !self.is_greeted {
            match self.header[..] {
                [0xFF, _, _, _, _, _, _, _, _, signature, (3..)] if signature & 1 == 1 => {}
                [0xFF, ..] if self.header.len() < 11 => return Ok(()),
                _ => return Err("it does not speak ZMTP 3, the protocol of ZeroMQ 4".into()),
            }
            (self.is_greeted, self.to_skip) = (true, GREETING_BYTES - self.header.len() as u64);
            self.header.clear();
            return Ok(());
        }
        let flags = self.header[0];
        if self.header.len() < if flags & LONG == 0 { 2 } else { 9 } {
            return Ok(());
        }
        self.to_skip = self.header[1..].iter().fold(0, |size, &byte| size << 8 | u64::from(byte));
        self.header.clear();
        if !std::mem::replace(&mut self.is_introduced, true) && self.to_skip > FIRST_FRAME_BYTES {
            return Err(format!("its handshake is larger than {} KiB", FIRST_FRAME_BYTES >> 10));
        }
        self.message_bytes = self.to_skip.saturating_add(self.message_bytes + FRAME_OVERHEAD_BYTES);
        if self.message_bytes > self.cutoff {
            return Err(format!("a message is larger than {} KiB", self.cutoff >> 10));
        }
        match (flags & COMMAND, flags & MORE) {
            (0, 0) => self.message_bytes = 0,
            // A heartbeat may come between a message's frames, and is not kept.
            (_, 0) => self.message_bytes -= self.to_skip + FRAME_OVERHEAD_BYTES,
            _ => {}
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(flags: u8, size: usize) -> Vec<u8> {
        let header = match u8::try_from(size) {
            Ok(size) => vec![flags, size],
            Err(_) => [&[flags | LONG][..], &(size as u64).to_be_bytes()].concat(),
        };
        [header, vec![0xFF; size]].concat()
    }

    /// Whether these frames pass a cutoff of 1 KiB, however they are cut into reads.
    fn passes(frames: &[Vec<u8>]) -> bool {
        let mut bytes = vec![0; 64];
        (bytes[0], bytes[9], bytes[10]) = (0xFF, 0x7F, 3);
        bytes.extend(frames.concat());
        let verdicts = [1, 7, usize::MAX].map(|size| {
            let mut framing = Framing::new(1024);
            bytes.chunks(size).all(|read| framing.check(read) == (read.len(), None))
        });
        assert_eq!(verdicts, [verdicts[0]; 3]);
        verdicts[0]
    }

    #[test]
    fn a_message_is_measured_over_all_of_its_frames() {
        assert!(passes(&[frame(0, 900), frame(MORE, 0), frame(0, 800), frame(0, 5)]));
        assert!(passes(&vec![frame(COMMAND, 7); 100]));
        assert!(!passes(&[frame(0, 1000)]));
        assert!(!passes(&[frame(MORE, 500), frame(COMMAND, 7), frame(0, 500)]));
        assert!(!passes(&vec![frame(MORE, 0); 17]));
    }

    #[test]
    fn a_client_cannot_begin_with_a_large_frame() {
        let greeted = || Framing { is_greeted: true, ..Framing::new(1 << 20) };
        let (small, large) = (frame(COMMAND, 600), frame(COMMAND, 9 << 10));
        assert!(greeted().check(&large).1.is_some());
        assert!(greeted().check(&[small, large].concat()).1.is_none());
    }

    #[test]
    fn another_protocol_is_refused_at_once() {
        assert!(matches!(Framing::new(1024).check(b"POST / HTTP/1.1"), (0, Some(_))));
    }
}
