//! Damaged, missing and forged segments. Offsets are those of `docs/format-segments.md`.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rand::prelude::*;
use tercet_btree::{Error, FORMAT_VERSION, Options, Pair, Result, Sizes, Store};

use crate::{TEXT, TREE, copy, files, list, save, singles, tiny};

const PAGES: usize = 7;
const BLOCKS: usize = 10;
const CHUNKS: usize = 13;
const MANIFEST: usize = 16;

/// Makes a store of several segments with every kind of content, and returns its files.
fn sample(dir: &Path, first_key: u64) -> Vec<PathBuf> {
    let sizes = Sizes { segment_bytes: 50 << 10, ..Sizes::TINY };
    let mut store = Store::open(dir, Options { sizes, ..tiny() }).unwrap();
    store.put_blobs(TEXT, (0..60).map(|id| (id, format!("term {}", first_key + id)))).unwrap();
    save(&mut store, vec![], [singles(first_key..100), list(200, 0..90)].concat());
    store.apply(TREE, singles([10, 50]), list(20, 0..1)).unwrap();
    store.checkpoint(7, b"state".to_vec()).unwrap();
    files(dir)
}

#[derive(Debug, PartialEq)]
struct Answers {
    saved: Option<(u64, Vec<u8>)>,
    pairs: Vec<Pair<1, 1>>,
    last: Vec<Pair<1, 1>>,
    count: u64,
    firsts: Vec<Option<[u64; 1]>>,
    blobs: Vec<Option<Vec<u8>>>,
}

fn answers(store: &Store) -> Result<Answers> {
    Ok(Answers {
        saved: store
            .saved()
            .map(|saved| saved.state().map(|state| (saved.applied_index(), state)))
            .transpose()?,
        pairs: store.iter(TREE).collect::<Result<_>>()?,
        last: store.last_pairs(TREE, .., 120)?,
        count: store.count_range(TREE, Pair::new([9], [0])..Pair::new([200], [40]))?,
        firsts: store.first_values(TREE, &[[3], [50], [99], [200]])?,
        blobs: (0..61).map(|id| store.blob(TEXT, id)).collect::<Result<_>>()?,
    })
}

fn assert_corrupt<T>(result: Result<T>, file: &Path) {
    match result {
        Err(Error::Corrupt { path, .. }) => assert_eq!(path, file),
        other => panic!("{} should be corrupt: {:?}", file.display(), other.err()),
    }
}

fn word(bytes: &[u8], index: usize) -> usize {
    u64::from_le_bytes(bytes.as_chunks().0[index]) as usize
}

fn set_word(bytes: &mut [u8], index: usize, value: u64) {
    bytes.as_chunks_mut().0[index] = value.to_le_bytes();
}

fn sign_header(bytes: &mut [u8]) {
    let checksum = crc32fast::hash(&bytes[..504]);
    set_word(bytes, 63, checksum.into());
}

#[test]
fn a_flipped_bit_gives_corrupt_or_the_right_answer_and_verify_always_finds_it() {
    let dir = tempfile::tempdir().unwrap();
    let files = sample(dir.path(), 0);
    let expected = answers(&Store::open(dir.path(), tiny()).unwrap()).unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    for path in &files {
        let (bytes, file) =
            (fs::read(path).unwrap(), fs::File::options().write(true).open(path).unwrap());
        let mut offsets: Vec<usize> = (0..512).step_by(8).collect();
        for extent in (4..22).step_by(3) {
            let (start, length) = (word(&bytes, extent), word(&bytes, extent + 1));
            offsets.extend((0..length.min(25)).map(|_| start + rng.random_range(0..length)));
        }
        for offset in offsets {
            file.write_all_at(&[bytes[offset] ^ 1 << rng.random_range(0..8)], offset as u64)
                .unwrap();

            let verified = Store::open(dir.path(), tiny()).and_then(|store| {
                match answers(&store) {
                    Ok(answers) => assert_eq!(answers, expected),
                    error => assert_corrupt(error, path),
                }
                store.saved().unwrap().verify()
            });

            assert_corrupt(verified, path);
            file.write_all_at(&[bytes[offset]], offset as u64).unwrap();
        }
    }
    assert!(files.len() > 1 && files == crate::files(dir.path()));
}

#[test]
fn a_truncated_missing_or_foreign_segment_is_named() {
    let (dir, other) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let files = sample(dir.path(), 0);
    for path in &files {
        let bytes = fs::read(path).unwrap();
        for length in [0, 100, 512, bytes.len() - 1] {
            fs::write(path, &bytes[..length]).unwrap();
            assert_corrupt(Store::open(dir.path(), tiny()), path);
        }
        fs::write(path, bytes).unwrap();
    }

    fs::copy(&sample(other.path(), 1)[0], &files[0]).unwrap();
    assert_corrupt(Store::open(dir.path(), tiny()), &files[0]);

    fs::remove_file(&files[0]).unwrap();
    assert_corrupt(Store::open(dir.path(), tiny()), &files[0]);
}

#[test]
fn a_lost_last_segment_does_not_bring_back_an_older_checkpoint() {
    let dir = tempfile::tempdir().unwrap();
    let mut files = sample(dir.path(), 0);
    let newest = files.pop().unwrap();

    fs::remove_file(&newest).unwrap();

    assert_corrupt(Store::open(dir.path(), tiny()), &newest);
    assert_eq!(crate::files(dir.path()), files);
}

#[test]
fn a_copy_that_lacks_its_last_segment_is_refused_and_left_alone() {
    let (dir, backup) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let sizes = Sizes { segment_bytes: 50 << 10, ..Sizes::TINY };
    let mut store = Store::open(dir.path(), Options { sizes, ..tiny() }).unwrap();
    save(&mut store, vec![], singles(0..300));
    copy(files(dir.path()).split_last().unwrap().1, backup.path());
    let copied = files(backup.path());

    assert_corrupt(Store::open(backup.path(), tiny()), copied.last().unwrap());
    assert_eq!(files(backup.path()), copied);
}

#[test]
fn a_restored_copy_notices_the_loss_of_its_last_segment() {
    let (dir, restored) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    copy(&sample(dir.path(), 0), restored.path());
    drop(Store::open(restored.path(), tiny()).unwrap());
    let newest = files(restored.path()).pop().unwrap();

    fs::remove_file(&newest).unwrap();

    assert_corrupt(Store::open(restored.path(), tiny()), &newest);
}

#[test]
fn a_newer_format_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let newest = sample(dir.path(), 0).pop().unwrap();
    let mut bytes = fs::read(&newest).unwrap();
    set_word(&mut bytes, 1, FORMAT_VERSION + 1);
    sign_header(&mut bytes);
    fs::write(&newest, bytes).unwrap();

    let opened = Store::open(dir.path(), tiny());

    assert!(matches!(opened, Err(Error::NewerFormat { path, .. }) if path == newest));
}

/// Changes a few bytes of one structure in a segment, and gives it a good checksum again.
fn forge(bytes: &mut [u8], rng: &mut StdRng) {
    let kind = *[PAGES, PAGES, PAGES, BLOCKS, CHUNKS, MANIFEST].choose(rng).unwrap();
    let (start, length, segment) = (word(bytes, kind), word(bytes, kind + 1), word(bytes, 2));
    if length == 0 {
        return;
    }
    let page = rng.random_range(0..length.div_ceil(8192));
    let mut garble = |part: &mut [u8]| {
        let used = part.iter().rposition(|&byte| byte != 0).unwrap_or(0);
        for _ in 0..rng.random_range(1..4) {
            let noise = [0, 1, 255, rng.random()];
            part[rng.random_range(0..=used)] = *noise.choose(rng).unwrap();
        }
    };
    let signed = |place: usize, part: &[u8]| {
        let address = [segment as u64, place as u64].map(u64::to_le_bytes);
        crc32fast::hash(&[address.as_flattened(), &part[4..]].concat()).to_le_bytes()
    };
    match kind {
        PAGES | BLOCKS => {
            // Only the index knows where a block ends, so try ends until the checksum fits.
            let is_whole =
                |end: &usize| signed(0, &bytes[start..start + end]) == bytes[start..start + 4];
            let size = if kind == PAGES { 8192 } else { (4..=length).find(is_whole).unwrap() };
            let slot = if kind == PAGES { page } else { 0 };
            let part = &mut bytes[start + slot * size..][..size];
            garble(part);
            let checksum = signed(slot, part);
            part[..4].copy_from_slice(&checksum);
        }
        _ => {
            if kind == CHUNKS {
                let (offset, size) = (word(&bytes[start..], 0), word(&bytes[start..], 1));
                garble(&mut bytes[offset..offset + size]);
                let checksum = crc32fast::hash(&bytes[offset..offset + size]);
                set_word(&mut bytes[start..], 2, checksum.into());
                garble(&mut bytes[start + 24..start + length]);
            } else {
                garble(&mut bytes[start..start + length]);
            }
            let checksum = crc32fast::hash(&bytes[start..start + length]);
            set_word(bytes, kind + 2, checksum.into());
            sign_header(bytes);
        }
    }
}

#[test]
fn forged_structures_with_good_checksums_are_read_or_refused_without_a_panic() {
    let dir = tempfile::tempdir().unwrap();
    let originals: Vec<_> =
        sample(dir.path(), 0).into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect();
    let rounds = std::env::var("BTREE_SEEDS").map_or(1, |count| count.parse().unwrap()) * 1000;
    let mut refused = 0;
    for seed in 0..rounds {
        let rng = &mut StdRng::seed_from_u64(seed);
        let forged = rng.random_range(0..originals.len());
        for (index, (bytes, file)) in originals.iter().enumerate() {
            let mut bytes = bytes.clone();
            if index == forged {
                forge(&mut bytes, rng);
            }
            if index == forged || !fs::read(file).is_ok_and(|found| found == bytes) {
                fs::write(file, bytes).unwrap();
            }
        }

        let read = Store::open(dir.path(), tiny()).and_then(|store| {
            let surveyed = store.saved().unwrap().survey();
            answers(&store).and(surveyed)
        });

        assert!(matches!(read, Ok(_) | Err(Error::Corrupt { .. } | Error::WidthMismatch { .. })));
        refused += u64::from(read.is_err());
    }
    assert!(refused > rounds / 4);
}
