//! Mutual TLS, on a protected `cluster up`.

use std::sync::Arc;
use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::Value;
use tercet_client::Transaction;
use tercet_proto::internal::HelloRequest;
use tercet_proto::internal::greeter_client::GreeterClient;
use tercet_proto::tls::MEMBER_NAME;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Status};

use super::*;

/// Where `cluster up` keeps the certificates that it makes.
const OWN: &str = "data/certs";
const SNAPSHOT: &str = "sent a snapshot";
const DISTRUST: &str = "no trusted connection";

/// Says hello to a node, trusting the authority in `certs`.
async fn hello(sandbox: &Sandbox, address: &str, own: Option<Identity>) -> Result<(), Status> {
    let ca = Certificate::from_pem(read(sandbox, "certs/ca.pem"));
    let tls = ClientTlsConfig::new().domain_name(MEMBER_NAME).ca_certificate(ca);
    let tls = own.into_iter().fold(tls, ClientTlsConfig::identity);
    let endpoint = Endpoint::from_shared(format!("https://{address}")).unwrap();
    let mut node = GreeterClient::new(endpoint.tls_config(tls).unwrap().connect_lazy());
    node.hello(HelloRequest {}).await.map(drop)
}

#[tokio::test]
async fn a_nodes_port_answers_only_a_members_certificate() {
    let sandbox = Sandbox::new().await;
    for folder in ["certs", "foreign"] {
        cli(&sandbox, &format!("certs {folder}")).await.succeeded();
    }
    // A second trusted authority, like a company's, whose certificates are good for any purpose.
    let mut company = CertificateParams::default();
    company.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    company.distinguished_name.push(DnType::CommonName, "Company");
    let company = CertifiedIssuer::self_signed(company, KeyPair::generate().unwrap()).unwrap();
    fs::write(sandbox.path("both.pem"), read(&sandbox, "certs/ca.pem") + &company.pem()).unwrap();
    let issued = |name: &str, last_year: i32| {
        let (mut params, key) =
            (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        Some(Identity::from_pem(
            params.signed_by(&key, &company).unwrap().pem(),
            key.serialize_pem(),
        ))
    };
    let saved = |stem: &str| {
        let [pem, key] = ["pem", "key"].map(|ending| read(&sandbox, &format!("{stem}.{ending}")));
        Some(Identity::from_pem(pem, key))
    };
    let (address, flags) = (sandbox.address(), member_flags("certs"));
    let node = format!("node --data data --shards 1 --listen {address} {flags}");
    let _node = Service::start(&sandbox, "node", &words(&node.replace("certs/ca.pem", "both.pem")));

    let health = format!("health --node {address}");
    eventually("the node is well", async || {
        let output = cli(&sandbox, &format!("{health} {flags}")).await;
        output.status.success().then_some(()).ok_or(output)
    })
    .await;
    hello(&sandbox, &address, saved("certs/member")).await.unwrap();
    hello(&sandbox, &address, issued(MEMBER_NAME, 4000)).await.unwrap();

    for stranger in
        [None, saved("foreign/member"), saved("certs/server"), issued(MEMBER_NAME, 2001)]
    {
        hello(&sandbox, &address, stranger).await.unwrap_err();
    }
    for name in ["laptop.example", "*.invalid"] {
        let refusal = hello(&sandbox, &address, issued(name, 4000)).await.unwrap_err();
        assert_eq!(refusal.code(), Code::Unauthenticated, "{name}");
    }
    cli(&sandbox, &health).await.failed_saying(&["--member-cert"]);
    let as_client = format!("status --endpoint http://{address} --token {TOKEN}");
    cli(&sandbox, &as_client).await.failed_saying(&["clients use a router"]);
}

/// The nodes that `cluster up` has started, and the HTTP address of the first.
fn adopt_nodes(sandbox: &Arc<Sandbox>) -> ([Service; 3], String) {
    let listing: Vec<Value> = serde_json::from_str(&read(sandbox, "data/cluster.json")).unwrap();
    let adopt = |at: usize| {
        let command = serde_json::from_value(listing[at]["command"].clone()).unwrap();
        let pid = listing[at]["pid"].as_u64().unwrap() as u32;
        Service::adopt(sandbox, &format!("node-{}", at + 1), command, pid)
    };
    ([0, 1, 2].map(adopt), listing[0]["http"].as_str().unwrap().into())
}

/// A member's command, with other flags in place of its certificates.
fn recertified(member: &Service, flags: &str) -> Vec<String> {
    let mut command = member.command.clone();
    while let Some(at) = command.iter().position(|word| word.starts_with("--member-")) {
        command.drain(at..at + 2);
    }
    command.into_iter().chain(flags.split_whitespace().map(String::from)).collect()
}

#[tokio::test]
async fn a_member_with_a_foreign_certificate_or_none_cannot_join_or_vote() {
    let sandbox = Sandbox::new().await;
    for folder in ["certs", "foreign"] {
        cli(&sandbox, &format!("certs {folder}")).await.succeeded();
    }
    let (grpc, http) = (sandbox.address(), sandbox.address());
    let up = format!(
        "cluster up --data data --nodes 3 --shards 1 --grpc {grpc} --http {http} {SERVER} \
         --admin-token {TOKEN} {}",
        TINY_MEMORY.join(" ")
    );
    let cluster = Service::start(&sandbox, "cluster", &words(&up));
    logs(&cluster, &format!("ready on https://{grpc}")).await;
    let ([first, mut second, mut third], node_http) = adopt_nodes(&sandbox);
    assert!(curl(&sandbox, &format!("https://{node_http}/metrics")).await.ends_with(" 401"));
    let (client, seed) = (admin(&sandbox, &grpc), first.option("--listen").unwrap());

    // The foreigner trusts the cluster, so that it is the cluster that has to refuse.
    let both = read(&sandbox, "foreign/ca.pem") + &read(&sandbox, &format!("{OWN}/ca.pem"));
    fs::write(sandbox.path("foreign/ca.pem"), both).unwrap();
    let strangers = [("foreign", member_flags("foreign")), ("bare", "--insecure".into())];
    for (name, flags) in &strangers {
        let join = format!("node --data {name}-data --listen 127.0.0.1:0 --join {seed} {flags}");
        cli(&sandbox, &join).await.failed_saying(&["cannot join", DISTRUST]);
        let router = format!("router --nodes {seed} --grpc 127.0.0.1:0 --http 127.0.0.1:0 {flags}");
        let router = Service::start(&sandbox, &format!("{name}-router"), &words(&router));
        logs(&router, DISTRUST).await;
        assert!(!router.log().contains("has found its cluster"));
    }
    assert_eq!(client.status().await.unwrap().nodes.len(), 3);

    // More than the log keeps, so that the third will need a snapshot.
    third.kill().await;
    let triples = bulky("p", 0..400, 16_000);
    for batch in triples.chunks(20) {
        add(&client.with_timeout(Duration::from_secs(50)), batch).await;
    }

    // With the second gone, a quorum needs the third, whose folder is a voter's.
    second.kill().await;
    let write = || Transaction::new().assert_all(&triples[..1]);
    for (name, flags) in &strangers {
        let mut stranger = Service::start(&sandbox, name, &recertified(&third, flags));
        logs(&stranger, DISTRUST).await;
        client.with_timeout(Duration::from_secs(4)).transact(write()).await.unwrap_err();
        stranger.assert_running();
        stranger.kill().await;
    }

    assert!(!cluster.log().contains(SNAPSHOT), "{}", cluster.log());

    // A renewed certificate from the same authority is a member's at once.
    fs::remove_file(sandbox.path(OWN).join("member.pem")).unwrap();
    cli(&sandbox, &format!("certs {OWN}")).await.succeeded();
    third.restart();
    client.with_timeout(Duration::from_secs(50)).transact(write()).await.unwrap();
    logs(&cluster, SNAPSHOT).await;
    assert_same(&export(&client).await, &triples, "once the third is back");
}
