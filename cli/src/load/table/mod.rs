//! CSV and TSV: a triple in each row, and a term in each cell as it is written on the command line.

pub mod cells;
mod rows;

use anyhow::Result;
use oxiri::Iri;
use tercet_client::Term;
use tercet_model::Position;

use self::rows::{Row, Rows};
use super::fault::Fault;
use super::intake::Intake;
use super::lines::Lines;
use crate::input::{Stream, peek};

/// How far down a header is looked for, below a title or notes.
const MAX_TITLE_ROWS: usize = 20;
/// What a header may call each position.
const HEADINGS: [&[&str]; 3] = [
    &["subject", "s", "subj", "sub", "head", "source", "from", "entity"],
    &["predicate", "p", "pred", "property", "relation", "relationship", "attribute"],
    &["object", "o", "obj", "tail", "target", "to", "value"],
];

pub fn read(input: Stream<'_>, usual_delimiter: char, intake: &mut Intake) -> Result<()> {
    let (head, input) = peek(input, |head| head.contains(&b'\n'))?;
    let head = String::from_utf8_lossy(&head);
    // Excel reads and writes this line.
    let declared = head.split(['\r', '\n']).next().and_then(|line| {
        line.trim_matches('"').strip_prefix("sep=")?.parse::<char>().ok().filter(|&c| c != '"')
    });
    let delimiter = (intake.settings.delimiter.or(declared))
        .or_else(|| cells::delimiter(&head, usual_delimiter))
        .unwrap_or(usual_delimiter);
    let mut rows = Rows { lines: Lines::new(input, intake.encoding), delimiter };
    if declared.is_some() {
        rows.lines.read(&mut Vec::new())?;
    }

    // Up to the first two rows that could be triples.
    let mut first: Vec<Row> = Vec::new();
    while first.iter().filter(|row| row.is_full()).count() < 2
        && first.len() < MAX_TITLE_ROWS
        && let Some(row) = rows.next()?
    {
        first.push(row);
    }
    let table = Table::new(&mut first, delimiter, intake)?;
    first.into_iter().try_for_each(|row| table.take(row, intake))?;
    while let Some(row) = rows.next()? {
        table.take(row, intake)?;
    }
    Ok(())
}

struct Table {
    /// The columns of the subject, the predicate and the object.
    columns: [usize; 3],
    header: Option<Vec<String>>,
    base: Option<Iri<String>>,
    delimiter: char,
}

impl Table {
    /// Takes any header, and what is above it, from the first rows.
    fn new(first: &mut Vec<Row>, delimiter: char, intake: &mut Intake) -> Result<Self> {
        let base = intake.base.map(|base| Iri::parse(base.to_owned())).transpose()?;
        let plain = Self { columns: [0, 1, 2], header: None, base, delimiter };
        let Some(top) = first.iter().position(Row::is_full) else { return Ok(plain) };
        let cells = &first[top].cells;
        let columns = match HEADINGS.map(|names| column(cells, names)) {
            _ if intake.settings.no_header => return Ok(plain),
            [Some(subject), Some(predicate), Some(object)] => [subject, predicate, object],
            _ if intake.settings.header => plain.columns,
            _ if !may_be_header(cells, first.get(top + 1)) => return Ok(plain),
            _ => {
                let message = format!("{:?} could be a header or a triple", cells.join(", "));
                let hint = "Say which, with --header or --no-header.";
                return Err(Fault::on(first[top].lines[0], message).hint(hint).into());
            }
        };
        if top > 0 {
            let line = first[top].lines[0];
            intake.outlet.warn(&format!("what is above the header on line {line} is left out"));
        }
        for (column, name) in cells.iter().enumerate() {
            if !columns.contains(&column) && !name.is_empty() {
                intake.outlet.warn(&format!("the column {name:.80?} is left out"));
            }
        }
        let header = first.drain(..=top).next_back().map(|row| row.cells);
        Ok(Self { columns, header, ..plain })
    }

    fn take(&self, row: Row, intake: &mut Intake) -> Result<()> {
        // Files that are joined keep their headers.
        if self.header.as_ref() == Some(&row.cells) {
            return Ok(());
        }
        let [first, last] = row.lines;
        let is_a_row = |line: &str| line.split(self.delimiter).count() >= 3;
        if first < last && String::from_utf8_lossy(&row.text).lines().skip(1).any(is_a_row) {
            intake.outlet.warn(&format!("lines {first} to {last} are one row: is a quote astray?"));
        }
        let terms = match row.undecodable {
            Some(fault) => Err(fault),
            None => self.terms(&row.cells).map_err(|cause| Fault::on(first, cause)),
        };
        match terms {
            Ok(terms) => {
                intake.speller.push_spellings(terms.each_ref().map(Term::as_str));
                intake.send_if_full(Some(last))
            }
            Err(fault) => intake.reject(fault, &row.text),
        }
    }

    fn terms(&self, cells: &[String]) -> Result<[Term; 3], String> {
        let width = self.header.as_ref().map_or(3, Vec::len);
        if cells.len() > width {
            let advice = "put quotes around a cell that holds the delimiter";
            return Err(format!("the row has {} cells, not {width}: {advice}", cells.len()));
        }
        let term = |index: usize| {
            let (position, cell) = (Position::ALL[index], cells.get(self.columns[index]));
            let cell = cell.filter(|cell| !cell.is_empty());
            let cell = cell.ok_or_else(|| format!("the row has no {position}"))?;
            let term = self.term(cell, position).map_err(|error| error.to_string())?;
            position.check(term.as_ref()).map_err(|error| error.to_string())?;
            Ok::<_, String>(term)
        };
        Ok([term(0)?, term(1)?, term(2)?])
    }

    fn term(&self, cell: &str, position: Position) -> Result<Term, tercet_client::TermError> {
        cell.parse().or_else(|error| {
            let relative = cell.strip_prefix('<').and_then(|rest| rest.strip_suffix('>'));
            let resolved = relative.and_then(|iri| self.base.as_ref()?.resolve(iri).ok());
            let first_word = cell.split(char::is_whitespace).next().unwrap_or_default();
            let is_prose = !first_word.contains("://")
                && !["<", "\"", "_:", "cid:", "urn:"].iter().any(|start| cell.starts_with(start));
            match resolved {
                Some(iri) => format!("<{iri}>").parse(),
                None if is_prose && position == Position::Object => Term::literal(cell),
                None => Err(error),
            }
        })
    }
}

/// The column with the likeliest of these headings.
fn column(cells: &[String], names: &[&str]) -> Option<usize> {
    let is = |cell: &str, name| cell.trim_start_matches(['?', '#', ' ']).eq_ignore_ascii_case(name);
    names.iter().find_map(|name| cells.iter().position(|cell| is(cell, name)))
}

/// Whether a row is partly headings, or is plain words above a row of IRIs.
fn may_be_header(cells: &[String], next: Option<&Row>) -> bool {
    // Short names such as `p` are too often data.
    let is_headed = |names: &&&[&str]| column(cells, names).is_some_and(|at| cells[at].len() > 3);
    let has_iris =
        |row: &Row| row.is_full() && row.cells[..2].iter().all(|cell| cell.contains(':'));
    !cells.iter().any(|cell| cell.contains(':'))
        && (HEADINGS.iter().filter(is_headed).count() >= 2 || next.is_some_and(has_iris))
}
