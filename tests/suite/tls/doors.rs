//! TLS between clients and a router.

use tercet_client::{ErrorKind, Outcome, Transaction};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::*;

#[tokio::test]
async fn front_doors_serve_tls_alone_and_clients_say_what_is_wrong() {
    let sandbox = Sandbox::new().await;
    for folder in ["certs", "other"] {
        cli(&sandbox, &format!("certs {folder}")).await.succeeded();
    }
    let (grpc, http) = (sandbox.address(), sandbox.address());
    let serve = format!("serve --data data --grpc {grpc} --http {http} --admin-token {TOKEN}");
    let mut store = Service::start(&sandbox, "serve", &words(&format!("{serve} {SERVER}")));
    logs(&store, &format!("gRPC is on https://{grpc}")).await;

    // These stay open throughout: some silent, and some in the middle of a handshake.
    let mut stalled = Vec::new();
    for (address, start) in [(&grpc, ""), (&http, ""), (&grpc, "\x16\x03"), (&http, "\x16\x03")] {
        stalled.push(TcpStream::connect(address).await.unwrap());
        stalled.last_mut().unwrap().write_all(start.as_bytes()).await.unwrap();
    }
    let triples = bulky("p", 0..40, 50_000);
    add(&admin(&sandbox, &grpc), &triples).await;
    assert_same(&export(&admin(&sandbox, &grpc)).await, &triples, "over TLS");
    assert_eq!(curl(&sandbox, &format!("https://{http}/health")).await, "ok 200");

    let health = format!("health --endpoint {grpc} --ca certs/ca.pem");
    let is_ready = async || Some(cli(&sandbox, &health).await).filter(|out| out.status.success());
    eventually("it is ready, to one with no token", async || is_ready().await.ok_or(()))
        .await
        .succeeded();
    for variable in ["TERCET_CA", "SSL_CERT_FILE"] {
        let mut count = sandbox.command(tercet());
        count.args(["query", "-p", "p", "--count", "--endpoint", &format!("https://{grpc}")]);
        count.env(variable, "certs/ca.pem").env("TERCET_TOKEN", TOKEN);
        assert_eq!(run(&mut count).await.succeeded(), "40\n");
    }

    let refusal = curl(&sandbox, &format!("http://{http}/health")).await;
    assert!(refusal.contains("https://") && refusal.ends_with(" 400"), "{refusal}");
    for (flags, causes) in [
        (format!("http://{grpc}"), ["speaks TLS", "https://"]),
        (format!("https://{grpc}"), ["--ca", "authorit"]),
        (format!("https://{grpc} --ca other/ca.pem"), ["--ca", "not trusted"]),
        (format!("https://{http} --ca certs/ca.pem"), [http.as_str(), "not a gRPC port"]),
        (format!("https://{grpc} --ca certs/ca.key"), ["--ca certs/ca.key", "not a certificate"]),
    ] {
        cli(&sandbox, &format!("add a b c --endpoint {flags}")).await.failed_saying(&causes);
    }
    let wary =
        Client::builder().endpoint(&grpc).ca(read(&sandbox, "other/ca.pem")).build().unwrap();
    let error = wary.transact(Transaction::new().assert_all(&triples[..1])).await.unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::Untrusted, Outcome::NotCommitted));
    store.terminate().await;

    let add = format!("add a b c --endpoint https://{grpc} --ca certs/ca.pem");
    for (flags, cause) in [
        (SERVER.replace("server", "member"), "not valid for name"),
        (SERVER.replace("server", "ca"), "an authority's own"),
        (String::new(), "does not speak TLS"),
    ] {
        let mut store = Service::start(&sandbox, cause, &words(&format!("{serve} {flags}")));
        logs(&store, "gRPC is on").await;
        cli(&sandbox, &add).await.failed_saying(&[cause]);
        store.terminate().await;
    }
}
