//! The log on standard error, as text or as one JSON object a line.

use std::fmt;
use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};

use clap::ValueEnum;
use serde_json::Value;
use tercet_proto::observe::Trace;
use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::{self, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::console::{self, escape_controls};

static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

fn filter(level: Option<Level>) -> String {
    let from_environment = std::env::var("RUST_LOG").ok().filter(|filter| !filter.is_empty());
    let filter = match (level, &from_environment) {
        (Some(Level::Error), _) => "error",
        (Some(Level::Warn), _) => "warn",
        (Some(Level::Info), _) | (None, None) => "warn,tercet=info",
        (Some(Level::Debug), _) => "warn,tercet=debug",
        (None, Some(filter)) => filter.as_str(),
    };
    // openraft reports every missed heartbeat of every group as an error.
    if filter.contains("openraft") { filter.into() } else { format!("{filter},openraft=off") }
}

/// Starts the log. Members of a local cluster share one terminal, so each line names its `member`.
pub fn start(member: Option<String>, format: Format, level: Option<Level>) {
    let text = (format == Format::Text).then(|| format::Format::default().with_target(false));
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(filter(level)))
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        // Reporting a failed write to standard error, on standard error, would panic.
        .log_internal_errors(false)
        .event_format(Lines { member, text })
        .init();
    if format == Format::Json {
        IS_JSON.store(true, Ordering::Relaxed);
        std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
    }
}

/// Reports the error that ends the program, in a form that the log's reader can parse.
pub fn fatal(error: &anyhow::Error) {
    let message = console::describe(error);
    if IS_JSON.load(Ordering::Relaxed) && tracing::enabled!(tracing::Level::ERROR) {
        tracing::error!("{message}");
    } else {
        console::say(&message);
    }
}

struct Lines {
    member: Option<String>,
    /// `None` for JSON.
    text: Option<format::Format>,
}

impl<S, N> FormatEvent<S, N> for Lines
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
        let trace = Trace::current();
        let ids = Some(trace.ids()).filter(|ids| !ids.is_empty());
        let Some(text) = &self.text else {
            let mut object = Object(String::new());
            object.add("time", format!("{:.6}", jiff::Timestamp::now()));
            object.add("level", event.metadata().level().as_str());
            self.member.iter().for_each(|member| object.add("member", member.as_str()));
            ids.into_iter().for_each(|ids| object.add("request_id", ids));
            event.record(&mut object);
            // JSON leaves the C1 controls bare, and reads this escape as the same text.
            return writeln!(writer, "{{{}}}", escape_controls(&object.0));
        };
        if let Some(member) = &self.member {
            write!(writer, "{member:<7} ")?;
        }
        if let Some(ids) = ids {
            write!(writer, "[{ids}] ")?;
        }
        text.format_event(context, writer, event)
    }
}

/// The members of a JSON object, in the order in which they were added.
struct Object(String);

impl Object {
    fn add(&mut self, key: &str, value: impl Into<Value>) {
        let comma = if self.0.is_empty() { "" } else { "," };
        self.0 += &format!("{comma}{}:{}", Value::from(key), value.into());
    }
}

impl Visit for Object {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.add(field.name(), format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field.name(), value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field.name(), value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field.name(), value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.add(field.name(), value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field.name(), value);
    }
}
