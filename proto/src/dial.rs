//! A connection to one address that never keeps its callers waiting, and looks the name up again
//! when it has reached the wrong node.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::AsyncBufReadExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;
use tonic::body::Body;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use tower::{ServiceExt, service_fn};

use crate::door::Socket;
use crate::link::Link;
use crate::throttle::Throttle;
use crate::{tls, trailers};

/// For the name's look-up and the connection together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
/// A channel connects anew for each call in its queue. Failing at once for this long after a
/// timeout or a refused handshake empties the queue, where each call would otherwise add its own.
const REST: Duration = Duration::from_millis(250);
/// Marks the error of a link whose two ends do not accept each other.
const DISTRUST: &str = "tercet-distrust";

/// A failure to connect that is costly to repeat.
#[derive(Debug, Clone, thiserror::Error)]
enum Setback {
    #[error("{0} does not answer")]
    Silence(String),
    #[error("{0}")]
    Distrust(String),
}

struct Target {
    address: String,
    tls: Option<TlsConnector>,
    setback: Mutex<Option<(Instant, Setback)>>,
    warnings: Throttle,
}

impl Target {
    fn new(address: &str, tls: Option<TlsConnector>) -> Self {
        let (setback, warnings) = Default::default();
        Self { address: address.into(), tls, setback, warnings }
    }

    async fn connect(&self) -> Result<Box<dyn Socket>, Box<dyn Error + Send + Sync>> {
        let recent = self.setback.lock().clone().filter(|(at, _)| at.elapsed() < REST);
        if let Some((_, setback)) = recent {
            return Err(setback.into());
        }
        let late = |_| self.rest(Setback::Silence(self.address.clone()));
        let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(&self.address));
        let stream = stream.await.map_err(late)??;
        stream.set_nodelay(true)?;
        let Some(connector) = &self.tls else { return Ok(Box::new(stream)) };
        let handshake = async {
            let mut stream = connector.connect(tls::member_name(), stream).await?;
            // In TLS 1.3 the verdict on our certificate comes after the handshake. A server that
            // accepts it sends its HTTP/2 settings unasked.
            stream.fill_buf().await?;
            io::Result::Ok(stream)
        };
        match timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(late)? {
            Ok(stream) => Ok(Box::new(stream)),
            Err(error) => Err(match tls::failure(&error) {
                Some(cause) => self.rest(Setback::Distrust(cause)).into(),
                None => error.into(),
            }),
        }
    }

    fn rest(&self, setback: Setback) -> Setback {
        *self.setback.lock() = Some((Instant::now(), setback.clone()));
        setback
    }

    fn failure(&self, mut error: &(dyn Error + 'static)) -> Status {
        while let Some(source) = error.source() {
            error = source;
        }
        match error.downcast_ref() {
            Some(Setback::Distrust(cause)) => self.distrust(cause),
            _ => Status::unavailable(error.to_string()),
        }
    }

    /// It is UNAVAILABLE, like any node that is out of reach: a client's own token is not at fault.
    fn distrust(&self, cause: &str) -> Status {
        let message = format!("no trusted connection to {}: {cause}", self.address);
        if self.warnings.allows() {
            tracing::warn!("{message}");
        }
        let mut status = Status::unavailable(message);
        status.metadata_mut().insert(DISTRUST, 1.into());
        status
    }
}

/// Whether a call failed because one end of its link does not take the other for a member.
pub fn is_distrust(status: &Status) -> bool {
    status.metadata().contains_key(DISTRUST)
}

fn channel(endpoint: &Endpoint, target: &Arc<Target>) -> Channel {
    let target = target.clone();
    endpoint.connect_with_connector_lazy(service_fn(move |_| {
        let target = target.clone();
        async move { target.connect().await.map(TokioIo::new) }
    }))
}

pub(crate) fn dial(endpoint: Endpoint, address: &str, tls: Option<TlsConnector>) -> Link {
    let target = Arc::new(Target::new(address, tls));
    let line = Arc::new((Mutex::new(channel(&endpoint, &target)), endpoint, target));
    Link::new(service_fn(move |request: http::Request<Body>| {
        let line = line.clone();
        async move {
            let (current, endpoint, target) = &*line;
            let used = current.lock().clone();
            let response = used.oneshot(request).await.map_err(|error| target.failure(&error))?;
            let Some(status) = Status::from_header_map(response.headers()) else {
                return Ok(response);
            };
            if status.code() == Code::Unauthenticated {
                return Err(target.distrust(status.message()));
            }
            // The connection is sound, so it would never be made again by itself.
            if trailers::is_misdirected(response.headers()) {
                *current.lock() = channel(endpoint, target);
            }
            Ok(response)
        }
    }))
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use futures::StreamExt;
    use tonic::transport::server::TcpIncoming;

    use super::*;
    use crate::link;

    #[tokio::test]
    async fn a_link_that_reached_the_wrong_node_connects_again() {
        let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let link = link::remote(&incoming.local_addr().unwrap().to_string()).unwrap();
        let connections = Arc::new(AtomicUsize::new(0));
        let counted = connections.clone();
        let incoming = incoming.inspect(move |_| _ = counted.fetch_add(1, Ordering::SeqCst));
        let stranger = service_fn(async |_: http::Request<Body>| {
            Ok::<_, Infallible>(trailers::misdirected("wrong node".into()).into_http::<Body>())
        });
        tokio::spawn(link::server().serve_with_incoming(stranger, incoming));

        for expected in [1, 2] {
            assert_eq!(link::hello(link.clone()).await.unwrap_err().message(), "wrong node");
            assert_eq!(connections.load(Ordering::SeqCst), expected);
        }
    }

    #[tokio::test]
    async fn calls_just_after_a_timeout_fail_without_connecting() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (target, silence) = (Target::new(&address, None), Setback::Silence(address));
        *target.setback.lock() =
            Some((Instant::now() + Duration::from_secs(3600), silence.clone()));
        assert!(target.connect().await.is_err());
        *target.setback.lock() = Some((Instant::now() - REST, silence));
        assert!(target.connect().await.is_ok());
    }
}
