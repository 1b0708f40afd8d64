//! The metrics page, in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::{Arc, Weak};

use axum::http::{StatusCode, header};
use axum::routing::get;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounter, TextEncoder};

use super::process;

/// The upper bounds of a latency histogram's buckets.
pub(super) const SECONDS: [f64; 17] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0, 60.0,
];

static SOURCES: Mutex<Vec<Weak<dyn Source>>> = Mutex::new(Vec::new());

pub(super) fn register<C: Collector + Clone + 'static>(metric: prometheus::Result<C>) -> C {
    let registered = metric.and_then(|metric| {
        prometheus::register(Box::new(metric.clone()))?;
        Ok(metric)
    });
    registered.expect("a metric has a valid name, and is made once")
}

/// Adds a counter to the page. It must be kept in a static.
pub fn counter(name: &str, help: &str) -> IntCounter {
    register(IntCounter::new(name, help))
}

/// Adds a histogram of seconds to the page. It must be kept in a static.
pub fn histogram(name: &str, help: &str) -> Histogram {
    register(Histogram::with_opts(HistogramOpts::new(name, help).buckets(SECONDS.into())))
}

/// Something with figures that are read only when the page is.
pub trait Source: Send + Sync + 'static {
    /// Writes them. It must not wait for other members.
    fn read<'a>(&'a self, sheet: &'a mut Sheet) -> BoxFuture<'a, ()>;

    /// Puts it on the page for as long as it lives.
    fn publish(self) -> Arc<Self>
    where
        Self: Sized,
    {
        let (this, mut sources) = (Arc::new(self), SOURCES.lock());
        sources.retain(|source| source.strong_count() > 0);
        let weak = Arc::downgrade(&this);
        sources.push(weak);
        this
    }
}

/// The figures of one scrape, by name.
#[derive(Default)]
pub struct Sheet(BTreeMap<&'static str, String>);

impl Sheet {
    /// Adds a sample. It is a counter if its name ends in `_total`, and otherwise a gauge.
    ///
    /// `labels` are as in `group="3",follower="2"`, and never hold a client's text.
    pub fn put(&mut self, name: &'static str, help: &str, labels: &str, value: impl Display) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let heading = || format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        let family = self.0.entry(name).or_insert_with(heading);
        _ = match labels {
            "" => writeln!(family, "{name} {value}"),
            _ => writeln!(family, "{name}{{{labels}}} {value}"),
        };
    }
}

async fn text() -> prometheus::Result<String> {
    let mut sheet = Sheet::default();
    process::read(&mut sheet);
    let sources: Vec<_> = SOURCES.lock().iter().filter_map(Weak::upgrade).collect();
    for source in sources {
        source.read(&mut sheet).await;
    }
    let mut text = TextEncoder::new().encode_to_string(&prometheus::gather())?;
    text.extend(sheet.0.into_values());
    Ok(text)
}

/// `GET /metrics`, and the same at `/metrics/prometheus`.
pub fn pages() -> axum::Router {
    let page = get(async || match text().await {
        Ok(text) => {
            Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
        }
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    });
    axum::Router::new().route("/metrics", page.clone()).route("/metrics/prometheus", page)
}
