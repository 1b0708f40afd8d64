//! Hosts on loopback, each on its own runtime and disk so that a test can kill it outright.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::sleep;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tonic::Status;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tower::ServiceExt;

use super::faulty_disk::FaultyDisk;
use super::toy::{self, Probe};
use crate::{
    Config, Error, Group, GroupError, GroupId, GroupStatus, Host, Link, NodeId, Origin, Peers,
};

pub const GROUP: GroupId = 7;
/// A command that only makes load, and is not checked.
pub const NOISE: &str = "noise";
const DEADLINE: Duration = Duration::from_secs(60);

/// No election starts for lack of a leader before a test has timed out.
pub fn without_timeouts(config: &mut Config) {
    config.election_timeout = 2 * DEADLINE..3 * DEADLINE;
}

/// Polls until `check` yields a value.
#[track_caller]
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(began.elapsed() < DEADLINE, "timed out waiting until {what}");
        sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    eventually(what, || check().then_some(()));
}

/// Links to the nodes that are up.
#[derive(Default)]
pub struct Directory(Mutex<BTreeMap<NodeId, Link>>);

impl Peers for Directory {
    fn link(&self, node: NodeId) -> Option<Link> {
        self.0.lock().get(&node).cloned()
    }
}

pub struct Node {
    pub runtime: Runtime,
    pub host: Host,
    pub group: Group,
    pub probe: Arc<Probe>,
    pub disk: FaultyDisk,
    pub disk_full: Arc<AtomicBool>,
    pub may_tidy: Arc<AtomicBool>,
}

impl Node {
    pub fn status(&self) -> GroupStatus {
        self.group.status().borrow().clone()
    }

    pub fn propose(&self, command: impl Into<Bytes>) -> Result<Bytes, GroupError> {
        self.runtime.block_on(self.group.propose(command.into()))
    }

    pub fn commit(&self, command: &'static str, ticket: &Arc<()>) -> Result<(), GroupError> {
        let commit = self.group.commit(command.into(), ticket.clone());
        let limited = async { tokio::time::timeout(Duration::from_secs(60), commit).await };
        self.runtime.block_on(limited).expect("the commit ends")
    }

    pub fn read(&self) -> Result<Vec<Bytes>, GroupError> {
        self.runtime.block_on(self.group.read_barrier()).map(|()| self.commands())
    }

    pub fn reconfigure(&self, voters: &[NodeId]) -> Result<bool, GroupError> {
        self.runtime.block_on(self.group.reconfigure(voters.to_vec()))
    }

    pub fn hand_over(&self, to: NodeId) -> Result<(), GroupError> {
        self.runtime.block_on(self.group.hand_over(to))
    }

    pub fn commands(&self) -> Vec<Bytes> {
        self.probe.commands.lock().clone()
    }
}

pub struct Cluster {
    pub nodes: BTreeMap<NodeId, Node>,
    pub members: Vec<NodeId>,
    /// The commands that were acknowledged, in order.
    pub written: Vec<Bytes>,
    tune: fn(&mut Config),
    directory: Arc<Directory>,
    /// Runs the connections, which outlive the nodes that use them.
    pub network: Runtime,
    root: TempDir,
}

fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

impl Cluster {
    /// A cluster of which no node runs yet.
    pub fn plan(members: &[NodeId], tune: fn(&mut Config)) -> Self {
        Self {
            nodes: BTreeMap::new(),
            members: members.to_vec(),
            written: Vec::new(),
            tune,
            directory: Arc::default(),
            network: runtime(),
            root: tempfile::tempdir().unwrap(),
        }
    }

    pub fn of(members: &[NodeId], tune: fn(&mut Config)) -> Self {
        let mut cluster = Self::plan(members, tune);
        members.iter().for_each(|&node| cluster.start(node));
        cluster
    }

    pub fn dir(&self, node: NodeId) -> PathBuf {
        self.root.path().join(node.to_string())
    }

    pub fn link(&self, node: NodeId) -> Link {
        self.directory.link(node).unwrap()
    }

    pub fn start(&mut self, node: NodeId) {
        self.try_start(node, Origin::Founder { members: self.members.clone() }).unwrap();
    }

    /// Kills a node, empties its disk, and starts it again.
    pub fn wipe(&mut self, node: NodeId) {
        self.kill(node);
        fs::remove_dir_all(self.dir(node)).unwrap();
        self.try_start(node, Origin::Amnesiac { members: self.members.clone() }).unwrap();
    }

    /// Starts the group on a node that is to be added, on its running host if it has one.
    pub fn join(&mut self, node: NodeId, members: &[NodeId]) {
        let origin = Origin::Amnesiac { members: members.to_vec() };
        let dir = self.dir(node).join("machine");
        let Some(node) = self.nodes.get_mut(&node) else {
            return self.try_start(node, origin).unwrap();
        };
        node.probe = Arc::default();
        let open = toy::opener(Arc::new(node.disk.clone()), node.probe.clone());
        node.group = node.runtime.block_on(node.host.start(GROUP, dir, open, origin)).unwrap();
    }

    /// Removes the group from a node, whose host runs on.
    pub fn remove(&self, node: NodeId) -> Result<(), Error> {
        let Node { runtime, host, .. } = &self.nodes[&node];
        runtime.block_on(host.remove(GROUP, &self.dir(node).join("machine")))
    }

    /// Tries once to empty a node's replica, and starts it again if that was allowed.
    pub fn quarantine(&mut self, node: NodeId) -> bool {
        let (Node { runtime, host, .. }, dir) = (&self.nodes[&node], self.dir(node));
        let (machine, members) = (dir.join("machine"), self.members.clone());
        let emptied = host.quarantine(GROUP, &machine, dir.join("aside/machine"), &members);
        let emptied = runtime.block_on(emptied).unwrap();
        if emptied {
            self.join(node, &members);
        }
        emptied
    }

    /// Asks whichever node leads, until these are the voters.
    pub fn reconfigure(&self, voters: &[NodeId]) {
        wait_until(&format!("the voters are {voters:?}"), || {
            self.nodes[&self.leader()].reconfigure(voters) == Ok(true)
        });
    }

    pub fn try_start(&mut self, node: NodeId, origin: Origin) -> Result<(), Error> {
        let (runtime, disk, probe) = (runtime(), FaultyDisk::default(), Arc::<Probe>::default());
        let mut config = Config::new(node, self.dir(node).join("wal"));
        config.disk = Arc::new(disk.clone());
        (self.tune)(&mut config);
        let (disk_full, may_tidy) = (config.disk_full.clone(), config.may_tidy.clone());
        let open = toy::opener(config.disk.clone(), probe.clone());
        let (host, group, address) = runtime.block_on(async {
            let host = Host::open(config, self.directory.clone()).await?;
            let group = host.start(GROUP, self.dir(node).join("machine"), open, origin).await?;
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr().unwrap();
            let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
            tokio::spawn(Server::builder().serve_with_incoming(host.service(), incoming));
            Ok::<_, Error>((host, group, address))
        })?;
        let _context = self.network.enter();
        let channel = Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy();
        let link = Link::new(channel.map_err(|error| Status::unavailable(error.to_string())));
        self.directory.0.lock().insert(node, link);
        self.nodes.insert(node, Node { runtime, host, group, probe, disk, disk_full, may_tidy });
        Ok(())
    }

    /// Like `kill -9`: nothing more is sent or written.
    pub fn kill(&mut self, node: NodeId) {
        self.directory.0.lock().remove(&node);
        let Node { runtime, disk, .. } = self.nodes.remove(&node).unwrap();
        drop(runtime);
        disk.die_after(0);
    }

    pub fn shut_down(&mut self, node: NodeId) {
        let Node { runtime, host, .. } = &self.nodes[&node];
        runtime.block_on(host.shutdown());
        self.kill(node);
    }

    pub fn leader(&self) -> NodeId {
        eventually("a node leads", || {
            let leaders = self.nodes.iter().filter(|(_, node)| node.status().is_leader);
            leaders.max_by_key(|(_, node)| node.status().term).map(|(&id, _)| id)
        })
    }

    /// The leader, then the others.
    pub fn roles(&self) -> [NodeId; 3] {
        let mut roles: [NodeId; 3] = self.members.clone().try_into().unwrap();
        let leader = self.leader();
        roles.sort_by_key(|&node| node != leader);
        roles
    }

    /// Commits a command, through whichever node leads.
    pub fn write(&mut self, command: impl Into<Bytes>) {
        let command = command.into();
        eventually("a write commits", || self.nodes[&self.leader()].propose(command.clone()).ok());
        self.written.push(command);
    }

    pub fn write_many(&mut self, count: usize, size: usize) {
        for _ in 0..count {
            let mut command = self.written.len().to_string().into_bytes();
            command.resize(size, b'.');
            self.write(command);
        }
    }

    /// Waits until every running node holds exactly what was written. A retry may repeat a command.
    pub fn converge(&self) {
        for (id, node) in &self.nodes {
            wait_until(&format!("node {id} holds every write"), || {
                let mut commands = node.commands();
                commands.retain(|command| command != NOISE);
                commands.dedup();
                commands == self.written
            });
        }
    }

    pub fn wal_bytes(&self, node: NodeId) -> u64 {
        let files = fs::read_dir(self.dir(node).join("wal")).unwrap();
        files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()
    }
}
