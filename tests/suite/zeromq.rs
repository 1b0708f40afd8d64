//! CIDStore clients, written with pyzmq, can use a router's ZeroMQ sockets.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;

use crate::harness::*;

const SOCKETS: [&str; 4] = [
    "--zmq=127.0.0.1:0",
    "--zmq-pull=tcp://127.0.0.1:0",
    "--zmq-router=tcp://127.0.0.1:*",
    "--zmq-pub=127.0.0.1:0",
];

/// The addresses that a log gives, in the order of [`SOCKETS`].
fn addresses(log: &str) -> [String; 4] {
    ["request/reply", "PULL", "ROUTER", "PUB"].map(|name| {
        let (_, rest) = log.split_once(&format!("ZeroMQ {name} is on ")).expect(log);
        rest.split_whitespace().next().unwrap().to_owned()
    })
}

fn script(router: &Router, name: &str) -> Command {
    let mut command = router.sandbox.command(python());
    command.arg("-B").arg(repository().join("tests/python").join(name));
    command.env("TERCET_ENDPOINT", router.endpoint());
    command
}

#[tokio::test]
async fn pyzmq_clients_use_every_socket_and_a_clean_stop_applies_what_was_pushed() {
    let mut store = Router::serve(&SOCKETS).await;
    let log = store.service.log();
    assert!(log.contains(&format!("the console is on http://{}/", store.http)), "{log}");
    let addresses = addresses(&log);
    let mut second = store.command(&["router", "--nodes=127.0.0.1:1", "--grpc=127.0.0.1:0"]);
    second.args(["--http=127.0.0.1:0", "--zmq-pub", &addresses[3]]);
    run(&mut second).await.failed_saying(&["cannot listen", "--zmq-pub"]);

    run(script(&store, "zeromq_protocol.py").arg(tercet()).args(addresses)).await.succeeded();
    store.service.terminate().await;
    store.restart().await;
    assert_eq!(find(&store.client(), "? pushed ?").await.len(), 300);
}

#[tokio::test]
async fn pull_pushes_back_and_pub_resumes_through_an_outage() {
    let options = ["--nodes=1", "--shards=2", "--query-timeout=90", "--query-memory-mb=64"];
    let mut cluster = Cluster::up(&[options, SOCKETS].concat()).await;
    let passed_on = ["--query-timeout", "--query-memory-mb"];
    let passed_on = passed_on.map(|flag| cluster.router.service.option(flag));
    assert_eq!(passed_on, [Some("90"), Some("64")]);

    let mut client = script(&cluster.router, "zeromq_outage.py");
    client.args(addresses(&cluster.supervisor.log())).stdin(Stdio::piped());
    let mut client = client.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut wishes = BufReader::new(client.stdout.take().unwrap()).lines();
    while let Some(wish) = soon("the client speaks", wishes.next_line()).await.unwrap() {
        match wish.as_str() {
            "kill" => cluster.kill(&[1]).await,
            "restart" => cluster.restart(&[1]).await,
            other => panic!("the client said {other:?}"),
        }
        client.stdin.as_mut().unwrap().write_all(b"done\n").await.unwrap();
    }
    Output::from(client.wait_with_output().await.unwrap()).succeeded();
}
