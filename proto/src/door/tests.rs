use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic::service::Routes;

use super::*;
use crate::link;

const HOUR: Duration = Duration::from_secs(3600);

async fn door(max_connections: usize, timeout: Duration) -> (Door, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (Door { timeout, ..Door::new(listener, None).max_connections(max_connections) }, address)
}

async fn http(max_connections: usize, timeout: Duration) -> SocketAddr {
    let (door, address) = door(max_connections, timeout).await;
    let pages = axum::Router::new().route("/", axum::routing::get("ok"));
    tokio::spawn(door.serve_http(pages, std::future::pending()));
    address
}

async fn send(address: SocketAddr, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

/// All that the server sends before it closes the connection.
async fn until_closed(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    let read = tokio::time::timeout(Duration::from_secs(60), stream.read_to_end(&mut bytes));
    _ = read.await.expect("the server closes the connection");
    String::from_utf8_lossy(&bytes).into()
}

async fn get(address: SocketAddr) -> String {
    until_closed(send(address, "GET / HTTP/1.0\r\n\r\n").await).await
}

#[tokio::test]
async fn connections_that_stall_are_closed() {
    let short = Duration::from_millis(50);
    let (door, grpc) = door(8, short).await;
    tokio::spawn(link::server().serve_with_incoming(Routes::default(), door.incoming()));
    let http = http(8, short).await;
    for (address, start) in
        [(grpc, ""), (grpc, "PRI * HT"), (http, ""), (http, "GET / HTTP/1.1\r\n")]
    {
        assert!(!until_closed(send(address, start).await).await.ends_with("ok"));
    }
}

#[tokio::test]
async fn silent_connections_make_way_for_one_that_speaks() {
    let address = http(2, HOUR).await;
    let (oldest, _newer) = (send(address, "").await, send(address, "").await);
    assert!(get(address).await.ends_with("ok"));
    assert_eq!(until_closed(oldest).await, "");
}

#[tokio::test]
async fn a_full_port_says_so_and_serves_again_once_there_is_room() {
    let address = http(1, HOUR).await;
    let mut held = send(address, "GET / HTTP/1.1\r\nhost: a\r\n\r\n").await;
    held.read_u8().await.unwrap();
    let refusal = get(address).await;
    for part in [" 503 ", "retry-after: 1", "limit of 1 connections"] {
        assert!(refusal.contains(part), "{refusal}");
    }
    held.shutdown().await.unwrap();
    until_closed(held).await;
    assert!(get(address).await.ends_with("ok"));
}
