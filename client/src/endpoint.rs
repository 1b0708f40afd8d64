//! A router's URL, and the settings of a connection to it.

use std::error::Error as _;
use std::time::Duration;

use tercet_proto::tls::Certificates;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};

use crate::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A frozen or cut-off router closes nothing, so only unanswered pings show that it is gone.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(6);
const STREAM_WINDOW: u32 = 8 << 20;
/// Far above a stream's window, so that an unread stream does not hold up the calls beside it.
const CONNECTION_WINDOW: u32 = 1 << 30;
const FRAME_BYTES: u32 = 256 << 10;

/// The whole URL, and its endpoint. `ca` replaces the system's authorities.
pub(crate) fn parse(given: &str, ca: Option<&[u8]>) -> Result<(String, Endpoint)> {
    let scheme = if ca.is_some() { "https" } else { "http" };
    let url = if given.contains("://") { given.to_owned() } else { format!("{scheme}://{given}") };
    // Later errors quote the URL, so nothing may ride along in it.
    let endpoint = Endpoint::from_shared(url.clone()).ok().filter(|_| !url.contains(['?', '#']));
    let endpoint = endpoint.filter(is_usable).ok_or_else(|| {
        // It is not quoted, as it may hold a password, or the part of one before a comma.
        Error::invalid(
            "the address given is not an endpoint: write it as http://HOST:PORT or \
             https://HOST:PORT, with no user, password, path or query",
        )
    })?;
    let endpoint = endpoint
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES);
    let is_tls = endpoint.uri().scheme_str() == Some("https");
    Ok((url, if is_tls { with_tls(endpoint, ca)? } else { endpoint }))
}

fn is_usable(endpoint: &Endpoint) -> bool {
    let uri = endpoint.uri();
    let (Some(host), Some(authority)) = (uri.host(), uri.authority()) else { return false };
    // A port that is not a number would otherwise silently become 80.
    let plain = match uri.port() {
        Some(port) => authority == format!("{host}:{}", port.as_str()).as_str(),
        None => authority == host,
    };
    let is_http = matches!(uri.scheme_str(), Some("http" | "https"));
    is_http && !host.is_empty() && plain && uri.path() == "/"
}

fn with_tls(endpoint: Endpoint, ca: Option<&[u8]>) -> Result<Endpoint> {
    // A certificate has an IPv6 address without its brackets.
    let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
    let tls = ClientTlsConfig::new().domain_name(&host).timeout(HANDSHAKE_TIMEOUT);
    let tls = match ca {
        None => tls.with_native_roots(),
        Some(pem) => {
            Certificates::from_pem(pem)
                .map_err(|error| Error::invalid(format!("cannot use the CA: {error}")))?;
            tls.ca_certificate(Certificate::from_pem(pem))
        }
    };
    endpoint.tls_config(tls).map_err(|error| {
        let cause = error.source().map_or_else(|| error.to_string(), ToString::to_string);
        let hint = if ca.is_none() { "\nName the server's authority with --ca." } else { "" };
        Error::invalid(format!("cannot use TLS with {host}: {cause}{hint}"))
    })
}

/// What to tell the user, if it was TLS that failed a connection to `url`.
pub(crate) fn tls_failure(url: &str, cause: &(dyn std::error::Error + 'static)) -> Option<String> {
    let cause = tercet_proto::tls::failure(cause.downcast_ref()?)?;
    Some(format!(
        "no trusted connection to {url}: {cause}\nName the server's authority with --ca, and use a \
         host name that its certificate has. A server without TLS needs http://."
    ))
}
