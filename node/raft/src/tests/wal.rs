//! The WAL against a model, through restarts, power cuts and damage.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;
use tercet_disk::faults::{self, Loss};

use super::faulty_disk::FaultyDisk;
use crate::codec::{Ballot, Position};
use crate::wal::{Entry, EntryKind, Log, Memory, State, Wal};
use crate::{Config, Error, GroupId};

const GROUPS: GroupId = 3;

/// What each group's log should hold.
type Model = BTreeMap<GroupId, (State, Vec<Entry>)>;

struct Fixture {
    config: Config,
    disk: FaultyDisk,
    _root: TempDir,
}

impl Fixture {
    fn new(segment_bytes: u64) -> Self {
        let (root, disk) = (tempfile::tempdir().unwrap(), FaultyDisk::default());
        let mut config = Config::new(1, root.path());
        (config.segment_bytes, config.cache_bytes) = (segment_bytes, 500);
        config.idle_wal_bytes = segment_bytes;
        config.disk = Arc::new(disk.clone());
        Self { config, disk, _root: root }
    }

    fn open(&self) -> Result<Arc<Wal>, Error> {
        Wal::open(&self.config)
    }

    /// Commits entries to group 0 one by one, and closes the WAL.
    async fn fill(&self, count: u64) -> Vec<Entry> {
        let log = self.open().unwrap().log(0);
        let entries: Vec<_> = (0..count).map(|index| entry(1, index, "some data")).collect();
        for entry in &entries {
            log.append([entry.clone()]).unwrap();
            log.flush().await.unwrap();
        }
        entries
    }

    fn file(&self, name: &str) -> PathBuf {
        self.config.wal_dir.join(name)
    }

    fn segments(&self) -> Vec<PathBuf> {
        let files = fs::read_dir(&self.config.wal_dir).unwrap().map(|file| file.unwrap().path());
        let mut files: Vec<_> =
            files.filter(|f| f.extension().is_some_and(|e| e == "wal")).collect();
        files.sort();
        files
    }

    #[track_caller]
    fn assert_blames(&self, file: &Path) {
        match self.open() {
            Err(Error::Damaged { path, .. }) => {
                assert_eq!(path, file);
            }
            Err(error) => panic!("{error}"),
            Ok(_) => panic!("damage to {} went unnoticed", file.display()),
        }
    }
}

fn entry(term: u64, index: u64, data: impl Into<Bytes>) -> Entry {
    Entry { position: Position { term, index }, kind: EntryKind::Command, data: data.into() }
}

async fn entries(log: &Log) -> Vec<Entry> {
    log.read(0..u64::MAX, usize::MAX).await.unwrap()
}

async fn content(wal: &Arc<Wal>) -> Model {
    let mut found = Model::new();
    for group in 0..GROUPS {
        found.insert(group, (wal.log(group).state(), entries(&wal.log(group)).await));
    }
    found
}

/// Makes one random change to both the WAL and the model.
fn change(wal: &Arc<Wal>, model: &mut Model, random: &mut StdRng) -> Result<(), Error> {
    let group = random.random_range(0..GROUPS);
    let (log, (state, entries)) = (wal.log(group), model.get_mut(&group).unwrap());
    let first = state.purged.map_or(0, |purged| purged.index + 1);
    let (end, term) = (first + entries.len() as u64, state.ballot.map_or(0, |ballot| ballot.term));
    match random.random_range(0..20) {
        0 => {
            let from = random.random_range(first..=end);
            entries.truncate((from - first) as usize);
            return log.truncate(from);
        }
        1..4 => {
            // Beyond the end, as after a snapshot.
            let index = random.random_range(first..end + 2);
            entries.retain(|entry| entry.position.index > index);
            state.purged = Some(Position { term, index });
        }
        4 => state.ballot = Some(Ballot { term: term + 1, node: 2, elected: random.random() }),
        5 if random.random_ratio(1, 4) => {
            (*state, *entries) = Default::default();
            return log.forget();
        }
        5 if random.random_ratio(1, 3) => {
            entries.clear();
            *state = State { memory: Memory::Lost(vec![1, 2, 3]), ..State::default() };
        }
        5 => state.memory = Memory::Fenced(Position { term, index: end }),
        _ if matches!(state.memory, Memory::Lost(_)) => state.memory = Memory::Intact,
        _ => {
            let size =
                if random.random_ratio(1, 100) { 70_000 } else { random.random_range(0..200) };
            entries.push(entry(term, end, vec![random.random::<u8>(); size]));
            return log.append(entries.last().cloned()).map(drop);
        }
    }
    log.update(|stored| *stored = state.clone())
}

#[tokio::test]
async fn the_wal_matches_a_model_across_reopening() {
    for seed in 0..8 {
        let (fixture, mut random) = (Fixture::new(2000), StdRng::seed_from_u64(seed));
        let mut model = content(&fixture.open().unwrap()).await;
        for _ in 0..8 {
            let wal = fixture.open().unwrap();
            assert_eq!(content(&wal).await, model, "seed {seed}");
            for _ in 0..100 {
                change(&wal, &mut model, &mut random).unwrap();
                if random.random_ratio(1, 5) {
                    wal.log(0).flush().await.unwrap();
                }
                if random.random_ratio(1, 10) {
                    assert_eq!(content(&wal).await, model, "seed {seed}");
                }
            }
        }
    }
}

#[tokio::test]
async fn a_power_cut_at_any_step_keeps_a_prefix_that_includes_all_that_was_flushed() {
    for seed in 0..6 {
        let (mut fixture, mut random) = (Fixture::new(1000), StdRng::seed_from_u64(seed));
        fixture.config.wal_dir.push("wal");
        let disk = faults::FaultyDisk::new(&fixture.config.wal_dir).unwrap();
        fixture.config.disk = Arc::new(disk.clone());
        // The states that the WAL may come back in: the last flushed one, and all since.
        let mut allowed = vec![(0..GROUPS).map(|group| (group, Default::default())).collect()];
        for round in 0..60 {
            disk.die_after(round);
            let opened = fixture.open();
            assert!(matches!(opened, Ok(_) | Err(Error::Io { .. })), "{:?}", opened.err());
            if let Ok(wal) = opened {
                let mut model = content(&wal).await;
                assert!(allowed.contains(&model), "seed {seed}, round {round}");
                allowed = vec![model.clone()];
                while change(&wal, &mut model, &mut random).is_ok() {
                    allowed.push(model.clone());
                    if random.random_ratio(1, 4) && wal.log(0).flush().await.is_ok() {
                        allowed = vec![model.clone()];
                    }
                }
            }
            let loss = if seed % 3 == 0 { Loss::Total } else { Loss::Torn(random.random()) };
            disk.power_cycle(loss).unwrap();
        }
    }
}

#[tokio::test]
async fn a_tail_torn_at_any_length_is_trimmed() {
    let fixture = Fixture::new(1 << 20);
    let mut written = fixture.fill(2).await;
    let segment = fixture.segments().remove(0);
    let (synced, watermark) = (fs::read(&segment).unwrap(), fs::read(fixture.file("watermark")));
    // The payload holds a copy of valid frames, which must not be taken for more records.
    written.push(entry(1, 2, synced.clone()));
    fixture.open().unwrap().log(0).append(written.last().cloned()).unwrap();
    let (whole, watermark) = (fs::read(&segment).unwrap(), watermark.unwrap());

    for length in synced.len()..=whole.len() {
        fs::write(&segment, &whole[..length]).unwrap();
        fs::write(fixture.file("watermark"), &watermark).unwrap();
        let kept = if length == whole.len() { 3 } else { 2 };

        let log = fixture.open().unwrap().log(0);
        assert_eq!(entries(&log).await, written[..kept]);
        log.append([entry(2, kept as u64, "next")]).unwrap();
        drop(log);
        assert_eq!(entries(&fixture.open().unwrap().log(0)).await.len(), kept + 1);
    }
}

#[tokio::test]
async fn a_flipped_bit_or_a_truncation_anywhere_names_the_file() {
    let fixture = Fixture::new(150);
    let written = fixture.fill(8).await;
    assert!(fixture.segments().len() > 2);
    for file in fixture.segments().into_iter().chain([fixture.file("manifest")]) {
        let good = fs::read(&file).unwrap();
        for at in 0..good.len() {
            let mut flipped = good.clone();
            flipped[at] ^= 1 << (at % 8);
            for bad in [&flipped[..], &good[..at]] {
                fs::write(&file, bad).unwrap();
                fixture.assert_blames(&file);
            }
        }
        fs::remove_file(&file).unwrap();
        fixture.assert_blames(&file);
        fs::write(&file, good).unwrap();
    }
    assert_eq!(entries(&fixture.open().unwrap().log(0)).await, written);
}

#[tokio::test]
async fn without_the_watermark_later_frames_still_expose_damage() {
    let fixture = Fixture::new(1 << 20);
    fixture.fill(3).await;
    let segment = fixture.segments().remove(0);
    let mut bytes = fs::read(&segment).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(&segment, bytes).unwrap();
    fs::remove_file(fixture.file("watermark")).unwrap();

    fixture.assert_blames(&segment);
}

#[tokio::test]
async fn damage_after_recovery_is_caught_when_the_entry_is_read() {
    let fixture = Fixture::new(1 << 20);
    fixture.fill(1).await;
    let (log, segment) = (fixture.open().unwrap().log(0), fixture.segments().remove(0));
    let mut bytes = fs::read(&segment).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(&segment, bytes).unwrap();

    let error = log.read(0..1, usize::MAX).await.unwrap_err();
    assert!(matches!(error, Error::Damaged { path, .. } if path == segment));
}

#[tokio::test]
async fn a_newer_format_is_refused() {
    for name in ["manifest", "000000000001.wal"] {
        let fixture = Fixture::new(1 << 20);
        fixture.fill(1).await;
        let mut bytes = fs::read(fixture.file(name)).unwrap();
        // A later release has its own checksum. Without that, this would be a flipped bit.
        bytes[8] = 2;
        bytes[12] ^= 1;
        fs::write(fixture.file(name), bytes).unwrap();

        assert!(matches!(fixture.open(), Err(Error::NewerFormat { version: 2, .. })));
    }
}

#[tokio::test]
async fn purged_segments_are_deleted_and_the_votes_in_them_survive() {
    let fixture = Fixture::new(300);
    let ballot = Some(Ballot { term: 4, node: 2, elected: true });
    fixture.open().unwrap().log(1).update(|state| state.ballot = ballot).unwrap();
    let written = fixture.fill(40).await;
    assert!(fixture.segments().len() > 8);

    let purged = Some(written[38].position);
    fixture.open().unwrap().log(0).update(|state| state.purged = purged).unwrap();

    assert!(fixture.segments().len() <= 3);
    let wal = fixture.open().unwrap();
    assert_eq!(entries(&wal.log(0)).await, written[39..]);
    assert_eq!(wal.log(1).ballot(), ballot);
}

#[tokio::test]
async fn after_a_failure_nothing_is_acknowledged_even_if_the_disk_recovers() {
    let fixture = Fixture::new(1 << 20);
    let log = fixture.open().unwrap().log(0);
    // The padding and the frame are written, and the fsync fails.
    fixture.disk.die_after(2);
    log.append([entry(1, 0, "a")]).unwrap();
    assert!(log.flush().await.is_err());

    fixture.disk.heal();
    assert!(log.flush().await.is_err());
    assert!(log.append([entry(1, 1, "b")]).is_err());
}

#[tokio::test]
async fn a_read_stops_at_its_byte_limit_but_returns_at_least_one_entry() {
    let fixture = Fixture::new(1 << 20);
    let log = fixture.open().unwrap().log(0);
    log.append((0..5).map(|index| entry(1, index, vec![0; 1000]))).unwrap();

    assert_eq!(log.read(0..5, 2500).await.unwrap().len(), 2);
    assert_eq!(log.read(0..5, 1).await.unwrap().len(), 1);
}

#[tokio::test]
async fn the_documented_layout_is_what_is_written() {
    let fixture = Fixture::new(1 << 20);
    fixture.open().unwrap().log(7).append([entry(2, 5, "hi")]).unwrap();
    let file = fs::read(fixture.file("000000000001.wal")).unwrap();
    let sealed = |content: &[&[u8]], also: &[u8]| {
        let content = content.concat();
        let checksum = crc32fast::hash(&[&content, also].concat());
        [&content[..], &checksum.to_le_bytes()].concat()
    };
    let (long, short, salt) = (u64::to_le_bytes, u32::to_le_bytes, &file[20..28]);

    let header = sealed(&[b"TRCT-WAL", &short(1), &long(1), salt, &short(0)], &[]);
    let record = [&short(7)[..], &[1], &long(2), &long(5), &[1], b"hi"].concat();
    let frame =
        sealed(&[salt, &short(24), &short(36), &short(crc32fast::hash(&record))], &short(36));
    assert_eq!(file, [header, frame, record].concat());
    let manifest = sealed(&[b"TRCT-MAN", &short(1), &long(1), &long(1)], &[]);
    assert_eq!(fs::read(fixture.file("manifest")).unwrap(), manifest);
    assert_eq!(fs::read(fixture.file("watermark")).unwrap(), sealed(&[salt, &short(84)], &[]));
}
