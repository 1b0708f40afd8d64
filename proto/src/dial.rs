//! A connection to one address that never keeps its callers waiting, and looks the name up again
//! when it has reached the wrong node.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tonic::Status;
use tonic::body::Body;
use tonic::transport::{Channel, Endpoint};
use tower::{ServiceExt, service_fn};

use crate::link::Link;
use crate::trailers;

/// For the name's look-up and the connection together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// A channel connects anew for each call in its queue. Failing at once for this long after a
/// timeout empties the queue, where each call would otherwise add a timeout of its own.
const REST: Duration = Duration::from_millis(250);

async fn connect(address: &str, timed_out: &Mutex<Option<Instant>>) -> io::Result<TcpStream> {
    let late = || io::Error::new(io::ErrorKind::TimedOut, format!("{address} does not answer"));
    if timed_out.lock().is_some_and(|at| at.elapsed() < REST) {
        return Err(late());
    }
    let Ok(stream) = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await else {
        *timed_out.lock() = Some(Instant::now());
        return Err(late());
    };
    stream.and_then(|stream| stream.set_nodelay(true).map(|()| stream))
}

fn channel(endpoint: &Endpoint, address: &Arc<str>) -> Channel {
    let (address, timed_out) = (address.clone(), Arc::new(Mutex::new(None)));
    endpoint.connect_with_connector_lazy(service_fn(move |_| {
        let (address, timed_out) = (address.clone(), timed_out.clone());
        async move { connect(&address, &timed_out).await.map(TokioIo::new) }
    }))
}

pub(crate) fn dial(endpoint: Endpoint, address: &str) -> Link {
    let address = Arc::from(address);
    let line = Arc::new((Mutex::new(channel(&endpoint, &address)), endpoint, address));
    Link::new(service_fn(move |request: http::Request<Body>| {
        let line = line.clone();
        async move {
            let (current, endpoint, address) = &*line;
            let used = current.lock().clone();
            let response = used
                .oneshot(request)
                .await
                .map_err(|error| Status::unavailable(root_cause(&error)))?;
            // The connection is sound, so it would never be made again by itself.
            if trailers::is_misdirected(response.headers()) {
                *current.lock() = channel(endpoint, address);
            }
            Ok(response)
        }
    }))
}

fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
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
        let rests_for_long = Mutex::new(Some(Instant::now() + Duration::from_secs(3600)));
        assert!(connect(&address, &rests_for_long).await.is_err());
        assert!(connect(&address, &Mutex::new(Some(Instant::now() - REST))).await.is_ok());
    }
}
