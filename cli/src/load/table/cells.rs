//! Cuts a row into cells.
//!
//! A double quote may be a spreadsheet's or start a literal such as `"chat"@fr`. CSV libraries know
//! only the first, and would drop the second without a word.

use std::borrow::Cow;
use std::cmp::Reverse;

use oxrdf::Literal;

const DELIMITERS: [char; 4] = [',', '\t', ';', '|'];

/// The row's cells, trimmed and without the empty ones at its end, or `None` if a quote is open.
pub fn split(row: &str, delimiter: char) -> Option<Vec<Cow<'_, str>>> {
    let is_padding = |c: char| c != delimiter && c.is_whitespace();
    // Only an object can be a literal, so a row with more quoted cells is quoted throughout.
    let has_literals = delimiter == '\t'
        && row.split('\t').filter(|cell| cell.trim_start().starts_with('"')).count() == 1;
    let (mut cells, mut rest) = (Vec::new(), Some(row));
    while let Some(text) = rest.map(|rest| rest.trim_start_matches(is_padding)) {
        let end_after =
            |from: usize| text[from..].find(delimiter).map_or(text.len(), |at| from + at);
        let mut end = end_after(0);
        let mut cell = Cow::from(text[..end].trim());
        if text.starts_with('"') && !(has_literals && is_literal(&cell)) {
            let closed = closing_quote(text)? + 1;
            end = end_after(closed);
            cell = match text[closed..end].trim() {
                "" => text[1..closed - 1].trim().replace("\"\"", "\"").into(),
                _ => text[..end].trim().into(),
            };
        }
        cells.push(cell);
        rest = text[end..].strip_prefix(delimiter);
    }
    cells.truncate(cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1));
    Some(cells)
}

fn is_literal(cell: &str) -> bool {
    !cell.contains(['\n', '\r']) && cell.parse::<Literal>().is_ok()
}

/// Where the quote that starts `text` is closed. Two together stand for one.
fn closing_quote(text: &str) -> Option<usize> {
    let mut from = 1;
    loop {
        let at = from + text[from..].find('"')?;
        if !text[at + 1..].starts_with('"') {
            return Some(at);
        }
        from = at + 2;
    }
}

/// What cuts the first lines into three cells, if anything does so for a fair share of them.
pub fn delimiter(head: &str, preferred: char) -> Option<char> {
    let lines = head.split(['\n', '\r']).filter(|line| !line.trim().is_empty());
    let lines: Vec<_> = lines.take(50).collect();
    let score = |delimiter: char| {
        let points = |line: &&str| match split(line, delimiter).map_or(0, |cells| cells.len()) {
            0..3 => 0,
            3 => 3,
            _ => 2,
        };
        lines.iter().map(points).sum::<usize>()
    };
    let scores = [preferred].into_iter().chain(DELIMITERS).map(|each| (each, score(each)));
    let (best, points) = scores.min_by_key(|&(_, points)| Reverse(points))?;
    (points > 0 && points * 2 >= lines.len()).then_some(best)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_are_a_spreadsheets_unless_they_make_a_literal() {
        for (row, delimiter, object) in [
            ("a, p ,\"Smith, \"\"Al\"\"\",,\n", ',', "Smith, \"Al\""),
            ("a,p,\"two\nlines\"", ',', "two\nlines"),
            ("a;p;\"oui; non\"@fr", ';', "\"oui; non\"@fr"),
            ("a\tp\t\"text\"\n", '\t', "\"text\""),
            ("a\tp\t\"say \\\"a\\\"\"", '\t', "\"say \\\"a\\\"\""),
            ("a\tp\t\"\"\"chat\"\"@fr\"", '\t', "\"chat\"@fr"),
            ("\"a\"\t\"p\"\t\"name\"", '\t', "name"),
        ] {
            assert_eq!(split(row, delimiter).unwrap(), ["a", "p", object], "{row}");
        }
        assert_eq!(split("a,p,\"open\n", ','), None);
    }

    #[test]
    fn the_delimiter_is_the_one_that_gives_three_cells() {
        assert_eq!(delimiter("Title\n\na;p;1,5\nb;p;x, y, z\n", ','), Some(';'));
        assert_eq!(delimiter("a\tp\tx, y, z\n", '\t'), Some('\t'));
        assert_eq!(delimiter("a p o\n", ','), None);
    }
}
