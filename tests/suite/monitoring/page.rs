//! A scraped metrics page.

use std::collections::BTreeSet;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::eventually;

/// The whole response to a GET, once something listens at `address`.
pub async fn get(address: &str, path: &str) -> String {
    let mut stream = eventually("it listens", async || TcpStream::connect(address).await).await;
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    response
}

#[derive(Debug)]
pub struct Page(pub String);

impl Page {
    pub async fn of(address: &str) -> Self {
        let response = get(address, "/metrics").await;
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        assert!(head.contains(" 200 ") && head.contains("text/plain; version=0.0.4"), "{head}");
        Self(body.into())
    }

    /// Waits until the sum of a selection satisfies `holds`.
    pub async fn until(address: &str, selection: &str, holds: impl Fn(f64) -> bool) {
        eventually(&format!("{selection} on {address} is right"), async || {
            let sum = Self::of(address).await.sum(selection);
            sum.filter(|&sum| holds(sum)).ok_or(sum)
        })
        .await;
    }

    /// The names of the metrics, without the suffixes of a histogram's series.
    pub fn families(&self) -> BTreeSet<&str> {
        self.0.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect()
    }

    /// Each sample's name, labels and value.
    pub fn samples(&self) -> impl Iterator<Item = (&str, &str, f64)> {
        self.0.lines().filter(|line| !line.starts_with('#')).map(|line| {
            let (series, value) = line.rsplit_once(' ').unwrap();
            let (name, labels) = series.split_once('{').unwrap_or((series, ""));
            (name, labels, value.parse().unwrap())
        })
    }

    /// Adds up the samples that match a selection such as `tercet_requests_total door=http`.
    pub fn sum(&self, selection: &str) -> Option<f64> {
        let mut words = selection.split(' ');
        let wanted = words.next().unwrap();
        let pairs: Vec<_> = words.map(|pair| pair.replace('=', "=\"") + "\"").collect();
        let matches =
            |name, labels: &str| name == wanted && pairs.iter().all(|it| labels.contains(it));
        let samples = self.samples().filter(|&(name, labels, _)| matches(name, labels));
        samples.map(|(.., value)| value).reduce(|sum, value| sum + value)
    }
}
