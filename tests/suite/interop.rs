//! Standard tools and other languages can use the store and read its files.

use std::path::{Path, PathBuf};
use std::{fs, io};

use tercet_client::Triple;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::harness::*;

const SERVICE: &str = "tercet.v1.Tercet";

#[tokio::test]
async fn health_and_readiness_follow_the_shards_leaders() {
    let mut cluster = Cluster::up(&["--nodes", "2", "--shards", "2", "--replicas", "1"]).await;
    let health = HealthClient::new(cluster.router.channel());
    let becomes = async |expected: ServingStatus| {
        eventually(&format!("gRPC health is {expected:?}"), async || {
            let answer = health.clone().check(HealthCheckRequest { service: SERVICE.into() }).await;
            let status = answer.unwrap().get_ref().status();
            if status == expected { Ok(()) } else { Err(status) }
        })
        .await;
    };
    assert_eq!(cluster.router.get("/health").await.unwrap(), (200, "ok".into()));
    assert_eq!(cluster.router.get("/ready").await.unwrap(), (200, "ready".into()));
    assert_eq!(cluster.router.get("/nothing").await.unwrap().0, 404);
    becomes(ServingStatus::Serving).await;
    let overall = health.clone().check(HealthCheckRequest::default()).await.unwrap();
    assert_eq!(overall.get_ref().status(), ServingStatus::Serving);

    cluster.kill(&[2]).await;
    becomes(ServingStatus::NotServing).await;
    assert_eq!(cluster.router.get("/ready").await.unwrap().0, 503);
    assert_eq!(cluster.router.get("/health").await.unwrap(), (200, "ok".into()));

    cluster.restart(&[2]).await;
    becomes(ServingStatus::Serving).await;
    cluster.router.ready().await;
}

#[tokio::test]
async fn reflection_describes_the_public_api_and_hides_the_internal_one() {
    let store = Router::serve(&[]).await;
    let ask = async |question| {
        let request = ServerReflectionRequest { message_request: Some(question), host: "".into() };
        let mut reflection = ServerReflectionClient::new(store.channel());
        let call = reflection.server_reflection_info(futures::stream::iter([request])).await;
        drain(call).await.unwrap().remove(0).message_response.unwrap()
    };

    let MessageResponse::ListServicesResponse(list) =
        ask(MessageRequest::ListServices("".into())).await
    else {
        panic!("the services were not listed");
    };
    let names: Vec<_> = list.service.iter().map(|service| service.name.as_str()).collect();
    assert!(names.contains(&SERVICE) && names.contains(&"grpc.health.v1.Health"), "{names:?}");
    assert!(!names.iter().any(|name| name.contains("internal")), "{names:?}");

    // A tool such as grpcurl needs the imported files too.
    for (symbol, mentioned) in [(SERVICE, "QueryMany"), ("google.protobuf.Timestamp", "nanos")] {
        let answer = ask(MessageRequest::FileContainingSymbol(symbol.into())).await;
        let MessageResponse::FileDescriptorResponse(files) = answer else { panic!("{answer:?}") };
        assert!(String::from_utf8_lossy(&files.file_descriptor_proto[0]).contains(mentioned));
    }
}

#[tokio::test]
async fn a_python_client_generated_from_the_proto_file_writes_and_queries() {
    let store = Router::serve(&[]).await;
    let proto = repository().join("proto");
    let mut protoc = store.sandbox.command(python());
    protoc.args(["-m", "grpc_tools.protoc", "--python_out=.", "--grpc_python_out=.", "-I"]);
    run(protoc.arg(&proto).arg(proto.join("tercet/v1/tercet.proto"))).await.succeeded();

    let mut client = store.sandbox.command(python());
    client.arg(repository().join("tests/python/grpc_client.py")).arg(&store.grpc);
    run(client.env("PYTHONPATH", store.sandbox.path(""))).await.succeeded();

    let written = ["alice knows carol", "dave knows alice", "alice age 42"].map(triple);
    assert_same(&export(&store.client()).await, &written, "what Python wrote");
}

#[tokio::test]
async fn h5dump_and_h5py_read_every_segment_of_a_running_node() {
    let store = Router::serve(&[TINY_MEMORY, &["--shards", "2"]].concat()).await;
    let client = store.client();
    let data = store.sandbox.path("data");
    let members: Vec<Triple> = (0..20_000).map(|n| triple(&format!("hub member m{n}"))).collect();
    add(&client, &[members, numbered("p", 0..5_000)].concat()).await;
    assert_eq!(client.query(&pattern("hub member ?")).count().await.unwrap().count, 20_000);

    // Once the hub has been applied, more writes bring checkpoints that have it.
    let mut fillers = 0;
    let (links, list) = eventually("a segment has a value list", async || {
        fillers += 1;
        add(&client, &bulky("filler", fillers * 2_000..(fillers + 1) * 2_000, 256)).await;
        let links = link_segments(&store.sandbox, &data).map_err(|error| error.to_string())?;
        for link in &links {
            let mut example = store.sandbox.command(python());
            example.arg(repository().join("btree/examples/read_value_list.py")).arg(link);
            let output = run(&mut example).await;
            if !output.stderr.contains("has no value list") {
                return Ok((links, output.succeeded()));
            }
        }
        Err("none has".to_owned())
    })
    .await;
    let words = |value: &str| value.split(' ').map(|word| word.parse().unwrap()).collect();
    let values = list.lines().filter_map(|line| line.strip_prefix("value "));
    let values: Vec<Vec<u64>> = values.map(words).collect();
    assert!(values.len() > 100 && values.is_sorted_by(|a, b| a < b), "{list:.1000}");

    let mut reader = store.sandbox.command(python());
    reader.arg(repository().join("tests/python/read_segments.py")).args(&links);
    assert_eq!(run(&mut reader).await.succeeded().lines().count(), links.len());
    let mut dumps = String::new();
    for link in &links {
        // Debian's LZF plugin is not linked to the library that it needs.
        let mut h5dump = store.sandbox.command("h5dump");
        let dump = run(h5dump.env("LD_PRELOAD", "liblzf.so.1").arg("--properties").arg(link)).await;
        assert_eq!(dump.stderr, "");
        let dump = dump.succeeded();
        assert!(dump.contains("ATTRIBUTE \"format_version\""));
        dumps.extend(dump.lines().filter(|line| line.contains("FILTER_ID")));
    }
    assert!(dumps.contains("FILTER_ID 32000"), "no dataset was compressed with LZF");
}

/// Links to every segment of the catalog and both shards. A link is the very file that the node
/// has open, with any lock on it, and the cleaner cannot take it away.
fn link_segments(sandbox: &Sandbox, data: &Path) -> io::Result<Vec<PathBuf>> {
    let folder = tempfile::tempdir_in(sandbox.path(""))?.keep();
    let mut links = Vec::new();
    for group in ["catalog", "shard-0", "shard-1"] {
        let found = segments(&data.join(group));
        if found.is_empty() {
            return Err(io::Error::other(format!("{group} has no segment")));
        }
        for (index, segment) in found.iter().enumerate() {
            let link = folder.join(format!("{group}-{index}.h5"));
            fs::hard_link(segment, &link)?;
            links.push(link);
        }
    }
    Ok(links)
}
