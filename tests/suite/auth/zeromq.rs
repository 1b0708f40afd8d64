//! ZeroMQ clients give a token as their PLAIN password, and a web page cannot pass for one.

use std::fs;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

#[tokio::test]
async fn each_socket_needs_its_role() {
    let sandbox = Sandbox::new().await;
    let flags = ["--zmq", "--zmq-pull", "--zmq-router", "--zmq-pub"];
    let addresses = flags.map(|_| format!("tcp://{}", sandbox.address()));
    let mut command = [&[tercet(), "serve", "--data=data", "--shards=1"], &TOKENS[..]].concat();
    command.extend(flags.iter().zip(&addresses).flat_map(|(flag, at)| [*flag, at.as_str()]));
    let mut store = Router::start(&sandbox, "serve", &command).await;

    let mut script = script(&store, "zeromq_plain.py");
    run(script.args([READ, WRITE, WRONG]).args(&addresses)).await.succeeded();
    store.service.terminate().await;
    let log = store.service.log();
    assert!(log.contains("refused a ZeroMQ client") && !log.contains("0123456789abcdef"), "{log}");
}

/// The ports on which one of the test's own processes listens.
fn ports_of(pid: u32) -> Vec<u16> {
    const LISTENING: &str = "0A";
    let files = fs::read_dir(format!("/proc/{pid}/fd")).unwrap();
    let files: Vec<_> = files.filter_map(|file| fs::read_link(file.ok()?.path()).ok()).collect();
    let table = fs::read_to_string(format!("/proc/{pid}/net/tcp")).unwrap();
    let rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
    rows.filter(|row| row[3] == LISTENING && files.contains(&format!("socket:[{}]", row[9]).into()))
        .map(|row| u16::from_str_radix(row[1].split_once(':').unwrap().1, 16).unwrap())
        .collect()
}

/// In ZMTP 1, `P` is the length of a first frame, so the rest of a post can be a message.
#[tokio::test]
async fn an_http_request_is_no_message_even_on_the_port_behind_the_relay() {
    let store = Router::serve(&["--shards=1", "--zmq-pull=127.0.0.1:0"]).await;
    let insert = b"\x84\xa7command\xa6insert\xa1s\x92\0\x01\xa1p\x92\0\x02\xa1o\x92\0\x03";
    let head = format!("{:a<77}\r\n\r\n", "POST / HTTP/1.1\r\nHost: localhost\r\nX: ");
    let post = [head.as_bytes(), &[insert.len() as u8 + 1, 0], insert].concat();

    let addresses =
        ports_of(store.service.pid()).into_iter().map(|port| format!("127.0.0.1:{port}"));
    let addresses: Vec<_> =
        addresses.filter(|at| ![&store.grpc, &store.http].contains(&at)).collect();
    assert_eq!(addresses.len(), 2, "the relay's and libzmq's");
    for address in addresses {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(&post).await.unwrap();
        // A reset is as good as a close.
        _ = soon("the router hangs up", stream.read_to_end(&mut Vec::new())).await;
    }
    assert_eq!(export(&store.client()).await, []);
}
