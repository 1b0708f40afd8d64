//! openraft's own storage suite, and the swap of a snapshot's folder.

use std::fs;
use std::sync::Arc;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::faulty_disk::FaultyDisk;
use super::toy;
use crate::Config;
use crate::applier::Applier;
use crate::folder::Folder;
use crate::log_store::LogStore;
use crate::state_machine::StateMachine;
use crate::types::Types;
use crate::wal::Wal;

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
        let limit = Arc::new(config.checkpoint_bytes.into());
        let applier = Applier::open(folder, open, log.clone(), limit).unwrap();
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

#[test]
fn a_crash_at_any_step_of_a_swap_leaves_the_old_folder_or_the_new() {
    for steps in 0.. {
        let (root, disk) = (tempfile::tempdir().unwrap(), FaultyDisk::default());
        let folder = Folder { disk: Arc::new(disk.clone()), dir: root.path().join("machine") };
        for (dir, file) in [(&folder.dir, "old"), (&folder.incoming(), "new")] {
            fs::create_dir(dir).unwrap();
            fs::write(dir.join(file), file).unwrap();
        }
        disk.die_after(steps);
        let finished = folder.replace_with(&folder.incoming()).is_ok();
        disk.heal();

        folder.prepare().unwrap();

        let files = fs::read_dir(&folder.dir).unwrap().map(|file| file.unwrap().file_name());
        assert_eq!(files.collect::<Vec<_>>(), [if steps == 0 { "old" } else { "new" }]);
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 1);
        if finished {
            break;
        }
    }
}
