//! Messages that break the protocol are refused, and leave the replica running.

use futures::stream;
use proptest::prelude::*;
use tonic::Code;

use super::cluster::{Cluster, GROUP};
use crate::codec::{Ballot, Position};
use crate::proto::raft_client::RaftClient;
use crate::proto::snapshot_part::{Begin, Chunk, File, Part};
use crate::types::{RaftState, decode_entry, decode_raft_state, encode_raft_state};
use crate::wal::{Entry, EntryKind};
use crate::{proto, wire};

const LEADER: Ballot = Ballot { term: 3, node: 2, elected: true };

fn lone_follower() -> Cluster {
    let mut cluster = Cluster::plan(&[2, 1, 3], |_| {});
    cluster.start(1);
    cluster
}

#[test]
fn malformed_appends_are_refused() {
    let cluster = lone_follower();
    let entry = |term, kind| proto::Entry { term, kind, data: "data".into() };
    let send = |change: &dyn Fn(&mut proto::AppendRequest)| {
        let mut request = proto::AppendRequest {
            group: GROUP,
            leader: Some(wire::ballot(LEADER)),
            previous: Some(wire::position(Position { term: 0, index: 0 })),
            entries: vec![entry(3, 1)],
            committed: None,
        };
        change(&mut request);
        cluster.network.block_on(async {
            let replies = RaftClient::new(cluster.link(1)).append(stream::iter([request])).await?;
            replies.into_inner().message().await
        })
    };
    let code = |change| send(change).unwrap_err().code();

    assert_eq!(code(&|request| request.group += 1), Code::Unavailable);
    assert_eq!(code(&|request| request.leader = None), Code::InvalidArgument);
    let unelected = Some(wire::ballot(Ballot { elected: false, ..LEADER }));
    let unelected = |request: &mut proto::AppendRequest| request.leader = unelected;
    assert_eq!(code(&unelected), Code::InvalidArgument);
    let falling_terms = |request: &mut proto::AppendRequest| request.entries.push(entry(2, 1));
    assert_eq!(code(&falling_terms), Code::InvalidArgument);
    for (term, kind) in [(4, 1), (u64::MAX, 1), (3, 2), (3, 9)] {
        let refused = send(&|request| request.entries = vec![entry(term, kind)]);
        assert_eq!(refused.unwrap_err().code(), Code::InvalidArgument);
    }
    let reply = send(&|_| {}).unwrap().unwrap();
    assert_eq!(wire::decode_append_reply(reply).unwrap().unwrap().unwrap().index, 1);
}

#[test]
fn a_bad_snapshot_is_refused_and_leaves_no_files() {
    let cluster = lone_follower();
    let send = |name: &str, data: &'static str, checksum: u32| {
        let last_log_id = Some(Position { term: 3, index: 9 }.into());
        let begin = Begin {
            group: GROUP,
            leader: Some(wire::ballot(LEADER)),
            raft_state: encode_raft_state(&RaftState { last_log_id, ..Default::default() }).into(),
            files: vec![File { name: name.to_owned(), size: 4 }],
        };
        let parts = [Part::Begin(begin), Part::Chunk(Chunk { data: data.into(), checksum })];
        let parts = stream::iter(parts.map(|part| proto::SnapshotPart { part: Some(part) }));
        let mut client = RaftClient::new(cluster.link(1));
        cluster.network.block_on(client.install_snapshot(parts)).unwrap_err().code()
    };
    let checksum = |data: &str| crc32fast::hash(data.as_bytes());

    for name in ["../beside", "a/b", "..", "", &"long".repeat(64)] {
        assert_eq!(send(name, "four", checksum("four")), Code::InvalidArgument);
    }
    assert_eq!(send("file", "four", checksum("pour")), Code::DataLoss);
    assert_eq!(send("file", "too long", checksum("too long")), Code::InvalidArgument);
    assert_eq!(send("file", "cut", checksum("cut")), Code::InvalidArgument);

    assert_eq!(std::fs::read_dir(cluster.dir(1)).unwrap().count(), 2);
    assert_eq!(cluster.nodes[&1].status().failure, None);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_changed_raft_state_is_refused_or_decodes_to_something_valid(at in 0..71usize, byte: u8) {
        let founding = decode_entry(crate::types::founding_entry(&[1, 2, 3])).unwrap();
        let openraft::EntryPayload::Membership(members) = founding.payload else { unreachable!() };
        let state = RaftState {
            last_log_id: Some(Position { term: 3, index: 9 }.into()),
            last_membership: openraft::StoredMembership::new(Some(founding.log_id), members),
        };
        let mut bytes = encode_raft_state(&state);
        prop_assert_eq!(decode_raft_state(&bytes, "dir".as_ref()).unwrap(), state);

        prop_assert!(decode_raft_state(&bytes[..at], "dir".as_ref()).is_err());
        bytes[at] = byte;
        if let Ok(state) = decode_raft_state(&bytes, "dir".as_ref()) {
            let again = decode_raft_state(&encode_raft_state(&state), "dir".as_ref());
            prop_assert_eq!(again.unwrap(), state);
        }
    }
}

#[test]
fn a_membership_that_claims_billions_of_nodes_allocates_nothing_for_them() {
    let data = vec![1, 0xff, 0xff, 0xff, 0xff].into();
    let entry =
        Entry { position: Position { term: 1, index: 1 }, kind: EntryKind::Membership, data };
    assert!(decode_entry(entry).is_none());
}
