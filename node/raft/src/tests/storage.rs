//! openraft's own storage suite, and the arrival of a snapshot.

use std::fs;
use std::sync::Arc;

use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::testing::blank_ent;
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{RaftLogReader, StorageError};
use tempfile::TempDir;
use tercet_disk::faults::{self, Loss};

use super::cluster::Directory;
use super::faulty_disk::FaultyDisk;
use super::toy;
use crate::applier::Applier;
use crate::buffers::Buffers;
use crate::folder::Folder;
use crate::fuzz::begin_snapshot;
use crate::log_store::LogStore;
use crate::network::Network;
use crate::proto::SnapshotPart;
use crate::proto::snapshot_part::{Chunk, File, Part};
use crate::state_machine::StateMachine;
use crate::types::Types;
use crate::wal::Wal;
use crate::{Config, snapshot, wire};

struct Stores {
    cache_bytes: usize,
}

impl StoreBuilder<Types, LogStore, StateMachine, TempDir> for Stores {
    async fn build(&self) -> Result<(TempDir, LogStore, StateMachine), StorageError<Types>> {
        let root = tempfile::tempdir().unwrap();
        let disk = Arc::new(FaultyDisk::default());
        let mut config = Config::new(0, root.path().join("wal"));
        (config.cache_bytes, config.segment_bytes) = (self.cache_bytes, 200);
        config.disk = disk.clone();
        let log = Wal::open(&config).unwrap().log(1);
        let folder = Folder { disk: disk.clone(), dir: root.path().join("machine") };
        let open = toy::opener(disk, Arc::default());
        let share = Buffers::new(&config).share();
        let applier = Applier::open(folder, open, log.clone(), share).unwrap();
        Ok((root, LogStore(log), StateMachine::new(applier)))
    }
}

#[tokio::test]
async fn openrafts_storage_suite_passes_from_the_cache() {
    Suite::test_all(Stores { cache_bytes: 1 << 20 }).await.unwrap();
}

#[tokio::test]
async fn openrafts_storage_suite_passes_from_the_disk() {
    Suite::test_all(Stores { cache_bytes: 0 }).await.unwrap();
}

#[tokio::test]
async fn replication_is_given_no_entries_after_a_purged_gap() {
    let (_root, mut log, _machine) = Stores { cache_bytes: 0 }.build().await.unwrap();
    let entry = |index| blank_ent::<Types>(1, 1, index);
    log.blocking_append((0..6).map(entry)).await.unwrap();
    log.purge(entry(2).log_id).await.unwrap();

    assert_eq!(log.limited_get_log_entries(2, 6).await.unwrap().len(), 0);
    assert_eq!(log.limited_get_log_entries(3, 6).await.unwrap().len(), 3);
}

#[tokio::test]
async fn a_power_cut_at_any_step_of_a_snapshot_leaves_the_old_folder_or_all_of_the_new() {
    let content = |name: &str| name.repeat(1000).into_bytes();
    let file = |name: &str| File { name: name.into(), size: content(name).len() as u64 };
    let chunk =
        |data: Vec<u8>| Part::Chunk(Chunk { checksum: crc32fast::hash(&data), data: data.into() });
    let begin = begin_snapshot(vec![file("first"), file("second")]);
    let leader = wire::vote(begin.leader).unwrap();
    let parts = ["first", "second"].map(|name| SnapshotPart { part: Some(chunk(content(name))) });

    for loss in (0..8).map(Loss::Torn).chain([Loss::Total]) {
        for steps in 0.. {
            let scratch = tempfile::tempdir().unwrap();
            let root = scratch.path().join("data");
            let disk = faults::FaultyDisk::new(&root).unwrap();
            let folder = Folder { disk: Arc::new(disk.clone()), dir: root.join("machine") };
            folder.prepare().unwrap();
            folder.disk.replace(&folder.dir.join("old"), &content("old")).unwrap();

            disk.die_after(steps);
            let network = Network {
                group: 0,
                name: "the group".into(),
                peers: Arc::new(Directory::default()),
                disk: folder.disk.clone(),
                retention: Arc::default(),
                followers: Arc::default(),
                disk_failure: Arc::default(),
            };
            let parts = futures::stream::iter(parts.clone().map(Ok));
            let received = snapshot::receive(&network, &folder, leader, begin.clone(), parts).await;
            let finished = received.is_ok() && folder.replace_with(&folder.incoming()).is_ok();
            disk.power_cycle(loss).unwrap();
            folder.prepare().unwrap();

            let names = fs::read_dir(&folder.dir).unwrap().map(|file| file.unwrap().file_name());
            let mut names: Vec<_> = names.map(|name| name.into_string().unwrap()).collect();
            names.sort();
            let when = format!("after {steps} steps, {loss:?}");
            assert!(
                names == ["first", "second"] || (names == ["old"] && !finished),
                "{names:?} {when}"
            );
            assert!(
                names.iter().all(|name| fs::read(folder.dir.join(name)).unwrap() == content(name)),
                "{when}"
            );
            assert_eq!(fs::read_dir(&root).unwrap().count(), 1, "{when}");
            if finished {
                assert!(steps > 10);
                break;
            }
        }
    }
}
