//! The cluster of one run: its processes and their fault hooks, and the way back to health.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::time::{Duration, SystemTime};

use rustix::process::Signal;
use tercet_client::Triple;
use tercet_model::NodeId;
use tercet_proto::v1::{StatusRequest, StatusResponse};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::harness::*;

/// So small that checkpoints, cleaning, purges and snapshots happen all the time.
pub const TUNING: &[&str] = &["--cache-mb", "1", "--buffer-mb", "0.25", "--wal-limit-mb", "0.2"];
const THRESHOLDS: &[&str] = &["--promotion-threshold", "8", "--spread-threshold", "64"];
pub const POWER_CUT: &str = "fault: power cut";
pub const QUARANTINE: &str = "is in quarantine";
pub const ROUTERS: [Member; 2] = [Member::Router(0), Member::Router(1)];

pub struct Rig {
    pub fleet: Fleet,
    second_router: Router,
    /// The node that is being drained, and may end by itself.
    pub leaving: Option<NodeId>,
    /// Acknowledged triples that the nemesis wrote, and that nobody has looked for yet.
    pub keepsakes: Vec<Triple>,
    /// The nodes whose files the nemesis has damaged.
    pub harmed: BTreeSet<Member>,
    killed: BTreeSet<Member>,
    paused: BTreeSet<Member>,
    /// How long each log was when its process started.
    starts: BTreeMap<Member, usize>,
    timeline: File,
}

impl Rig {
    pub async fn found(shape: Shape) -> Self {
        let fleet = Fleet::found_for_faults(shape, &[TUNING, THRESHOLDS].concat()).await;
        // The workloads' writes are small, so only this router stages them while all is well.
        let staging = ["--inline-bytes", "0"];
        let second_router = fleet.add_router_with(&ROUTERS[1].to_string(), 1, &staging).await;
        let timeline = File::create(fleet.sandbox.path("timeline.log")).unwrap();
        let (keepsakes, harmed, killed, paused, starts) = Default::default();
        Self {
            fleet,
            second_router,
            leaving: None,
            keepsakes,
            harmed,
            killed,
            paused,
            starts,
            timeline,
        }
    }

    /// Adds a line to the timeline, with the time of day as the members' logs give it.
    pub fn note(&self, what: impl std::fmt::Display) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap();
        let (seconds, millis) = (now.as_secs(), now.subsec_millis());
        let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
        let line = format!("{hour:02}:{minute:02}:{second:02}.{millis:03} {what}\n");
        (&self.timeline).write_all(line.as_bytes()).unwrap();
        print!("{line}");
    }

    pub fn routers(&self) -> [&Router; 2] {
        [&self.fleet.router, &self.second_router]
    }

    pub fn members(&self) -> Vec<Member> {
        self.fleet.nodes.keys().map(|&id| Member::Node(id)).chain(ROUTERS).collect()
    }

    pub fn service(&mut self, member: Member) -> &mut Service {
        match member {
            Member::Node(id) => self.fleet.node(id),
            Member::Router(0) => &mut self.fleet.router.service,
            Member::Router(_) => &mut self.second_router.service,
        }
    }

    /// A member's whole log, which outlives it.
    pub fn log(&self, member: Member) -> String {
        std::fs::read_to_string(self.fleet.sandbox.path(format!("{member}.log"))).unwrap()
    }

    pub fn is_running(&mut self, member: Member) -> bool {
        !self.paused.contains(&member) && self.service(member).exit_status().is_none()
    }

    /// `kill -9`, of all of these at once.
    pub async fn kill(&mut self, members: &[Member]) {
        self.note(format!("kill {members:?}"));
        members.iter().for_each(|&member| self.service(member).signal(Signal::KILL));
        for &member in members {
            self.service(member).ended().await;
            self.killed.insert(member);
        }
    }

    pub fn pause(&mut self, member: Member) {
        self.note(format!("pause {member}"));
        self.service(member).signal(Signal::STOP);
        self.paused.insert(member);
    }

    /// Stops a member in good order.
    pub async fn terminate(&mut self, member: Member) {
        self.note(format!("terminate {member}"));
        self.service(member).terminate().await;
        self.start(member, None);
    }

    /// Starts a member that was killed, perhaps with a fault that strikes as it starts.
    pub fn restart(&mut self, member: Member, fault: Option<&str>) {
        self.assert_excused(member);
        self.start(member, fault);
    }

    fn start(&mut self, member: Member, fault: Option<&str>) {
        self.note(format!("start {member} {}", fault.unwrap_or_default()));
        self.killed.remove(&member);
        self.starts.insert(member, self.log(member).len());
        // The nodes that it was first told of may have been drained since.
        let stays = |id: NodeId| self.leaving != Some(id) && member != Member::Node(id);
        let others = self.fleet.nodes.iter().filter(|(id, _)| stays(**id));
        let seeds: Vec<_> = others.map(|(_, node)| node.option("--advertise").unwrap()).collect();
        let (first, all) = (seeds[0].to_owned(), seeds.join(","));
        let service = self.service(member);
        service.change_option("--join", &first);
        service.change_option("--nodes", &all);
        service.command.retain(|word| !word.starts_with("TERCET_FAULT_AT_START="));
        service.command.splice(1..1, fault.map(|line| format!("TERCET_FAULT_AT_START={line}")));
        service.restart();
    }

    /// Gives a member's hooks a command. False if it is paused, or dies before it answers.
    pub async fn command(&mut self, member: Member, line: &str) -> bool {
        if line != "heal" {
            self.note(format!("{member}: {line}"));
        }
        eventually(&format!("{member} takes a command"), async || {
            if !self.is_running(member) {
                return Ok(false);
            }
            self.send(member, line).await.map(|()| true)
        })
        .await
    }

    /// One try at that.
    pub async fn send(&self, member: Member, line: &str) -> io::Result<()> {
        // The folder's own path can be too long for a socket's.
        let folder = File::open(self.fleet.sandbox.path(""))?;
        let socket = format!("/proc/self/fd/{}/{member}.faults", folder.as_raw_fd());
        let (mut stream, mut answer) = (UnixStream::connect(socket).await?, String::new());
        stream.write_all(format!("{line}\n").as_bytes()).await?;
        if stream.read_to_string(&mut answer).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        assert_eq!(answer, "ok\n", "{member}, told {line:?}");
        Ok(())
    }

    /// Ends every fault, and starts again whatever they have killed.
    pub async fn heal(&mut self) {
        self.note("heal");
        self.fleet.network.heal();
        for member in std::mem::take(&mut self.paused) {
            self.service(member).signal(Signal::CONT);
        }
        for member in self.members() {
            if !self.command(member, "heal").await && !self.has_left(member) {
                self.restart(member, None);
            }
        }
    }

    fn last_words(&self, member: Member) -> String {
        self.log(member).split_off(self.starts.get(&member).copied().unwrap_or(0))
    }

    /// Whether a node has got through its latest start.
    pub fn has_started(&self, node: Member) -> bool {
        self.last_words(node).contains("node is up")
    }

    fn has_left(&self, member: Member) -> bool {
        self.leaving.map(Member::Node) == Some(member)
            && self.last_words(member).contains("removed from")
    }

    /// Fails the run if a member has ended without being made to.
    fn assert_excused(&mut self, member: Member) {
        let Some(status) = self.service(member).exit_status() else { return };
        let was_struck = status.signal() == Some(Signal::KILL.as_raw())
            && (self.killed.contains(&member) || self.last_words(member).contains(POWER_CUT));
        assert!(was_struck || self.has_left(member), "{member} ended by itself: {status}");
    }

    pub async fn try_status(&self) -> Option<StatusResponse> {
        let mut rpc = self.fleet.router.rpc();
        let status = tokio::time::timeout(Duration::from_secs(10), rpc.status(StatusRequest {}));
        Some(status.await.ok()?.ok()?.into_inner())
    }

    /// Waits until every node is up, every replica is current, and `holds`.
    pub async fn recover(&mut self, holds: impl Fn(&StatusResponse) -> bool) -> StatusResponse {
        eventually("the cluster has recovered", async || {
            self.members().into_iter().for_each(|member| self.assert_excused(member));
            match self.try_status().await {
                Some(now) if now.nodes.iter().all(|n| n.up) && is_healthy(&now) && holds(&now) => {
                    Ok(now)
                }
                other => Err(other),
            }
        })
        .await
    }

    /// Requires `tercet verify` to pass. After damage it may first find that, which then heals.
    pub async fn verify(&mut self, after_damage: bool) {
        eventually("the damage has healed", async || {
            let Output { status, stdout, stderr } = self.fleet.router.cli(&["verify"]).await;
            let said = stdout + &stderr;
            if status.success() {
                return Ok(());
            }
            self.note(format!("verify: {said}"));
            assert!(after_damage && !said.contains("differ"), "tercet verify failed:\n{said}");
            self.recover(|_| true).await;
            Err(said)
        })
        .await;
    }

    /// Fails the run if any log, even a drained node's, tells of a panic or of damage that the
    /// nemesis did not do. A rebuild would otherwise hide a missing fsync.
    pub fn assert_clean_logs(&mut self) {
        self.members().into_iter().for_each(|member| self.assert_excused(member));
        for log in logs(&self.fleet.sandbox.path("")) {
            let text = std::fs::read_to_string(&log).unwrap();
            let is_harmed = self.harmed.iter().any(|node| log.ends_with(format!("{node}.log")));
            let is_damage = |line: &str| line.contains(QUARANTINE) || line.contains("cannot start");
            let bad = text
                .lines()
                .find(|line| line.contains("panicked") || (!is_harmed && is_damage(line)));
            assert_eq!(bad, None, "in {}", log.display());
        }
    }
}
