//! Results other than triples, as text.

use clap::ValueEnum;
use serde_json::Value;

/// A name and a value. Text in it has no tab or newline.
pub type Field = (&'static str, Value);

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum RowFormat {
    /// A line for each result, with tabs between its fields
    Tsv,
    /// One array of objects
    Json,
}

/// Formats one answer, a row at a time.
pub struct RowFormatter {
    format: RowFormat,
    started: bool,
}

impl RowFormatter {
    pub fn new(format: RowFormat) -> Self {
        Self { format, started: false }
    }

    pub fn push(&mut self, text: &mut String, fields: &[Field]) {
        let cell = |(name, value): &Field| match (self.format, value) {
            (RowFormat::Json, _) => format!("\"{name}\":{value}"),
            (RowFormat::Tsv, Value::String(plain)) => plain.clone(),
            (RowFormat::Tsv, _) => value.to_string(),
        };
        let cells: Vec<_> = fields.iter().map(cell).collect();
        match self.format {
            RowFormat::Tsv => text.extend([&cells.join("\t"), "\n"]),
            RowFormat::Json => text.extend([open_object(self.started), &cells.join(","), "}"]),
        }
        self.started = true;
    }

    /// What follows a complete answer.
    pub fn end(self) -> &'static str {
        if self.format == RowFormat::Json { close_array(self.started) } else { "" }
    }
}

/// Starts the next object of a JSON array.
pub fn open_object(started: bool) -> &'static str {
    if started { ",\n{" } else { "[\n{" }
}

/// Ends a JSON array. Without this, one that was cut short does not parse.
pub fn close_array(started: bool) -> &'static str {
    if started { "\n]\n" } else { "[]\n" }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn rows(format: RowFormat, count: usize) -> String {
        let (mut formatter, mut text) = (RowFormatter::new(format), String::new());
        for _ in 0..count {
            formatter.push(&mut text, &[("value", r#""a\tb""#.into()), ("score", 0.5.into())]);
        }
        text + formatter.end()
    }

    #[test]
    fn a_term_is_spelt_the_same_in_both_formats() {
        assert_eq!(rows(RowFormat::Tsv, 1), "\"a\\tb\"\t0.5\n");
        for count in 0..3 {
            let parsed: Vec<Value> = serde_json::from_str(&rows(RowFormat::Json, count)).unwrap();
            assert_eq!(parsed, vec![json!({"value": r#""a\tb""#, "score": 0.5}); count]);
        }
    }
}
