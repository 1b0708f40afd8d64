//! The client, and its connections to routers.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tercet_proto::v1::backup_client::BackupClient;
use tercet_proto::v1::cluster_client::ClusterClient;
use tercet_proto::v1::keys_client::KeysClient;
use tercet_proto::v1::predicates_client::PredicatesClient;
use tercet_proto::v1::sparql_client::SparqlClient;
use tercet_proto::v1::tercet_client::TercetClient;
use tercet_proto::{MAX_MESSAGE_BYTES, MAX_PIPELINED_BYTES};
use tokio::time::Instant;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::health_client::HealthClient;

use crate::endpoint;
use crate::pipeline::{Pipeline, Ticket};
use crate::{Error, Result};

/// Where `tercet serve` listens unless told otherwise.
pub const DEFAULT_ENDPOINT: &str = "http://127.0.0.1:7400";

/// A `grpc-timeout` has at most eight digits, and clocks overflow.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// One router's services.
pub(crate) struct Rpc {
    channel: Channel,
    pipeline: Pipeline,
    deadline: Option<Instant>,
}

impl Rpc {
    pub fn until(self, deadline: Option<Instant>) -> Self {
        Self { deadline, ..self }
    }

    /// A place on the router's pipeline, if that is open and the request is small.
    pub fn ticket(&self, request: &tonic::Request<impl prost::Message>) -> Option<Ticket> {
        let is_small = request.get_ref().encoded_len() <= MAX_PIPELINED_BYTES / 4;
        is_small.then(|| self.pipeline.ticket(&self.channel, request.metadata(), self.deadline))?
    }

    pub fn tercet(self) -> TercetClient<Channel> {
        TercetClient::new(self.channel).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub fn predicates(self) -> PredicatesClient<Channel> {
        PredicatesClient::new(self.channel).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub fn keys(self) -> KeysClient<Channel> {
        KeysClient::new(self.channel).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub fn sparql(self) -> SparqlClient<Channel> {
        SparqlClient::new(self.channel)
    }

    pub fn backup(self) -> BackupClient<Channel> {
        BackupClient::new(self.channel).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub fn cluster(self) -> ClusterClient<Channel> {
        ClusterClient::new(self.channel)
    }

    pub fn health(self) -> HealthClient<Channel> {
        HealthClient::new(self.channel)
    }
}

/// A handle on one store. Clones are cheap and share their connections.
///
/// It connects on first use. When a router fails, calls move on to the next endpoint.
#[derive(Clone)]
pub struct Client {
    routers: Arc<Routers>,
    token: Option<AsciiMetadataValue>,
    timeout: Option<Duration>,
}

/// The settings of a [`Client`].
#[derive(Clone, Default)]
#[must_use]
pub struct ClientBuilder {
    endpoints: Vec<String>,
    token: Option<String>,
    ca: Option<Vec<u8>>,
    timeout: Option<Duration>,
}

impl ClientBuilder {
    /// Adds a router, as `https://HOST:PORT`, `http://HOST:PORT` or `HOST:PORT`. With none, it is
    /// [`DEFAULT_ENDPOINT`].
    pub fn endpoint(self, endpoint: impl Into<String>) -> Self {
        self.endpoints([endpoint])
    }

    /// Adds routers of one cluster, to be tried in order.
    pub fn endpoints(mut self, endpoints: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.endpoints.extend(endpoints.into_iter().map(Into::into));
        self
    }

    /// Sends a bearer token with every call.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Trusts these authorities' certificates, in PEM form, and not the system's. An endpoint
    /// without a scheme then means `https`.
    pub fn ca(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.ca = Some(pem.into());
        self
    }

    /// Limits each call, with its retries and the whole of its stream. For a load or a watch it
    /// limits only the time spent reconnecting.
    ///
    /// Without one, a call may run for as long as it makes progress, and fails once the store has
    /// been unavailable for about ten seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout.min(LONGEST_TIMEOUT));
        self
    }

    /// Checks the settings. It makes no connection.
    pub fn build(mut self) -> Result<Client> {
        if self.endpoints.is_empty() {
            self.endpoints.push(DEFAULT_ENDPOINT.into());
        }
        let all = self.endpoints.iter().map(|url| Router::new(url, self.ca.as_deref()));
        let all = all.collect::<Result<_>>()?;
        let routers = Routers { all, preferred: AtomicUsize::new(0), reached: false.into() };
        let token = self.token.as_deref().map(bearer).transpose()?;
        Ok(Client { routers: Arc::new(routers), token, timeout: self.timeout })
    }
}

fn bearer(token: &str) -> Result<AsciiMetadataValue> {
    let mut value = AsciiMetadataValue::try_from(format!("Bearer {token}"))
        .ok()
        .filter(|_| token.is_ascii())
        .ok_or_else(|| Error::invalid("a token holds printable ASCII characters only"))?;
    value.set_sensitive(true);
    Ok(value)
}

impl Client {
    /// A client of one router, with no token and no timeout.
    pub fn new(endpoint: impl Into<String>) -> Result<Self> {
        Self::builder().endpoint(endpoint).build()
    }

    /// Starts a client with other settings.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::default()
    }

    /// A client on the same connections with another [timeout](ClientBuilder::timeout).
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout.min(LONGEST_TIMEOUT)), ..self.clone() }
    }

    pub(crate) fn timeout(&self) -> Option<Duration> {
        self.timeout
    }

    pub(crate) fn routers(&self) -> &Routers {
        &self.routers
    }

    pub(crate) fn request<M>(&self, message: M) -> tonic::Request<M> {
        let mut request = tonic::Request::new(message);
        if let Some(token) = &self.token {
            request.metadata_mut().insert("authorization", token.clone());
        }
        request
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let endpoints: Vec<_> = self.routers.all.iter().map(|router| &router.url).collect();
        let mut client = f.debug_struct("Client");
        client.field("endpoints", &endpoints).field("timeout", &self.timeout);
        client.finish_non_exhaustive()
    }
}

/// Every endpoint, and which of them new calls go to. Routers are named by their index.
pub(crate) struct Routers {
    all: Vec<Router>,
    preferred: AtomicUsize,
    reached: AtomicBool,
}

impl Routers {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn preferred(&self) -> usize {
        self.preferred.load(Ordering::Relaxed)
    }

    /// Returns the router after `failed`, and sends new calls there unless they have moved already.
    pub fn move_on(&self, failed: usize) -> usize {
        let next = (failed + 1) % self.all.len();
        _ = self.preferred.compare_exchange(failed, next, Ordering::Relaxed, Ordering::Relaxed);
        next
    }

    /// Whether any router has ever taken a connection.
    pub fn reached(&self) -> bool {
        self.reached.load(Ordering::Relaxed)
    }

    pub fn mark_reached(&self) {
        self.reached.store(true, Ordering::Relaxed);
    }

    pub fn url(&self, router: usize) -> &str {
        &self.all[router].url
    }

    pub fn rpc(&self, router: usize) -> Rpc {
        let Router { endpoint, channel, pipeline, .. } = &self.all[router];
        let channel = channel.get_or_init(|| endpoint.connect_lazy()).clone();
        Rpc { channel, pipeline: pipeline.clone(), deadline: None }
    }
}

struct Router {
    url: String,
    endpoint: Endpoint,
    /// Made on first use, because that needs a Tokio runtime and building a client does not.
    channel: OnceLock<Channel>,
    pipeline: Pipeline,
}

impl Router {
    fn new(given: &str, ca: Option<&[u8]>) -> Result<Self> {
        let (url, endpoint) = endpoint::parse(given, ca)?;
        Ok(Self { url, endpoint, channel: OnceLock::new(), pipeline: Pipeline::default() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ErrorKind;

    #[test]
    fn an_endpoint_may_leave_out_its_scheme() {
        for (given, url) in [("localhost:1", "http://localhost:1"), ("[::1]:1", "http://[::1]:1")] {
            assert_eq!(Client::new(given).unwrap().routers().url(0), url);
        }
    }

    #[test]
    fn malformed_endpoints_are_refused() {
        for given in ["", ":1", "a b", "ftp://a:1", "a:port", "a:99999", "a:1/sparql", "me@a:1"] {
            assert_eq!(Client::new(given).unwrap_err().kind(), ErrorKind::InvalidArgument);
        }
    }

    #[test]
    fn a_token_is_sent_and_never_shown() {
        let client = Client::builder().token("secret").build().unwrap();
        assert_eq!(client.request(()).metadata().get("authorization").unwrap(), "Bearer secret");
        assert!(!format!("{client:?}").contains("secret"));
        assert!(Client::builder().token("a\nb").build().is_err());
    }
}
