//! What kinds store. If one of these fails, existing indexes can no longer be read or maintained.

use super::*;
use crate::IndexKey;

/// The shard after one triple, whose subject has id 1 and whose object has id 2.
fn stored(kind: &str, value: &Term) -> shard::Shard {
    let mut cluster = Cluster::new(kind, 1);
    cluster.add(&[(subject(0), value.clone())]);
    cluster.shards.remove(0)
}

fn keys(kind: &str, value: &Term) -> Vec<IndexKey> {
    stored(kind, value).entries.iter().map(|entry| entry.key).collect()
}

#[test]
fn order_keys_are_pinned() {
    let half = 1_000_000_000_000_000_000;
    for (value, key) in [
        (term("0"), [0x2_0000_0000, 0, 0]),
        (term("5"), [0x2_8000_0000, 5, 0]),
        (term("-5.5"), [0x1_8000_0000, !5, !half]),
        (term("0.025"), [0x2_7FFF_FFFE, 2, half]),
        (term("1e20"), [0x2_8000_0002, 1_000_000_000_000_000_000, 0]),
        (term("1.0000000000000000001"), [0x2_8000_0000, 1, 1]),
        (typed("INF", "double"), [0x2_BFFF_FFEE, 1_000_000_000_000_000_000, 0]),
        (typed("2026-01-31T09:30:00.5Z", "dateTime"), [1 << 34, (1 << 63) + 1_769_851_800, half]),
    ] {
        assert_eq!(keys("single", &value), [key], "{value}");
    }
    assert_eq!(keys("counter", &term("+05")), [[0x2_8000_0000, 5, 0]]);
}

#[test]
fn samples_and_their_keys_are_pinned() {
    let micros = 1_769_851_800_250_000;
    let sample = |value| kind("timeseries").sample(micros, term(value).as_ref(), 255).unwrap();
    let (number, name) = (sample("21").unwrap(), sample("on").unwrap());
    assert_eq!(number.as_str(), "\"2026-01-31T09:30:00.25Z#ff 21\"^^<urn:tercet:sample>");
    let time = (1 << 63) + micros as u64;
    assert_eq!(keys("timeseries", &number), [[0, 0, time], [1, 1, time], [0x2_8000_0000, 21, 0]]);
    assert_eq!(keys("timeseries", &name), [[0, 0, time], [1, 1, time], [2, 1_918_055_507, time]]);
}

#[test]
fn bloom_keys_are_pinned() {
    assert_eq!(keys("bloom", &term("on")), [[24, 0, 3037]]);
    let mut cluster = Cluster::new("bloom", 1);
    (0..400).for_each(|n| cluster.add(&[(subject(0), Term::from(n))]));
    let entries: Vec<_> = cluster.shards[0].entries.iter().collect();
    let generations = entries.chunk_by(|a, b| a.key[1] == b.key[1]);
    let bits = |entries: &[&crate::Entry]| entries[entries.len() - 1].key[2].ilog2() + 1;
    assert_eq!(generations.clone().map(<[_]>::len).take(3).collect::<Vec<_>>(), [16, 64, 256]);
    assert_eq!(generations.map(bits).collect::<Vec<_>>(), [12, 16, 19, 21]);
}

#[test]
fn bitmap_blobs_are_pinned() {
    let portable = vec![0x3A, 0x30, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0, 0, 1, 0];
    assert_eq!(stored("bitmap", &term("on")).blobs, [([2, 0, 0], portable)].into());
}

#[test]
fn geo_keys_are_pinned() {
    for (point, code) in [
        ("0 0", 0xC000_0000_0000_0000),
        ("90 -45", 0x7000_0000_0000_0000),
        ("180 0", 0x8000_0000_0000_0000),
        ("33 90", 0xEAAA_AAAA_AAAA_AAAA),
    ] {
        assert_eq!(keys("geo", &term(&format!("\"POINT({point})\""))), [[code, 0, 0]]);
    }
}

#[test]
fn text_keys_and_unicode_versions_are_pinned() {
    let bytes = |text: &[u8; 8]| u64::from_be_bytes(*text);
    let expected = [
        [bytes(b"in\0\0\0\0\0\0"), 0, (65_535 - 56_755) << 4],
        [bytes(b"internat"), bytes(b"ionaliza"), (65_535 - 32_768) << 4 | 2],
    ];
    assert_eq!(keys("text", &term("\"In in IN Internationalization\"")), expected);
    assert_eq!(unicode_segmentation::UNICODE_VERSION, (18, 0, 0));
    assert_eq!(unicode_normalization::UNICODE_VERSION, (18, 0, 0));
    assert_eq!(caseless::UNICODE_VERSION, (16, 0, 0));
}
