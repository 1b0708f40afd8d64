//! The fuzzer's way to the private decoders. Release builds do not have it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tercet_disk::Disk;
use tonic::Status;

use crate::codec::{Ballot, Position};
use crate::folder::Folder;
use crate::network::Network;
pub use crate::proto::{SnapshotPart, snapshot_part};
use crate::types::{RaftState, StoredMembership, decode_entry, encode_raft_state, founding_entry};
use crate::wal::{Entry, EntryKind, Memory, Wal};
use crate::{Config, Error, Link, NodeId, Peers, snapshot, wire};

/// Writes a WAL with every kind of record.
pub async fn write_wal(config: &Config) -> Result<(), Error> {
    let wal = Wal::open(config)?;
    let at = |index| Position { term: 1, index };
    for group in 0..3 {
        let log = wal.log(group);
        let kinds = [EntryKind::Blank, EntryKind::Command, EntryKind::Command].into_iter().zip(1..);
        let entry = |(kind, index)| Entry { position: at(index), kind, data: "command".into() };
        log.append([founding_entry(&[1, 2, 3])].into_iter().chain(kinds.map(entry)))?;
        log.update(|state| state.ballot = Some(Ballot { term: 1, node: 2, elected: true }))?;
        log.flush().await?;
    }
    wal.log(0).truncate(3)?;
    wal.log(1)
        .update(|state| (state.purged, state.memory) = (Some(at(1)), Memory::Fenced(at(3))))?;
    wal.log(2).update(|state| state.memory = Memory::Lost(vec![1, 2]))?;
    wal.log(2).forget()?;
    wal.close()
}

/// Recovers a WAL, and decodes all that it holds. One that is accepted must then take a write, and
/// hold the same when it is opened again. Returns how many entries it has.
pub async fn recover_wal(config: &Config) -> Result<usize, Error> {
    let contents = async |wal: &Arc<Wal>| {
        let mut all = Vec::new();
        for log in wal.groups().into_iter().map(|group| wal.log(group)) {
            let entries = log.read(log.range(), usize::MAX).await.expect("recovered entries read");
            all.push((log.state(), log.last(), log.pinned_from(0).entries, entries));
        }
        all
    };
    let wal = Wal::open(config)?;
    for group in wal.groups() {
        wal.log(group).update(|_| {})?;
    }
    let first = contents(&wal).await;
    wal.close().expect("a recovered WAL takes writes");
    let reopened = Wal::open(config).expect("a WAL that was closed opens");
    assert_eq!(contents(&reopened).await, first);
    Ok(first.into_iter().flat_map(|(.., entries)| entries).filter_map(decode_entry).count())
}

/// A valid start of a snapshot of these files.
pub fn begin_snapshot(files: Vec<snapshot_part::File>) -> snapshot_part::Begin {
    let founding = decode_entry(founding_entry(&[1, 2, 3])).expect("a founding entry decodes");
    let openraft::EntryPayload::Membership(members) = founding.payload else {
        unreachable!("a founding entry is a membership")
    };
    let state = RaftState {
        last_log_id: Some(Position { term: 1, index: 9 }.into()),
        last_membership: StoredMembership::new(Some(founding.log_id), members),
    };
    let leader = Some(wire::ballot(Ballot { term: 1, node: 2, elected: true }));
    snapshot_part::Begin { group: 0, leader, raft_state: encode_raft_state(&state).into(), files }
}

struct NoPeers;

impl Peers for NoPeers {
    fn link(&self, _: NodeId) -> Option<Link> {
        None
    }
}

/// Receives a snapshot as node 1 would for the replica in `dir`, and returns where its files are.
pub async fn receive_snapshot(
    disk: Arc<dyn Disk>,
    dir: &Path,
    parts: Vec<SnapshotPart>,
) -> Result<PathBuf, Status> {
    let mut parts = futures::stream::iter(parts.into_iter().map(Ok));
    let snapshot_part::Part::Begin(begin) = snapshot::next_part(&mut parts).await? else {
        return Err(wire::malformed("a snapshot starts with a chunk"));
    };
    let network = Network {
        group: begin.group,
        name: "the group".into(),
        peers: Arc::new(NoPeers),
        disk: disk.clone(),
        retention: Arc::default(),
        followers: Arc::default(),
        disk_failure: Arc::default(),
    };
    let (folder, leader) = (Folder { disk, dir: dir.into() }, wire::leader_vote(begin.leader, 1)?);
    let received = snapshot::receive(&network, &folder, leader, begin, parts).await;
    assert_eq!(network.disk_failure.get(), None, "a bad snapshot passed for a failed disk");
    Ok(received?.snapshot.dir)
}
