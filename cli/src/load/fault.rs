//! What is wrong with a file, and where.

use std::fmt;

use encoding_rs::{Encoding, UTF_8};

/// A parser's message may quote a term of many megabytes.
const MAX_MESSAGE_BYTES: usize = 400;

/// Lines and columns count from 1.
#[derive(Debug, Clone, thiserror::Error)]
pub struct Fault {
    pub line: u64,
    pub column: Option<u64>,
    pub message: String,
    /// What the user might do about it.
    pub hint: Option<String>,
}

impl Fault {
    pub fn on(line: u64, message: impl ToString) -> Self {
        let message = message.to_string();
        let message = &message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)];
        let message = message.replace('\n', "\\n").replace('\r', "\\r");
        Self { line, column: None, message, hint: None }
    }

    pub fn at(line: u64, column: u64, message: impl ToString) -> Self {
        Self { column: Some(column), ..Self::on(line, message) }
    }

    /// Adds advice, unless there is some already.
    pub fn hint(self, hint: &str) -> Self {
        Self { hint: self.hint.or_else(|| Some(hint.into())), ..self }
    }

    /// Refuses a line, or a piece of one, that did not decode.
    pub fn check_text(
        text: &[u8],
        line: u64,
        starts_line: bool,
        encoding: &'static Encoding,
    ) -> Result<(), Self> {
        let Err(error) = str::from_utf8(text) else { return Ok(()) };
        let (valid, rest) = text.split_at(error.valid_up_to());
        let fault = if encoding == UTF_8 {
            Self::on(line, format!("the byte 0x{:02X} is not valid UTF-8 here", rest[0])).hint(
                "The file is probably in Latin-1 or a Windows code page, unless it is cut short or \
                 damaged. Name its encoding, as with --encoding windows-1252.",
            )
        } else {
            Self::on(line, format!("the text is not valid {} here", encoding.name()))
                .hint("The file is cut short or damaged, or needs another --encoding.")
        };
        let column = String::from_utf8_lossy(valid).chars().count() as u64 + 1;
        Err(Self { column: starts_line.then_some(column), ..fault })
    }

    /// The fault in an error, even one that has passed through a parser as a failure to read.
    pub fn within(error: &anyhow::Error) -> Option<&Self> {
        let wrapped = || error.downcast_ref::<std::io::Error>()?.get_ref()?.downcast_ref::<Self>();
        error.downcast_ref::<Self>().or_else(wrapped)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", self.line)?;
        if let Some(column) = self.column {
            write!(f, "{column}:")?;
        }
        write!(f, " {}", self.message)?;
        self.hint.iter().try_for_each(|hint| write!(f, "\n{hint}"))
    }
}
