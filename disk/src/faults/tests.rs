use std::collections::BTreeSet;

use tempfile::TempDir;

use super::*;

fn disk() -> (FaultyDisk, PathBuf, TempDir) {
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path().join("data");
    let disk = FaultyDisk::new(&root).unwrap();
    disk.create_dir(&root).unwrap();
    (disk, root, scratch)
}

fn listing(folder: &Path) -> Vec<String> {
    let describe = |entry: io::Result<fs::DirEntry>| {
        let entry = entry.unwrap();
        format!("{}={}", entry.file_name().display(), fs::read_to_string(entry.path()).unwrap())
    };
    BTreeSet::from_iter(fs::read_dir(folder).unwrap().map(describe)).into_iter().collect()
}

#[test]
fn a_total_loss_leaves_exactly_what_was_synced() {
    let (disk, root, _scratch) = disk();
    for name in ["edited", "removed", "replaced"] {
        disk.replace(&root.join(name), b"old").unwrap();
    }
    let edited = disk.open_for_write(&root.join("edited")).unwrap();
    edited.set_size(1).unwrap();
    edited.write_at(b"longer", 0).unwrap();
    disk.remove(&root.join("removed")).unwrap();
    let draft = disk.open_for_write(&root.join("draft")).unwrap();
    draft.write_at(b"new", 0).unwrap();
    draft.sync().unwrap();
    disk.rename(&root.join("draft"), &root.join("replaced")).unwrap();
    assert_eq!(listing(&root), ["edited=longer", "replaced=new"]);

    disk.power_cycle(Loss::Total).unwrap();

    assert_eq!(listing(&root), ["edited=old", "removed=old", "replaced=old"]);
}

#[test]
fn a_torn_write_keeps_any_of_its_sectors_whole() {
    let outcome = |seed| {
        let (disk, root, _scratch) = disk();
        let path = root.join("file");
        disk.replace(&path, &[0; 1024]).unwrap();
        disk.open_for_write(&path).unwrap().write_at(&[1; 24], 500).unwrap();
        disk.power_cycle(Loss::Torn(seed)).unwrap();
        let ones = |sector: &[u8]| sector.iter().sum();
        fs::read(path).unwrap().chunks(512).map(ones).collect::<Vec<u8>>()
    };
    let expected = [[0, 0], [0, 12], [12, 0], [12, 12]].map(Vec::from);
    assert_eq!(BTreeSet::from_iter((0..40).map(outcome)), expected.into());
}

#[test]
fn a_rename_without_fsyncs_can_leave_the_name_on_an_empty_file() {
    let outcome = |seed| {
        let (disk, root, _scratch) = disk();
        disk.open_for_write(&root.join("a")).unwrap().write_at(b"x", 0).unwrap();
        disk.rename(&root.join("a"), &root.join("b")).unwrap();
        disk.power_cycle(Loss::Torn(seed)).unwrap();
        listing(&root).concat()
    };
    let outcomes = BTreeSet::from_iter((0..100).map(outcome));
    assert!(["", "a=", "b=", "b=x"].iter().all(|one| outcomes.contains(*one)), "{outcomes:?}");
}

#[test]
fn a_failed_fsync_loses_its_data_though_the_next_succeeds() {
    let (disk, root, _scratch) = disk();
    disk.create_dir(&root.join("wal")).unwrap();
    disk.fail_sync(Site::Wal);
    disk.replace(&root.join("elsewhere"), b"spared").unwrap();
    let file = disk.open_for_write(&root.join("wal/1.wal")).unwrap();
    file.write_at(b"lost", 0).unwrap();

    assert!(file.sync().is_err());

    file.sync().unwrap();
    assert_eq!(file.size().unwrap(), 0);
}

#[test]
fn a_full_disk_takes_overwrites_and_as_much_as_has_been_freed() {
    let (disk, root, _scratch) = disk();
    disk.replace(&root.join("a"), b"1234").unwrap();
    disk.replace(&root.join("b"), b"56").unwrap();
    disk.fill();
    let file = disk.open_for_write(&root.join("a")).unwrap();
    file.write_at(b"abcd", 0).unwrap();
    assert_eq!(file.set_size(5).unwrap_err().kind(), io::ErrorKind::StorageFull);

    disk.remove(&root.join("b")).unwrap();

    assert_eq!(disk.room(&root).unwrap().free, 2);
    assert_eq!(file.write_at(b"efg", 4).unwrap_err().kind(), io::ErrorKind::StorageFull);
    assert_eq!(listing(&root), ["a=abcdef"]);
    disk.heal();
    file.write_at(b"efg", 4).unwrap();
}
