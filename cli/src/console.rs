//! Standard output and standard error. Neither panics when closed, or lets stored text drive a
//! terminal.

use std::borrow::Cow;
use std::fmt;
use std::io::{self, IsTerminal, Write};

use anyhow::{Context, Result};
use tracing::{Event, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::{Format, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

/// openraft reports every missed heartbeat of every group as an error.
const DEFAULT_LOG_FILTER: &str = "warn,tercet=info,openraft=off";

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

/// Sends logs to standard error, filtered by `RUST_LOG`. Members of a local cluster share one
/// terminal, so each starts its lines with its name.
pub fn start_logging(member: Option<String>) {
    let filter = std::env::var("RUST_LOG").ok().filter(|filter| !filter.is_empty());
    let filter = match filter {
        Some(filter) if filter.contains("openraft") => filter,
        Some(filter) => format!("{filter},openraft=off"),
        None => DEFAULT_LOG_FILTER.into(),
    };
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(filter))
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        // Reporting a failed write to standard error, on standard error, would panic.
        .log_internal_errors(false)
        .event_format(MemberFormat { member, rest: Format::default().with_target(false) })
        .init();
}

struct MemberFormat {
    member: Option<String>,
    rest: Format,
}

impl<S, N> FormatEvent<S, N> for MemberFormat
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        if let Some(member) = &self.member {
            write!(writer, "{member:<7} ")?;
        }
        self.rest.format_event(context, writer, event)
    }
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
