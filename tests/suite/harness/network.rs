//! A TCP proxy in front of each node, which stalls, delays or resets chosen flows of bytes.
//!
//! A stalled flow loses nothing, as TCP would not: its bytes arrive late, once it is healed.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use tercet_model::NodeId;
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;

use super::proxy::RUNTIME;
use super::{Member, Sandbox};

/// How often waiting bytes look at the rules again.
const RECHECK: Duration = Duration::from_millis(5);

/// One direction of one connection.
#[derive(Clone, Copy)]
pub struct Flow {
    pub from: Member,
    pub to: Member,
    /// Whether `to` opened the connection.
    pub is_reply: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum Effect {
    Stall,
    Delay(Duration),
    /// The connection is reset as soon as it has bytes to carry, and they are lost.
    Reset,
}

/// A rule that is in force until it is lifted.
pub struct Impairment {
    applies: Box<dyn Fn(Flow) -> bool + Send + Sync>,
    effect: Effect,
    has_struck: AtomicBool,
}

impl Impairment {
    /// Whether any bytes have met it.
    pub fn has_struck(&self) -> bool {
        self.has_struck.load(Ordering::Relaxed)
    }
}

type Rules = Arc<Mutex<Vec<Arc<Impairment>>>>;

/// The proxies of one cluster. They stop when this is dropped.
#[derive(Default)]
pub struct Network {
    rules: Rules,
    listeners: JoinSet<()>,
}

impl Network {
    /// Passes the connections that come to `front` on to the node at `back`.
    pub fn add(&mut self, sandbox: &Sandbox, node: NodeId, front: &str, back: &str) {
        let _context = RUNTIME.enter();
        let listener = std::net::TcpListener::bind(front).unwrap();
        listener.set_nonblocking(true).unwrap();
        let listener = TcpListener::from_std(listener).unwrap();
        let (folder, back) = (sandbox.path("").canonicalize().unwrap(), back.to_owned());
        let rules = self.rules.clone();
        self.listeners.spawn(async move {
            loop {
                let Ok((near, _)) = listener.accept().await else { continue };
                let Ok(far) = TcpStream::connect(&back) else { continue };
                let near = near.into_std().unwrap();
                near.set_nonblocking(false).unwrap();
                let (rules, folder, caller) = (rules.clone(), folder.clone(), OnceLock::new());
                let connection = Arc::new(Connection { near, far, node, caller, folder, rules });
                // Threads that block cost an unoptimised build far less than tasks do.
                for (connection, is_reply) in [(connection.clone(), false), (connection, true)] {
                    thread::spawn(move || connection.carry(is_reply));
                }
            }
        });
    }

    pub fn impair(
        &self,
        effect: Effect,
        applies: impl Fn(Flow) -> bool + Send + Sync + 'static,
    ) -> Arc<Impairment> {
        let rule = Impairment { applies: Box::new(applies), effect, has_struck: false.into() };
        let rule = Arc::new(rule);
        self.rules.lock().unwrap().push(rule.clone());
        rule
    }

    pub fn lift(&self, impairment: &Arc<Impairment>) {
        self.rules.lock().unwrap().retain(|rule| !Arc::ptr_eq(rule, impairment));
    }

    pub fn heal(&self) {
        self.rules.lock().unwrap().clear();
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.heal();
    }
}

struct Connection {
    near: TcpStream,
    far: TcpStream,
    node: NodeId,
    /// Looked up when a rule first needs it. There is none if the caller has gone by then.
    caller: OnceLock<Option<Member>>,
    folder: PathBuf,
    rules: Rules,
}

impl Connection {
    fn carry(&self, is_reply: bool) {
        let (mut source, mut sink) =
            if is_reply { (&self.far, &self.near) } else { (&self.near, &self.far) };
        _ = sink.set_nodelay(true);
        let mut buffer = vec![0; 256 << 10];
        loop {
            // The end of a stream is news too, and crosses a partition no sooner than bytes do.
            let length = source.read(&mut buffer).unwrap_or(0);
            if !self.wait_for_passage(is_reply) {
                return self.reset();
            }
            if length == 0 || sink.write_all(&buffer[..length]).is_err() {
                _ = sink.shutdown(Shutdown::Both);
                return;
            }
        }
    }

    /// False if the connection is to be reset.
    fn wait_for_passage(&self, is_reply: bool) -> bool {
        let arrived = Instant::now();
        loop {
            let (rules, mut waits) = (self.rules.lock().unwrap().clone(), false);
            for rule in rules {
                let Some(flow) = self.flow(is_reply) else { return false };
                if (rule.applies)(flow) {
                    rule.has_struck.store(true, Ordering::Relaxed);
                    waits |= match rule.effect {
                        Effect::Stall => true,
                        Effect::Delay(delay) => arrived.elapsed() < delay,
                        Effect::Reset => return false,
                    };
                }
            }
            if !waits {
                return true;
            }
            thread::sleep(RECHECK);
        }
    }

    fn flow(&self, is_reply: bool) -> Option<Flow> {
        let find = || {
            let (from, to) = (self.near.peer_addr().ok()?, self.near.local_addr().ok()?);
            Member::calling(&self.folder, from.port(), to.port())
        };
        let (caller, node) = ((*self.caller.get_or_init(find))?, Member::Node(self.node));
        let (from, to) = if is_reply { (node, caller) } else { (caller, node) };
        Some(Flow { from, to, is_reply })
    }

    /// Wakes the other direction's thread. Both sockets send RST once it has let go of them.
    fn reset(&self) {
        for stream in [&self.near, &self.far] {
            _ = stream.try_clone().and_then(|s| TcpSocket::from_std_stream(s).set_zero_linger());
            _ = stream.shutdown(Shutdown::Read);
        }
    }
}
