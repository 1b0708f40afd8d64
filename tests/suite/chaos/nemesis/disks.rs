//! Disks that are wiped, damaged, full, slow or failing.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use tercet_client::{ErrorKind, Snapshot, Transaction};
use tokio::time::{sleep, timeout};

use super::ambushes::assert_landmarks;
use super::{Evidence, LIE_IN_WAIT, Nemesis};
use crate::chaos::rig::QUARANTINE;
use crate::harness::*;

/// What a node logs when it finds that it has no room.
pub(super) const FULL: &str = "is full";

#[derive(Debug, Clone, Copy)]
pub enum Harm {
    Flip,
    Truncate,
}

impl Nemesis<'_> {
    fn folder(&self, node: Member) -> PathBuf {
        self.rig.fleet.sandbox.path(node.to_string())
    }

    /// A drained node's disk matters to nobody, and an empty one could not learn of its removal.
    fn staying_victim(&mut self) -> Member {
        let leaving = self.rig.leaving.map(Member::Node);
        std::iter::repeat_with(|| self.victim()).find(|&node| Some(node) != leaving).unwrap()
    }

    fn expect_quarantine(&mut self, node: Member) -> Evidence {
        self.rig.harmed.insert(node);
        self.watch_log(node, QUARANTINE)
    }

    pub(super) async fn wipe(&mut self) -> Evidence {
        let node = self.staying_victim();
        self.rig.kill(&[node]).await;
        let had_data = !wal_files(&self.folder(node)).is_empty();
        fs::remove_dir_all(self.folder(node)).unwrap();
        self.rig.restart(node, None);
        Evidence::Seen(had_data)
    }

    /// Under a running node, or while it is down. It counts if the node notices, which it need not
    /// if the segment is cleaned away first.
    pub(super) async fn damage_a_segment(&mut self, harm: Harm) -> Evidence {
        let (node, while_down) = (self.staying_victim(), self.rng.random());
        let evidence = self.expect_quarantine(node);
        if segments(&self.folder(node)).is_empty() {
            _ = self.write_ballast(Transaction::new()).await;
        }
        if while_down {
            self.rig.kill(&[node]).await;
        }
        if let Some(file) = segments(&self.folder(node)).choose(&mut self.rng) {
            self.harm(file, harm);
        }
        if while_down {
            self.rig.restart(node, None);
        }
        evidence
    }

    /// A kill leaves the watermark exact, so the node can tell a loss from a torn tail.
    pub(super) async fn damage_the_wal(&mut self, harm: Harm) -> Evidence {
        let node = self.staying_victim();
        let evidence = self.expect_quarantine(node);
        self.rig.kill(&[node]).await;
        if let Some(file) = wal_files(&self.folder(node)).choose(&mut self.rng) {
            self.harm(file, harm);
        }
        self.rig.restart(node, None);
        evidence
    }

    /// Strikes before any padding at the file's end, unless a running node has just removed it.
    fn harm(&mut self, path: &Path, harm: Harm) {
        let (place, bit) = (self.rng.random::<f64>(), 1 << self.rng.random_range(0..8));
        let (Ok(file), Ok(bytes)) = (fs::File::options().write(true).open(path), fs::read(path))
        else {
            return;
        };
        let Some(last) = bytes.iter().rposition(|&byte| byte != 0) else { return };
        let at = (last as f64 * place) as usize;
        self.rig.note(format!("{harm:?} at byte {at} of {last} in {}", path.display()));
        match harm {
            Harm::Flip => file.write_all_at(&[bytes[at] ^ bit], at as u64).unwrap(),
            Harm::Truncate => file.set_len(at as u64).unwrap(),
        }
    }

    /// A disk that fails while its node starts is meant to end the process, so the command waits.
    async fn command_once_up(&mut self, node: Member, command: &str) {
        let started = async {
            while !self.rig.has_started(node) {
                sleep(Duration::from_millis(20)).await;
            }
        };
        if timeout(LIE_IN_WAIT, started).await.is_ok() {
            self.rig.command(node, command).await;
        }
    }

    /// Gives a node's disk a command, and keeps it busy until it logs `sign`.
    pub(super) async fn provoke(&mut self, command: &str, sign: &'static str) -> Evidence {
        let node = self.victim();
        let evidence = self.watch_log(node, sign);
        self.command_once_up(node, command).await;
        self.press(evidence, Transaction::new).await
    }

    pub(super) async fn slow_a_disk(&mut self) -> Evidence {
        let delay = self.millis(20..600);
        self.provoke(&format!("slow {}", delay.as_millis()), "fault: slow").await
    }

    /// With nothing else wrong, writes must be refused clearly and reads must go on.
    pub(super) async fn fill_every_disk(&mut self) -> Evidence {
        let evidence = self.watch_log(Member::Node(self.groups[1].leader), FULL);
        for node in self.nodes() {
            self.command_once_up(node, "fill").await;
        }
        if !self.is_calm {
            return self.press(evidence, Transaction::new).await;
        }
        eventually("a write is refused for want of room", async || {
            match self.write_ballast(Transaction::new()).await {
                Err(error) if error.kind() == ErrorKind::DiskFull => Ok(()),
                other => Err(other),
            }
        })
        .await;
        let read = assert_landmarks(&self.client(0, LIE_IN_WAIT), Snapshot::Stale).await;
        read.expect("full disks serve reads");
        Evidence::Seen(true)
    }
}
