//! A client of Oxigraph's SPARQL service, on one HTTP/1.1 connection that is kept alive.

use anyhow::{Result, ensure};
use http::header::{ACCEPT, CONTENT_TYPE, HOST};
use http::{HeaderValue, Request};
use http_body_util::BodyExt;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

/// The format that is cheapest to write and to read. It spells terms as N-Triples does.
const TSV: HeaderValue = HeaderValue::from_static("text/tab-separated-values");
const QUERY: HeaderValue = HeaderValue::from_static("application/sparql-query");

pub struct Sparql {
    host: HeaderValue,
    sender: SendRequest<String>,
}

impl Sparql {
    pub async fn connect(endpoint: &str) -> Result<Self> {
        let address = endpoint.trim_start_matches("http://");
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let (sender, connection) = http1::handshake(TokioIo::new(socket)).await?;
        tokio::spawn(connection);
        Ok(Self { host: address.parse()?, sender })
    }

    /// Visits each row of the results as it arrives.
    pub async fn select(&mut self, query: String, mut visit: impl FnMut(&[u8])) -> Result<()> {
        let request = Request::post("/query").header(HOST, &self.host);
        let request = request.header(CONTENT_TYPE, QUERY).header(ACCEPT, TSV).body(query)?;
        self.sender.ready().await?;
        let response = self.sender.send_request(request).await?;
        ensure!(response.status().is_success(), "the server answered {}", response.status());

        let (mut body, mut unread, mut past_header) = (response.into_body(), Vec::new(), false);
        while let Some(frame) = body.frame().await {
            unread.extend_from_slice(&frame?.into_data().unwrap_or_default());
            let mut start = 0;
            for end in memchr::memchr_iter(b'\n', &unread) {
                if past_header {
                    visit(&unread[start..end]);
                }
                (start, past_header) = (end + 1, true);
            }
            unread.drain(..start);
        }
        ensure!(unread.is_empty(), "the results end in the middle of a row");
        Ok(())
    }
}
