//! Standard output and standard error. Neither panics when closed, or lets stored text drive a
//! terminal.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};

use anyhow::{Context, Result};

/// Whoever read standard output has left, as `head` does. That is no failure.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct ClosedPipe;

/// Whether a person is reading standard output.
pub fn is_terminal() -> bool {
    io::stdout().is_terminal()
}

/// Writes data to standard output.
pub fn print(text: &str) -> Result<()> {
    // N-Triples and JSON leave the C1 controls bare, and both read this escape as the same text.
    let text = if is_terminal() { escape_controls(text) } else { text.into() };
    write(text.as_bytes())
}

/// Writes bytes to standard output as they are, or as a line of text on a terminal.
pub fn print_bytes(bytes: &[u8]) -> Result<()> {
    if is_terminal() {
        print(&format!("{}\n", String::from_utf8_lossy(bytes)))
    } else {
        write(bytes)
    }
}

fn write(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ClosedPipe.into()),
        result => result.context("cannot write to standard output"),
    }
}

/// Writes a message to standard error.
pub fn say(message: &str) {
    _ = writeln!(io::stderr(), "{}", escape_controls(message));
}

/// An error and its causes as one message, with its later lines indented.
pub fn describe(error: &anyhow::Error) -> String {
    let mut message = String::from("error");
    for cause in error.chain().map(ToString::to_string) {
        // Many errors quote their source as well as return it.
        if !message.ends_with(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    message.replace('\n', "\n  ")
}

/// Spells every control character but newline and tab as `\uXXXX`.
pub fn escape_controls(text: &str) -> Cow<'_, str> {
    let unsafe_to_show = |c: char| c.is_control() && c != '\n' && c != '\t';
    if !text.contains(unsafe_to_show) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if unsafe_to_show(c) {
            escaped.push_str(&format!("\\u{:04X}", u32::from(c)));
        } else {
            escaped.push(c);
        }
    }
    escaped.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terminal_escapes_become_text() {
        assert_eq!(escape_controls("a\u{1b}[2J\u{9b}\r\té\n"), "a\\u001B[2J\\u009B\\u000D\té\n");
    }

    #[test]
    fn a_cause_is_given_once() {
        let error = anyhow::anyhow!("full\nFree some space.");
        let error = error.context("cannot write: full\nFree some space.").context("node 1");
        assert_eq!(describe(&error), "error: node 1: cannot write: full\n  Free some space.");
    }
}
