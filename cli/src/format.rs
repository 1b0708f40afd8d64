//! Triples, changes and tables as text.
//!
//! A term's canonical spelling has no tab, newline or other ASCII control, so TSV needs no quoting.

use clap::ValueEnum;
use tercet_client::{Batch, ChangeSet, Operation, TermRef, Triple, TxId};

use crate::console::escape_controls;
use crate::rows::{close_array, open_object};
use crate::time::show_time;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum TripleFormat {
    /// N-Triples, with names and CIDs as urn:tercet: IRIs
    Nt,
    /// Subject, predicate and object, separated by tabs
    Tsv,
    /// One array of objects
    Json,
}

/// Formats one answer, a batch at a time.
pub struct TripleFormatter {
    format: TripleFormat,
    started: bool,
}

impl TripleFormatter {
    pub fn new(format: TripleFormat) -> Self {
        Self { format, started: false }
    }

    pub fn batch(&mut self, batch: &Batch) -> String {
        let mut text = String::with_capacity(batch.bytes() * 2);
        for triple in batch.iter() {
            match self.format {
                TripleFormat::Nt => triple.write_ntriples(&mut text),
                TripleFormat::Tsv => {
                    push_joined(&mut text, triple, "\t");
                    text.push('\n');
                }
                TripleFormat::Json => {
                    text.push_str(open_object(self.started));
                    push_json_fields(&mut text, triple);
                    text.push('}');
                }
            }
            self.started = true;
        }
        text
    }

    /// What follows a complete answer.
    pub fn end(self) -> &'static str {
        if self.format == TripleFormat::Json { close_array(self.started) } else { "" }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum ChangeFormat {
    /// A heading for each transaction, then + or - and the triple
    Text,
    /// Transaction, time, assert or retract, subject, predicate, object and note
    Tsv,
    /// One object on each line
    Json,
}

/// Formats change sets in commit order.
pub struct ChangeFormatter {
    format: ChangeFormat,
    last_tx: Option<TxId>,
}

impl ChangeFormatter {
    pub fn new(format: ChangeFormat) -> Self {
        Self { format, last_tx: None }
    }

    pub fn change_set(&mut self, set: &ChangeSet) -> String {
        let changes = set.changes.iter().map(|change| (change.operation, change.triple.as_ref()));
        self.changes(set.tx, &show_time(set.time), &set.note, changes)
    }

    fn changes<'a>(
        &mut self,
        tx: TxId,
        time: &str,
        note: &str,
        changes: impl Iterator<Item = (Operation, Triple<TermRef<'a>>)>,
    ) -> String {
        let json_note = escape_controls(&json(note)).into_owned();
        let note = if note.is_empty() { "" } else { &json_note };
        let mut text = String::new();
        if self.last_tx.replace(tx) != Some(tx) && self.format == ChangeFormat::Text {
            text = format!("tx {tx}  {time}  {note}").trim_end().to_owned() + "\n";
        }
        for (operation, triple) in changes {
            let (sign, word) = match operation {
                Operation::Assert => ("  + ", "assert"),
                Operation::Retract => ("  - ", "retract"),
            };
            match self.format {
                ChangeFormat::Text => {
                    text.push_str(sign);
                    push_joined(&mut text, triple, " ");
                }
                ChangeFormat::Tsv => {
                    text.push_str(&format!("{tx}\t{time}\t{word}\t"));
                    push_joined(&mut text, triple, "\t");
                    text.extend(["\t", note]);
                }
                ChangeFormat::Json => {
                    text.push_str(&format!(r#"{{"tx":{tx},"time":"{time}","operation":"{word}","#));
                    push_json_fields(&mut text, triple);
                    text.extend([r#","note":"#, &json_note, "}"]);
                }
            }
            text.push('\n');
        }
        text
    }
}

fn push_joined(text: &mut String, triple: Triple<TermRef<'_>>, separator: &str) {
    let [subject, predicate, object] = triple.map(TermRef::as_str).into_array();
    text.extend([subject, separator, predicate, separator, object]);
}

fn push_json_fields(text: &mut String, triple: Triple<TermRef<'_>>) {
    let [subject, predicate, object] = triple.map(|term| json(term.as_str())).into_array();
    text.extend([r#""subject":"#, &subject, r#","predicate":"#, &predicate]);
    text.extend([r#","object":"#, &object]);
}

fn json(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Lines up columns for people to read.
pub fn table<const N: usize>(rows: &[[String; N]]) -> String {
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let padded = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell}{}", " ".repeat(width + 2 - cell.chars().count())));
        padded.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use tercet_client::Term;

    use super::*;

    const NOTE: &str = "a\tb\n\u{1b}[2J\u{9b}\"";
    const QUOTED_NOTE: &str = r#""a\tb\n\u001b[2J\u009B\"""#;
    const OBJECT: &str = r#""x\ty\n\u001B\"""#;

    fn awkward() -> Triple {
        let object = Term::literal("x\ty\n\u{1b}\"").unwrap();
        Triple { object, ..Triple::parse("al ice", "a:p", "o").unwrap() }
    }

    fn triples(format: TripleFormat, batches: usize) -> String {
        let batch: Batch = [awkward().as_ref()].into_iter().collect();
        let mut formatter = TripleFormatter::new(format);
        (0..batches).map(|_| formatter.batch(&batch)).collect::<String>() + formatter.end()
    }

    /// One transaction in two change sets.
    fn changes(format: ChangeFormat) -> String {
        let (triple, mut formatter) = (awkward(), ChangeFormatter::new(format));
        let set = |operation| {
            formatter.changes(TxId(7), "TIME", NOTE, [(operation, triple.as_ref())].into_iter())
        };
        [Operation::Retract, Operation::Assert].map(set).concat()
    }

    #[test]
    fn a_triple_is_one_line_whatever_it_holds() {
        let nt = format!("<urn:tercet:name:al%20ice> <a:p> {OBJECT} .\n");
        assert_eq!(triples(TripleFormat::Nt, 1), nt);
        assert_eq!(triples(TripleFormat::Tsv, 1), format!("al ice\t<a:p>\t{OBJECT}\n"));
    }

    #[test]
    fn json_is_one_array_for_any_number_of_batches() {
        let row = json!({"subject": "al ice", "predicate": "<a:p>", "object": OBJECT});
        for batches in 0..3 {
            let rows: Vec<Value> =
                serde_json::from_str(&triples(TripleFormat::Json, batches)).unwrap();
            assert_eq!(rows, vec![row.clone(); batches]);
        }
    }

    #[test]
    fn a_transaction_has_one_heading_and_its_note_stays_text() {
        let triple = format!("al ice <a:p> {OBJECT}");
        let expected = format!("tx 7  TIME  {QUOTED_NOTE}\n  - {triple}\n  + {triple}\n");
        assert_eq!(changes(ChangeFormat::Text), expected);
    }

    #[test]
    fn a_change_is_one_line_of_tsv_or_json() {
        let tsv = changes(ChangeFormat::Tsv);
        let fields: Vec<_> = tsv.lines().next().unwrap().split('\t').collect();
        assert_eq!(fields, ["7", "TIME", "retract", "al ice", "<a:p>", OBJECT, QUOTED_NOTE]);

        let last =
            serde_json::from_str::<Value>(changes(ChangeFormat::Json).lines().nth(1).unwrap());
        let expected = json!({
            "tx": 7, "time": "TIME", "operation": "assert", "note": NOTE,
            "subject": "al ice", "predicate": "<a:p>", "object": OBJECT,
        });
        assert_eq!(last.unwrap(), expected);
    }

    #[test]
    fn columns_line_up() {
        let rows = [["A", "BB", "C"], ["aaa", "", "ccc"]].map(|row| row.map(String::from));
        assert_eq!(table(&rows), "A    BB  C\naaa      ccc\n");
    }
}
