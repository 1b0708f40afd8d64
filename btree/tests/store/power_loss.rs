//! A disk that fails, or loses power, at each step of a checkpoint.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::{fs, io};

use tercet_btree::{Error, Options, Pair, Sizes, Store};
use tercet_disk::{Disk, File, OsDisk};

use crate::{TEXT, TREE, files, list, pairs, singles, tiny};

/// One folder, whose changes are numbered so that some of them can fail.
#[derive(Clone, Debug, Default)]
struct FlakyDisk(Arc<Mutex<Faults>>);

#[derive(Debug, Default)]
struct Faults {
    steps: usize,
    failing: Range<usize>,
    /// The folder as of its last sync.
    durable: BTreeMap<OsString, Vec<u8>>,
}

impl FlakyDisk {
    fn step(&self) -> io::Result<()> {
        let mut faults = self.0.lock().unwrap();
        faults.steps += 1;
        match faults.failing.contains(&(faults.steps - 1)) {
            true => Err(io::ErrorKind::StorageFull.into()),
            false => Ok(()),
        }
    }

    fn fail(&self, failing: Range<usize>) {
        let mut faults = self.0.lock().unwrap();
        (faults.steps, faults.failing) = (0, failing);
    }
}

fn content(dir: &Path) -> BTreeMap<OsString, Vec<u8>> {
    let named = |file: &Path| (file.file_name().unwrap().to_owned(), fs::read(file).unwrap());
    fs::read_dir(dir).unwrap().map(|file| named(&file.unwrap().path())).collect()
}

impl Disk for FlakyDisk {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.step().and_then(|()| OsDisk.open(path))
    }

    fn open_for_write(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(FlakyFile(OsDisk.open_for_write(path)?, self.clone())))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.step().and_then(|()| OsDisk.rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.step().and_then(|()| OsDisk.remove(path))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.step().map(|()| self.0.lock().unwrap().durable = content(dir))
    }
}

#[derive(Debug)]
struct FlakyFile(Box<dyn File>, FlakyDisk);

impl File for FlakyFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_at(&data[..data.len() / 2], offset)?;
        self.1.step().and_then(|()| self.0.write_at(data, offset))
    }

    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.set_size(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.1.step()
    }
}

/// A store at checkpoint 1, whose next checkpoint promotes, cleans and writes several segments.
fn prepared(dir: &Path, disk: &(impl Disk + Clone + 'static)) -> Store {
    let sizes = Sizes { segment_bytes: 50 << 10, ..Sizes::TINY };
    let mut store =
        Store::open(dir, Options { disk: Arc::new(disk.clone()), sizes, ..tiny() }).unwrap();
    store.apply(TREE, vec![], singles(0..100)).unwrap();
    store.checkpoint(1, vec![]).unwrap();
    store.apply(TREE, singles((0..80).step_by(2)), list(500, 0..40)).unwrap();
    store.put_blob(TEXT, 1, b"second").unwrap();
    store
}

fn folder_of(content: &BTreeMap<OsString, Vec<u8>>) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    content.iter().for_each(|(name, bytes)| fs::write(dir.path().join(name), bytes).unwrap());
    dir
}

/// Opens a copy of `content`, checks it against `second`, and returns its checkpoint's index.
fn recover(content: &BTreeMap<OsString, Vec<u8>>, second: &[Pair<1, 1>]) -> u64 {
    let dir = folder_of(content);
    let store = Store::open(dir.path(), tiny()).unwrap();
    let saved = store.saved().unwrap();
    saved.verify().unwrap();
    assert_eq!(files(dir.path()), saved.files());
    let is_first = saved.applied_index() == 1;
    assert_eq!(pairs(&store), if is_first { singles(0..100) } else { second.to_vec() });
    assert_eq!(store.blob(TEXT, 1).unwrap().is_none(), is_first);
    saved.applied_index()
}

#[test]
fn a_crash_at_any_step_recovers_one_whole_checkpoint() {
    for step in 0.. {
        let (dir, disk) = (tempfile::tempdir().unwrap(), FlakyDisk::default());
        let mut store = prepared(dir.path(), &disk);
        disk.fail(step..usize::MAX);

        let acknowledged = store.checkpoint(2, vec![]).is_ok();

        let after_kill = recover(&content(dir.path()), &pairs(&store));
        let after_power_loss = recover(&disk.0.lock().unwrap().durable, &pairs(&store));
        assert!(!acknowledged || (after_kill, after_power_loss) == (2, 2));
        if disk.0.lock().unwrap().steps <= step {
            let activity = store.activity();
            assert!(step > 10 && activity.promotions > 0 && activity.segments_cleaned > 0);
            break;
        }
    }
}

/// Cuts the power at each step of `checkpoint` in turn, on a [`prepared`] store that has been
/// through `before`. `whole` sees the step count, activity and folder of a run that outlasts it.
#[cfg(debug_assertions)]
fn cut_power_at_each_step(
    before: fn(&mut Store),
    checkpoint: fn(&mut Store) -> bool,
    whole: fn(u32, tercet_btree::Activity, &Path),
) {
    use tercet_disk::faults::{FaultyDisk, Loss};

    for loss in [Loss::Total, Loss::Torn(1), Loss::Torn(2), Loss::Torn(3)] {
        for steps in 0.. {
            let scratch = tempfile::tempdir().unwrap();
            let dir = scratch.path().join("store");
            let disk = FaultyDisk::new(&dir).unwrap();
            let mut store = prepared(&dir, &disk);
            before(&mut store);
            let earlier = store.saved().unwrap().applied_index();
            disk.die_after(steps);

            let acknowledged = checkpoint(&mut store);
            let (second, activity) = (pairs(&store), store.activity());
            drop(store);
            let outlasted = disk.sync_dir(scratch.path()).is_ok();
            disk.power_cycle(loss).unwrap();

            let least = if acknowledged { 2 } else { earlier };
            assert!(recover(&content(&dir), &second) >= least, "after {steps} steps, {loss:?}");
            if outlasted {
                assert!(acknowledged);
                whole(steps, activity, &dir);
                break;
            }
        }
    }
}

#[test]
#[cfg(debug_assertions)]
fn a_power_cut_at_any_step_of_promoting_and_cleaning_recovers_one_whole_checkpoint() {
    cut_power_at_each_step(
        |_| {},
        |store| store.checkpoint(2, vec![]).is_ok(),
        |steps, done, _| assert!(steps > 10 && done.promotions > 0 && done.segments_cleaned > 0),
    );
}

#[test]
#[cfg(debug_assertions)]
fn a_power_cut_at_any_step_of_tidying_loses_nothing() {
    cut_power_at_each_step(
        |store| {
            store.checkpoint(2, vec![]).unwrap();
            store.apply(TREE, vec![], singles((0..80).step_by(4))).unwrap();
            store.checkpoint(2, vec![]).unwrap();
            assert!(store.is_untidy());
        },
        |store| {
            let written = store.begin_checkpoint(2, vec![]).tidying().write();
            written.and_then(|done| store.finish_checkpoint(done)).is_ok()
        },
        |steps, _, dir| assert!(steps > 5 && !Store::open(dir, tiny()).unwrap().is_untidy()),
    );
}

#[test]
fn a_failed_checkpoint_frees_its_space_and_can_be_retried() {
    for step in 0.. {
        let (dir, disk) = (tempfile::tempdir().unwrap(), FlakyDisk::default());
        let mut store = prepared(dir.path(), &disk);
        let (files_before, pairs_before) = (files(dir.path()), pairs(&store));
        disk.fail(step..step + 1);

        let Err(error) = store.checkpoint(2, vec![]) else {
            assert!(step > 10);
            break;
        };

        assert!(
            matches!(error, Error::Io { source, .. } if source.kind() == io::ErrorKind::StorageFull)
        );
        assert_eq!((files(dir.path()), pairs(&store)), (files_before, pairs_before));
        recover(&disk.0.lock().unwrap().durable, &pairs(&store));
        store.checkpoint(3, vec![]).unwrap();
        assert_eq!(recover(&disk.0.lock().unwrap().durable, &pairs(&store)), 3);
    }
}

#[test]
fn a_crash_in_the_first_checkpoint_recovers_it_whole_or_an_empty_store() {
    for step in 0.. {
        let (dir, disk) = (tempfile::tempdir().unwrap(), FlakyDisk::default());
        let sizes = Sizes { segment_bytes: 50 << 10, ..Sizes::TINY };
        let options = Options { disk: Arc::new(disk.clone()), sizes, ..tiny() };
        let mut store = Store::open(dir.path(), options).unwrap();
        store.apply(TREE, vec![], singles(0..200)).unwrap();
        disk.fail(step..usize::MAX);

        let acknowledged = store.checkpoint(1, vec![]).is_ok();

        for content in [content(dir.path()), disk.0.lock().unwrap().durable.clone()] {
            let found = pairs(&Store::open(folder_of(&content).path(), tiny()).unwrap());
            assert!(found == singles(0..200) || !acknowledged && found.is_empty());
        }
        if acknowledged {
            assert!(step > 10);
            break;
        }
    }
}

#[test]
fn files_that_a_failing_disk_kept_go_with_the_next_checkpoint() {
    for step in 0.. {
        let (dir, disk) = (tempfile::tempdir().unwrap(), FlakyDisk::default());
        let mut store = prepared(dir.path(), &disk);
        disk.fail(step..usize::MAX);
        drop(store.checkpoint(2, vec![]));
        if disk.0.lock().unwrap().steps <= step {
            assert!(step > 10);
            break;
        }

        disk.fail(0..0);
        store.checkpoint(3, vec![]).unwrap();

        assert_eq!(files(dir.path()), store.saved().unwrap().files(), "step {step}");
        assert_eq!(recover(&disk.0.lock().unwrap().durable, &pairs(&store)), 3);
    }
}
