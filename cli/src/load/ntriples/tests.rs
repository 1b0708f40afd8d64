use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use tercet_client::{Term, TermRef, Triple};

use super::*;
use crate::load::intake::collect;

/// Gives out a few bytes at a time, as a pipe may.
struct Trickle<'a>(&'a [u8], usize);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let length = self.1.min(buffer.len());
        self.0.read(&mut buffer[..length])
    }
}

fn read(input: impl Read, batch_size: usize) -> Result<Vec<Triple>, Fault> {
    let batches = collect(batch_size, |intake| super::read(input, false, intake))?;
    assert!(batches.iter().all(|batch| (1..=batch_size).contains(&batch.len())));
    Ok(batches.iter().flat_map(Batch::iter).map(|triple| triple.map(TermRef::to_term)).collect())
}

/// What oxttl makes of the whole input, if it is valid.
fn reference(input: &[u8]) -> Option<Vec<Triple>> {
    // oxttl does not look at the bytes of a comment.
    str::from_utf8(input).ok()?;
    let term = |spelling: String| match spelling.strip_prefix("_:") {
        Some(label) => format!("_:b{:016x}_{label}", 0).parse::<Term>(),
        None => spelling.parse(),
    };
    let triples = NTriplesParser::new().for_slice(input).map(|triple| {
        let oxrdf::Triple { subject, predicate, object } = triple.ok()?;
        let spellings = [subject.to_string(), predicate.to_string(), object.to_string()];
        Triple::from(spellings).try_map(term).ok()
    });
    triples.collect()
}

/// The line that makes the input invalid. oxttl itself blames the next one for a missing dot.
fn first_bad_line(input: &[u8]) -> u64 {
    let ends = (1..=input.len()).filter(|&end| match input[end - 1] {
        b'\r' => input.get(end) != Some(&b'\n'),
        byte => byte == b'\n',
    });
    1 + ends.take_while(|&end| reference(&input[..end]).is_some()).count() as u64
}

const IRIS: &[&str] =
    &["<http://a/b>", "<a:é#c>", r"<a:\u00E9>", "<urn:tercet:name:al%20ice>", "<cid:x>"];
const BLANK_NODES: &[&str] = &["_:b1", "_:1", "_:_", "_:a.b", "_:a-", "_:é"];
const LITERALS: &[&str] = &[
    "\"\"",
    "\"a . <b> # c\"",
    "\"é\t\u{0}\u{7F}\u{FFFF}\"",
    r#""a\"b\\\n\u0041""#,
    "\"a\"@en",
    "\"a\"@EN-gb",
    "\"01\"^^<http://www.w3.org/2001/XMLSchema#integer>",
    "\"a\"^^<http://www.w3.org/2001/XMLSchema#string>",
];
/// Not N-Triples, though many are terms on the command line.
const FAULTS: &[&str] = &[
    "alice",
    "12",
    "http://a/b",
    "cid:00000000000000000000000000000000",
    "<b>",
    "<>",
    "<a:b c>",
    "<<a:b>",
    "<urn:tercet:name:12>",
    "_:",
    "_:-a",
    "_:a:b",
    "'a'",
    "\"\"\"a\"\"\"",
    "\"a\"@",
    "\"a\"@1",
    "\"a\"@en-",
    "\"a\"@en--ltr",
    "\"a\"@abcdefghi",
    "\"a\"^^<b>",
    "\"a\"^^a:b",
    "\"a\"^^<http://www.w3.org/1999/02/22-rdf-syntax-ns#langString>",
    r#""\q""#,
];

fn line() -> impl Strategy<Value = String> {
    let term = |kinds: &[&[&'static str]]| {
        let any = [IRIS, BLANK_NODES, LITERALS, FAULTS].concat();
        prop_oneof![20 => select(kinds.concat()), 1 => select(any)]
    };
    let gap = || prop_oneof![6 => Just(" "), 1 => select(&["", "\t", "  "][..])];
    let end = prop_oneof![20 => Just("."), 1 => select(&["", ". ", ". # c", "..", "<a:g> ."][..])];
    let (subject, object) = (term(&[IRIS, BLANK_NODES]), term(&[IRIS, BLANK_NODES, LITERALS]));
    let triple = (subject, gap(), term(&[IRIS]), gap(), object, gap(), end)
        .prop_map(|parts| <[&str; 7]>::from(parts).concat());
    let other = select(&["", " ", "# <a:b> <a:b> <a:b> ."][..]).prop_map(String::from);
    (prop_oneof![9 => triple, 1 => other], select(&["\n", "\n", "\r\n", "\r"][..]))
        .prop_map(|(line, ending)| line + ending)
}

fn document() -> impl Strategy<Value = Vec<u8>> {
    let damage = (any::<prop::sample::Index>(), select(&b"<>\"\\ .#@^_:-\n\xFF"[..]), 0..3);
    (prop::collection::vec(line(), 1..5), prop::option::weighted(0.3, damage)).prop_map(
        |(lines, damage)| {
            let mut bytes = lines.concat().into_bytes();
            if let Some((place, byte, kind)) = damage {
                let at = place.index(bytes.len());
                match kind {
                    0 => bytes.insert(at, byte),
                    1 => bytes[at] = byte,
                    _ => bytes.truncate(at),
                }
            }
            bytes
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn the_fast_path_agrees_with_oxttl(
        input in document(),
        read_size in 1..200usize,
        batch_size in 1..6usize,
    ) {
        let text = String::from_utf8_lossy(&input);
        match (read(Trickle(&input, read_size), batch_size), reference(&input)) {
            (Ok(ours), Some(theirs)) => prop_assert_eq!(ours, theirs, "{:?}", text),
            (Err(Fault { line, .. }), None) => {
                prop_assert_eq!(line, first_bad_line(&input), "{:?}", text);
            }
            (ours, theirs) => prop_assert!(false, "{text:?}: {ours:?} against {theirs:?}"),
        }
    }
}

#[test]
fn everyday_lines_take_the_fast_path() {
    for object in ["<a:o>", "_:b1", "\"a b\"", "\"a\"@en-GB", "\"1\"^^<a:t>"] {
        assert_eq!(split(&format!("_:s <a:p> {object} .")), Some(["_:s", "<a:p>", object]));
    }
}

#[test]
fn an_error_has_the_line_and_column_of_the_whole_file() {
    let text = "<a:s> <a:p> <a:o> .\r\n".repeat(5) + "\r\n<a:é> <a:p> alice .\r\n";
    let error = read(text.as_bytes(), 2).unwrap_err().to_string();
    assert!(error.starts_with("7:13: "), "{error}");
}

#[test]
fn text_in_another_encoding_is_refused_with_the_likely_cause() {
    let error = read(&b"# cafe\n<a:s> <a:p> \"caf\xE9\" .\n"[..], 9).unwrap_err().to_string();
    assert!(error.starts_with("2:17: ") && error.contains("--encoding"), "{error}");
}

#[test]
fn a_block_that_fills_at_a_line_ending_is_not_the_end_of_the_file() {
    for length in BLOCK_BYTES - 3..BLOCK_BYTES + 1 {
        let text = "#".repeat(length) + "\r\n<a:s> <a:p> <a:o> .";
        assert_eq!(read(text.as_bytes(), 9).unwrap().len(), 1);
    }
}

#[test]
fn oversized_terms_and_endless_lines_name_the_limit() {
    let text = format!("<a:s> <a:p> \"{}\" .", "a".repeat(17 << 20));
    for error in [read(text.as_bytes(), 9), read(std::io::repeat(b'a'), 9)] {
        let error = error.unwrap_err().to_string();
        assert!(error.starts_with("1:1: ") && error.contains("16 MiB"), "{error}");
    }
}
