//! HTTP/1.1 requests to a router, each on a connection of its own.

use axum::body::{Body, to_bytes};
use http::{HeaderMap, Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpSocket;

use super::{Router, soon};

/// Small, so that a response which is not read soon stalls.
const RECEIVE_BUFFER_BYTES: u32 = 256 << 10;

/// A whole response.
#[derive(Debug)]
#[must_use]
pub struct HttpReply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl HttpReply {
    /// Fails if the connection ends before the body does.
    pub async fn read(response: Response<Body>) -> Result<Self, axum::Error> {
        let (head, body) = response.into_parts();
        let body = soon("the response ends", to_bytes(body, usize::MAX)).await?;
        let body = String::from_utf8(body.into()).unwrap();
        Ok(Self { status: head.status.as_u16(), headers: head.headers, body })
    }

    /// Empty if there is no such header.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// The `Content-Type` without its parameters.
    pub fn media_type(&self) -> &str {
        self.header("content-type").split(';').next().unwrap()
    }

    /// Requires a status, and returns the body.
    #[track_caller]
    pub fn with_status(self, status: u16) -> String {
        assert_eq!(self.status, status, "{:.2000}", self.body);
        self.body
    }
}

/// As in a query string or a form.
pub fn form(fields: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
}

impl Router {
    /// Sends a request such as `GET /ready`, and reads all of the response.
    pub async fn request(
        &self,
        line: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> HttpReply {
        let response = self.begin_request(line, headers, body).await.unwrap();
        HttpReply::read(response).await.unwrap()
    }

    /// Returns once the headers have come. Dropping the future or the body closes the connection.
    pub async fn begin_request(
        &self,
        line: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> hyper::Result<Response<Body>> {
        let (method, path) = line.split_once(' ').unwrap();
        let mut request = Request::builder().method(method).uri(path);
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        if !headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("host")) {
            request = request.header("host", &self.http);
        }
        let request = request.body(Body::from(body.as_ref().to_vec())).unwrap();

        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES).unwrap();
        let stream = socket.connect(self.http.parse().unwrap()).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(soon("the response begins", sender.send_request(request)).await?.map(Body::new))
    }

    /// Posts a SPARQL query, and asks for the answer in a media type.
    pub async fn sparql(&self, query: &str, accept: &str) -> HttpReply {
        let headers = [("content-type", "application/sparql-query"), ("accept", accept)];
        self.request("POST /sparql", &headers, query).await
    }

    pub async fn sparql_update(&self, update: &str) -> HttpReply {
        self.request("POST /sparql", &[("content-type", "application/sparql-update")], update).await
    }
}
