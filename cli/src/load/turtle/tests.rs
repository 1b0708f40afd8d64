use tercet_client::Batch;

use super::*;
use crate::load::intake::collect;

fn read(text: &str) -> Result<Vec<Vec<String>>, Fault> {
    let batches = collect(2, |intake| super::read(Box::new(text.as_bytes()), false, intake))?;
    let lines = |batch: &Batch| {
        batch.iter().map(|triple| triple.map(|term| term.as_str()).into_array().join(" ")).collect()
    };
    Ok(batches.iter().map(lines).collect())
}

#[test]
fn triples_come_in_batches_with_relative_iris_resolved() {
    let batches = read("BASE <x://h/d/f> <s> <#p> 'a'@EN, <urn:tercet:name:bob>, <../o> .");
    let line = |object| format!("<x://h/d/s> <x://h/d/f#p> {object}");
    assert_eq!(batches.unwrap(), [vec![line("\"a\"@en"), line("bob")], vec![line("<x://h/o>")]]);
}

#[test]
fn blank_nodes_are_distinct_and_have_the_same_labels_at_each_reading() {
    let text = "_:x <a:p> 1 . [] <a:p> 1 . _:__0 <a:p> 1 . [] <a:p> 1 . _:x <a:p> 1 .";
    let mut lines = read(text).unwrap().concat();
    assert_eq!(lines, read(text).unwrap().concat());
    assert_eq!(lines[0], lines[4]);
    lines.sort();
    lines.dedup();
    assert_eq!(lines.len(), 4);
}

#[test]
fn the_last_token_needs_no_newline_after_it() {
    let text = r"PREFIX e: <a:> e:s e:p e:a\-b.";
    assert_eq!(read(text).unwrap(), [["<a:s> <a:p> <a:a-b>"]]);
}

#[test]
fn errors_say_where_they_are() {
    let error = |text: &str| read(text).unwrap_err().to_string();
    assert!(error("<a:s> <a:p> 1 .\n<a:é> foaf:name 1 .").starts_with("2:7: "));
    assert!(error("<s> <a:p> 1 .").contains("--base"));
    assert!(error("<a:s> <a:p> 1,\n<urn:tercet:cid:12>\n.").starts_with("2: "));
    let long = format!("<a:s> <a:p> '''{}''' .\n", "a line of text.\n".repeat(20_000));
    assert!(error(&format!("{long}<a:s> <a:p> <urn:tercet:cid:12> .")).starts_with("20002: "));
}
