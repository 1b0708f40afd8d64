//! What needs `--insecure`.

use std::net::TcpListener;

use super::*;

#[tokio::test]
async fn an_unguarded_port_is_refused_before_anything_is_opened() {
    let sandbox = Sandbox::new().await;
    cli(&sandbox, "certs certs").await.succeeded();
    // The port is taken, so a command that gets past the rule fails without being exposed.
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let near = taken.local_addr().unwrap();
    let far = format!("0.0.0.0:{}", near.port());
    let (token, member) = (format!("--admin-token {TOKEN}"), member_flags("certs"));
    let (grpc, http) = ("--grpc 127.0.0.1:0", "--http 127.0.0.1:0");
    let serve = format!("serve --data data {grpc} {http}");
    let node = format!("node --data data --advertise {near}");

    let mut cases = vec![
        (format!("serve --data data --grpc {far} {http} {SERVER}"), "--grpc", &token),
        (format!("serve --data data {grpc} --http {far}"), "--http", &token),
        (format!("cluster up --data data --grpc {far} {http}"), "--grpc", &token),
        (format!("router --nodes {near} {grpc} --http {far} {member}"), "--http", &token),
        (format!("{node} --listen 127.0.0.1:0 --http {far} {member}"), "--http", &token),
        (format!("{node} --listen {far}"), "--listen", &member),
        (format!("{serve} --listen {far} --advertise {near} {token}"), "--listen", &member),
        (format!("{node} --listen {near} {token}"), "a node's port", &member),
        (format!("router --nodes {near} --grpc {near} {http} {token}"), "a node's port", &member),
    ];
    for flag in ["--zmq", "--zmq-pull", "--zmq-router", "--zmq-pub"] {
        cases.push((format!("{serve} {flag} {far}"), flag, &token));
    }
    for (command, cause, guard) in cases {
        let remedy = guard.split(' ').next().unwrap();
        cli(&sandbox, &command).await.failed_saying(&[cause, remedy, "--insecure"]);
        assert!(!sandbox.path("data").exists(), "{command}");
        for allowed in ["--insecure", guard] {
            cli(&sandbox, &format!("{command} {allowed}")).await.failed_saying(&["cannot listen"]);
            _ = fs::remove_dir_all(sandbox.path("data"));
        }
    }
}

#[tokio::test]
async fn protection_that_covers_less_than_it_seems_to_is_warned_of() {
    let sandbox = Sandbox::new().await;
    cli(&sandbox, "certs certs").await.succeeded();
    // As above, each command ends at the taken port.
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let near = taken.local_addr().unwrap();
    let (token, member) = (format!("--admin-token {TOKEN}"), member_flags("certs"));
    let router =
        format!("router --nodes {near} --grpc {near} --http 127.0.0.1:0 {SERVER} {member}");
    let warnings = ["a member's certificate and no tokens", "ZeroMQ never uses TLS"];
    for (flags, expected) in [
        (String::new(), [true, false]),
        (format!("{token} --zmq-pull 0.0.0.0:{}", near.port()), [false, true]),
        (format!("{token} --zmq-pull {near}"), [false, false]),
    ] {
        let told =
            cli(&sandbox, &format!("{router} {flags}")).await.failed_saying(&["cannot listen"]);
        assert_eq!(warnings.map(|warning| told.contains(warning)), expected, "{told}");
    }
}
