//! Joins lines into rows.

use std::borrow::Cow;

use anyhow::Result;

use super::cells;
use crate::input::encoding::without_mark;
use crate::load::fault::Fault;
use crate::load::lines::Lines;

/// Room for the longest term with many escapes in it.
const MAX_ROW_BYTES: usize = 64 << 20;

pub struct Rows<'a> {
    pub lines: Lines<'a>,
    pub delimiter: char,
}

pub struct Row {
    /// Its first line and its last.
    pub lines: [u64; 2],
    pub text: Vec<u8>,
    pub cells: Vec<String>,
    pub undecodable: Option<Fault>,
}

impl Row {
    pub fn is_full(&self) -> bool {
        self.cells.len() >= 3
    }
}

impl Rows<'_> {
    /// The next row that is not empty.
    pub fn next(&mut self) -> Result<Option<Row>> {
        let (mut text, mut undecodable, mut line, mut is_open) = (Vec::new(), None, 0, false);
        loop {
            let start = text.len();
            let more = self.lines.read(&mut text)?;
            if start == 0 {
                line = self.lines.number();
            }
            undecodable = undecodable.or(self.lines.check(&text[start..]).err());
            if text.len() > MAX_ROW_BYTES {
                let message = "a term is over the limit of 16 MiB, or has no closing quote";
                return Err(Fault::on(line, message).into());
            }
            // Only a quote on its own can close a cell, so a long one is not split for each line.
            let piece = || String::from_utf8_lossy(&text[start..]).replace("\"\"", "");
            if more && (!self.lines.ended() || is_open && !piece().contains('"')) {
                is_open &= self.lines.ended();
                continue;
            }
            let row = String::from_utf8_lossy(without_mark(&text));
            let cells = cells::split(&row, self.delimiter);
            match cells.map(|cells| Vec::from_iter(cells.into_iter().map(Cow::into_owned))) {
                None if more => is_open = true,
                None => return Err(Fault::on(line, "a quote is never closed").into()),
                Some(cells) if !cells.is_empty() => {
                    let lines = [line, self.lines.number()];
                    return Ok(Some(Row { lines, text, cells, undecodable }));
                }
                Some(_) if more => (text, is_open) = (Vec::new(), false),
                Some(_) => return Ok(None),
            }
        }
    }
}
