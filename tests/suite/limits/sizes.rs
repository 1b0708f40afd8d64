//! Requests that are too large, however idle the router is.

use axum::body::Body;
use futures::stream;
use prost::encoding::encode_varint;
use tercet_model::MAX_TERM_BYTES;
use tercet_proto::{MAX_REQUEST_BYTES, trailers, v1};
use tonic::{Code, Status};
use tower::ServiceExt;

use super::cap::{peak_mib, under_cap};
use crate::harness::*;

pub const TRANSACT: &str = "/tercet.v1.Tercet/Transact";

/// What comes before a gRPC message of this length.
pub fn prefix(length: usize) -> Vec<u8> {
    [&[0][..], &(length as u32).to_be_bytes()].concat()
}

/// Sends bytes as they are, and returns the status of a call that ends without a message.
pub async fn call_raw(router: &Router, path: &str, body: Body) -> Status {
    let request = http::Request::post(path).header("content-type", "application/grpc");
    let request = request.body(tonic::body::Body::new(body)).unwrap();
    let response = soon("the call ends", router.channel().oneshot(request)).await.unwrap();
    Status::from_header_map(response.headers()).expect("it should have been refused")
}

async fn send_raw(router: &Router, path: &str, message: Vec<u8>) -> Status {
    call_raw(router, path, [prefix(message.len()), message].concat().into()).await
}

/// A field that has a length. Unoptimised, prost would take seconds to write these requests.
fn field(number: u8, content: &[u8]) -> Vec<u8> {
    let mut head = vec![number << 3 | 2];
    encode_varint(content.len() as u64, &mut head);
    [&head, content].concat()
}

/// A `TransactRequest` of 8 MB, whose four million empty triples decode to 384 MB.
fn hollow() -> Vec<u8> {
    field(2, &field(1, &[]).repeat(4_000_000))
}

/// A `TransactRequest` whose triples each have one term in all three places.
fn repeating(term_bytes: usize, triples: usize) -> Vec<u8> {
    let mut length = Vec::new();
    encode_varint(term_bytes as u64, &mut length);
    let packed =
        [field(1, &b"a".repeat(term_bytes)), field(2, &length), field(3, &vec![0; 3 * triples])];
    field(2, &field(2, &packed.concat()))
}

/// Sends a request past each limit on size, and requires a refusal that names the limit. A router
/// that `may_be_busy` may instead have no room to find out.
pub async fn exceed_each_size(router: &Router, may_be_busy: bool) {
    let check = |status: Status, limit: &str| {
        if !(may_be_busy && trailers::retry_after(&status).is_some()) {
            assert_eq!(trailers::retry_after(&status), None);
            let status = assert_fails(Err::<(), _>(status), &[Code::InvalidArgument], limit);
            assert_eq!(outcome(&status), Some("not-committed"));
        }
    };
    // The refusal cannot have waited for the message, which is never sent.
    let unsent = stream::once(async { Ok::<_, Status>(prefix(MAX_REQUEST_BYTES + 1)) });
    let unsent = Body::from_stream(futures::StreamExt::chain(unsent, stream::pending()));
    check(call_raw(router, TRANSACT, unsent).await, "limit of 48 MiB");
    check(send_raw(router, TRANSACT, hollow()).await, "limit of 256 MiB");
    check(send_raw(router, TRANSACT, repeating(MAX_TERM_BYTES + 1, 1)).await, "16 MiB");
    check(send_raw(router, TRANSACT, repeating(1, 1_000_001)).await, "limit is 1000000");

    let nested = format!("ASK {}{}", "{".repeat(200), "}".repeat(200));
    let stated = [("content-type", "application/sparql-query"), ("content-length", "50331649")];
    for (reply, status, limit) in [
        (router.sparql(&nested, "*/*").await, 422, "128"),
        (router.request("PUT /config/batch_size", &[], " ".repeat(70_000)).await, 413, "64 KiB"),
        (
            router.request("POST /sparql", &stated, " ".repeat(MAX_REQUEST_BYTES + 1)).await,
            413,
            "48 MiB",
        ),
    ] {
        if !(may_be_busy && reply.status == 503) {
            assert_eq!(reply.header("retry-after"), "");
            assert!(reply.with_status(status).contains(limit));
        }
    }
}

#[tokio::test]
async fn a_request_past_a_size_is_refused_by_name_before_it_takes_much_memory() {
    let store = Router::serve(&[]).await;
    under_cap(&[&store.service], peak_mib(&store.service) + 200, async {
        exceed_each_size(&store, false).await;
        let huge = v1::LoadRequest { note: "n".repeat(MAX_REQUEST_BYTES), ..Default::default() };
        let load =
            store.rpc().load(stream::iter([load_request("", &[triple("a b c")]), huge])).await;
        assert_fails(drain(load).await, &[Code::InvalidArgument], "limit of 48 MiB");
    })
    .await;

    for (bytes, cause) in [
        (vec![0, 0], "middle of a message"),
        ([prefix(9), vec![0x32]].concat(), "middle of a message"),
        ([prefix(2), vec![0x12, 9]].concat(), "not a protobuf"),
        ([prefix(0), prefix(0)].concat(), "one message"),
        (vec![1, 0, 0, 0, 0], "uncompressed"),
    ] {
        let status = call_raw(&store, TRANSACT, bytes.into()).await;
        assert!(status.message().contains(cause), "{status:?}");
    }
    assert_eq!(export(&store.client()).await, [triple("a b c")]);
}
