//! `cluster up`: a router and nodes as child processes.

use std::fs::{DirBuilder, File, TryLockError};
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;
use tercet_client::NodeId;
use tercet_node::{Node, NodeConfig, NodeError};
use tokio::process::{Child, Command};
use tracing::{info, warn};

use super::access::{AccessFlags, MEMBERS_FILE};
use super::doors::FrontDoors;
use super::exposure::Exposure;
use super::flags::Tuning;
use super::layout::{Layout, Shape, write_json};
use super::logs::Logs;
use super::protection::Protection;
use super::readiness;
use super::settings::{self, Given};
use super::tls::TlsFlags;
use crate::signals::StopSignals;

/// How long a member may take to shut down before it is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct Up {
    /// The folder for cluster.json and each node's data, which is created if need be
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    #[command(flatten)]
    shape: Shape,
    #[command(flatten)]
    doors: FrontDoors,
    #[command(flatten)]
    access: AccessFlags,
    #[command(flatten)]
    tls: TlsFlags,
    #[command(flatten)]
    _tuning: Tuning,
    #[command(flatten)]
    pub logs: Logs,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Role {
    Node,
    Router,
}

/// A child process, and its entry in `cluster.json`.
#[derive(Serialize)]
struct Member {
    role: Role,
    id: usize,
    pid: Option<u32>,
    /// Where it serves gRPC.
    address: SocketAddr,
    /// Where it serves health and metrics.
    http: SocketAddr,
    command: Vec<String>,
    /// `None` before it starts and once it is reaped, so that a reused pid is never signalled.
    #[serde(skip)]
    child: Option<Child>,
}

impl Up {
    pub async fn run(mut self, given: Given) -> Result<()> {
        let mut signals = StopSignals::catch()?;
        let (authenticated, doors) = (self.access.is_on(), self.doors.addresses());
        let tls = self.tls.load(Exposure { authenticated, doors, listen: None, dials: false })?;
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.data);
        let folder = made.and_then(|()| self.data.canonicalize());
        let folder = folder.with_context(|| format!("cannot use {}", self.data.display()))?;
        let _lock = lock(&folder)?;
        let protection =
            Protection::of_cluster(folder.join(MEMBERS_FILE), authenticated, self.tls.insecure)?;
        let layout = Layout::open(&folder, &self.shape)?;
        for (address, port) in
            [(&mut self.doors.grpc, layout.grpc_port), (&mut self.doors.http, layout.http_port)]
        {
            if address.port() == 0 {
                address.set_port(port);
            }
        }
        if authenticated {
            self.tls.certify_members(folder.join("certs"))?;
        }
        let readiness = readiness::of_router(self.doors.grpc, tls.server.as_ref())?;
        let mut members = self.members(&given, &folder, &layout)?;
        self.check_ports(&members).await?;
        protection.record()?;
        self.access.announce();

        let result = async {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            let threads = cores.div_ceil(members.len());
            members.iter_mut().try_for_each(|member| member.start(threads))?;
            let list = folder.join("cluster.json");
            write_json(&list, &members)?;
            info!("started {} nodes and a router, listed in {}", members.len() - 1, list.display());
            supervise(&mut members, readiness, &mut signals).await
        };
        let result = result.await;
        // The router's last calls need the nodes.
        let router = stop(&mut members, Role::Router).await;
        let nodes = stop(&mut members, Role::Node).await;
        result.and(router).and(nodes)
    }

    /// Fails before anything starts, and while `cluster.json` still lists any survivors.
    async fn check_ports(&self, members: &[Member]) -> Result<()> {
        let nodes = members.iter().filter(|member| member.role == Role::Node);
        let ports = nodes.flat_map(|node| [(node.id, node.address), (node.id, node.http)]);
        for (id, address) in ports {
            std::net::TcpListener::bind(address).with_context(|| {
                format!("node {id} cannot listen on {address} (is it still running from before?)")
            })?;
        }
        self.doors.bind().await.map(drop)
    }

    fn members(&self, given: &Given, folder: &Path, layout: &Layout) -> Result<Vec<Member>> {
        let program = utf8(&std::env::current_exe().context("cannot find the tercet program")?)?;
        let mut protection = self.access.hand_down(folder)?;
        for (flag, path) in self.tls.member_flags() {
            protection.extend([flag.into(), utf8(&std::path::absolute(path)?)?]);
        }
        let command = |role: &str, flags: &[(&str, String)]| -> Vec<String> {
            let flags = flags.iter().flat_map(|(flag, value)| [flag.to_string(), value.clone()]);
            [program.clone(), role.into()]
                .into_iter()
                .chain(flags)
                .chain(protection.clone())
                .collect()
        };
        let nodes = || layout.nodes.iter().copied().zip(1..);
        let peers: Vec<_> = nodes().map(|(address, id)| format!("{id}={address}")).collect();

        let mut members = Vec::new();
        for ((address, id), &http) in nodes().zip(&layout.node_http) {
            let data = folder.join(format!("node-{id}"));
            if was_removed(id as NodeId, &data) {
                info!("node {id} has been removed from the cluster, and is not started");
                continue;
            }
            let flags = [
                ("--id", id.to_string()),
                ("--data", utf8(&data)?),
                ("--listen", address.to_string()),
                ("--http", http.to_string()),
                ("--peers", peers.join(",")),
                ("--shards", layout.shards.to_string()),
                ("--replicas", layout.replicas.to_string()),
            ];
            let mut command = command("node", &flags);
            command.extend(given.passed_on(&command)?);
            members.push(Member::new(Role::Node, id, address, http, command));
        }
        ensure!(
            !members.is_empty(),
            "every node in {} has been removed from the cluster; run `tercet router` with the \
             addresses of those that joined it",
            folder.display()
        );
        let seeds: Vec<_> = members.iter().map(|node| node.address.to_string()).collect();
        let (grpc, http) = (self.doors.grpc.to_string(), self.doors.http.to_string());
        let flags = [("--nodes", seeds.join(",")), ("--grpc", grpc), ("--http", http)];
        let mut command = command("router", &flags);
        command.extend(given.passed_on(&command)?);
        members.push(Member::new(Role::Router, 1, self.doors.grpc, self.doors.http, command));
        Ok(members)
    }
}

/// Whatever else is wrong with a node's folder is left for the node to report.
fn was_removed(id: NodeId, data: &Path) -> bool {
    let config = NodeConfig { id: Some(id), ..NodeConfig::new(data) };
    data.exists() && matches!(Node::open(config), Err(NodeError::Removed(_)))
}

fn utf8(path: &Path) -> Result<String> {
    let text = path.to_str().map(String::from);
    text.with_context(|| format!("{} is not UTF-8, as cluster.json needs", path.display()))
}

fn lock(folder: &Path) -> Result<File> {
    let path = folder.join("cluster.lock");
    let cannot_lock = || format!("cannot lock {}", path.display());
    let file = File::create(&path).with_context(cannot_lock)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            bail!("{} is in use by another `tercet cluster up`", folder.display())
        }
        Err(TryLockError::Error(error)) => Err(error).with_context(cannot_lock),
    }
}

/// Reaps members as they die, until a signal comes or the cluster turns out unable to start.
async fn supervise(
    members: &mut [Member],
    readiness: impl Future<Output = String>,
    signals: &mut StopSignals,
) -> Result<()> {
    let mut working_nodes = members.iter().filter(|member| member.role == Role::Node).count();
    let mut exits: FuturesUnordered<_> = members.iter_mut().map(Member::reap).collect();
    let mut readiness = pin!(readiness);
    let mut ready = false;
    loop {
        tokio::select! {
            biased;
            () = signals.next() => return Ok(()),
            Some(exit) = exits.next() => {
                let (member, status) = exit?;
                warn!("{} ended ({status}); its command is in cluster.json", member.name());
                if !ready && failed(status) {
                    working_nodes -= usize::from(member.role == Role::Node);
                    ensure!(member.role == Role::Node, "the router could not start");
                    ensure!(working_nodes > 0, "no node could start");
                }
            }
            url = &mut readiness, if !ready => {
                ready = true;
                info!("ready on {url}");
            }
        }
    }
}

/// Whether a process gave up by itself, as opposed to being stopped.
fn failed(status: ExitStatus) -> bool {
    status.code().is_some_and(|code| code != 0)
}

async fn stop(members: &mut [Member], role: Role) -> Result<()> {
    let stops = members.iter_mut().filter(|member| member.role == role).map(Member::stop);
    futures::future::join_all(stops).await.into_iter().collect()
}

impl Member {
    fn new(
        role: Role,
        id: usize,
        address: SocketAddr,
        http: SocketAddr,
        command: Vec<String>,
    ) -> Self {
        Self { role, id, pid: None, address, http, command, child: None }
    }

    fn name(&self) -> String {
        match self.role {
            Role::Node => format!("node {}", self.id),
            Role::Router => "the router".into(),
        }
    }

    /// `threads` is the member's share of the cores.
    fn start(&mut self, threads: usize) -> Result<()> {
        const THREADS: &str = "TOKIO_WORKER_THREADS";
        let mut command = Command::new(&self.command[0]);
        for variable in settings::variables() {
            command.env_remove(variable);
        }
        // More threads than cores would only wake each other.
        command.env(THREADS, std::env::var_os(THREADS).unwrap_or(threads.to_string().into()));
        let child = command.args(&self.command[1..]).stdin(Stdio::null()).spawn();
        let child = child.with_context(|| format!("cannot start {}", self.name()))?;
        self.pid = child.id();
        self.child = Some(child);
        Ok(())
    }

    async fn reap(&mut self) -> Result<(&Self, ExitStatus)> {
        let status = self.child.as_mut().context("the member is not running")?.wait().await?;
        self.child = None;
        Ok((self, status))
    }

    async fn stop(&mut self) -> Result<()> {
        let Some(mut child) = self.child.take() else { return Ok(()) };
        if let Some(pid) = child.id().and_then(|pid| Pid::from_raw(pid.try_into().ok()?)) {
            kill_process(pid, Signal::TERM)?;
            // A member that someone has frozen would never see the first signal.
            kill_process(pid, Signal::CONT)?;
        }
        let Ok(status) = tokio::time::timeout(STOP_TIMEOUT, child.wait()).await else {
            child.kill().await?;
            bail!("{} did not stop in {STOP_TIMEOUT:?}, and was killed", self.name());
        };
        let status = status?;
        ensure!(!failed(status), "{} did not stop cleanly ({status})", self.name());
        Ok(())
    }
}
