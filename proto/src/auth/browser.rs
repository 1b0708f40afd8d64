//! Tells the requests that a foreign web page can make a browser send.

use std::net::{Ipv4Addr, Ipv6Addr};

use http::header::{HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderValue, Method};

/// A value that is not text counts as present, and equal to nothing.
fn text(value: Option<&HeaderValue>) -> Option<&str> {
    value.map(|value| value.to_str().unwrap_or("?"))
}

/// The name and port by which the client called the server.
fn authority(head: &Parts) -> Option<&str> {
    head.uri.authority().map(Authority::as_str).or(text(head.headers.get(HOST)))
}

/// A page can set neither header. The first is preferred, since a proxy may have changed `Host`.
pub(super) fn is_from_another_origin(head: &Parts) -> bool {
    match (text(head.headers.get("sec-fetch-site")), text(head.headers.get(ORIGIN))) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => !origin
            .split_once("://")
            .zip(authority(head))
            .is_some_and(|((_, theirs), ours)| theirs.eq_ignore_ascii_case(ours)),
        (None, None) => false,
    }
}

/// Whether a link to the console is being opened in a tab, which the linking page cannot look into.
pub(super) fn opens_the_console(head: &Parts) -> bool {
    head.method == Method::GET
        && head.uri.path() == "/"
        && text(head.headers.get("sec-fetch-dest")) == Some("document")
}

/// Whoever owns a name can point it at this server, and their pages are then of the same origin.
/// Nobody owns an address or `localhost`, and a browser always sends a name.
pub(super) fn has_trusted_host(head: &Parts, allowed: &[String]) -> bool {
    authority(head).is_none_or(|authority| is_trusted(authority, allowed))
}

fn is_trusted(authority: &str, allowed: &[String]) -> bool {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => authority,
    };
    if let Some(address) = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        return address.parse::<Ipv6Addr>().is_ok();
    }
    let is = |name: &str| host.strip_suffix('.').unwrap_or(host).eq_ignore_ascii_case(name);
    host.parse::<Ipv4Addr>().is_ok() || is("localhost") || allowed.iter().any(|name| is(name))
}
