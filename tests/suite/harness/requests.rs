//! Messages for the generated client, for tests of what the Rust client would mend or hide.

use std::fmt::Debug;
use std::time::Duration;

use tercet_client::{Batch, TermRef, Triple};
use tercet_proto::v1;
use tonic::{Code, Request, Response, Status, Streaming};

use super::{pattern, soon};

/// The codes of a call that waited in vain for a shard or the catalog.
pub const NO_ANSWER: &[Code] = &[Code::Unavailable, Code::DeadlineExceeded];

pub fn packed(triples: &[Triple]) -> Option<v1::Triples> {
    Some(triples.iter().map(Triple::as_ref).collect::<Batch>().into())
}

pub fn unpacked(triples: Option<v1::Triples>) -> Vec<Triple> {
    let batch = Batch::try_from(triples.unwrap_or_default()).unwrap();
    batch.iter().map(|triple| triple.map(TermRef::to_term)).collect()
}

pub fn write_request(id: &str, asserts: &[Triple]) -> v1::TransactRequest {
    v1::TransactRequest { request_id: id.into(), asserts: packed(asserts), ..Default::default() }
}

pub fn load_request(id: &str, triples: &[Triple]) -> v1::LoadRequest {
    v1::LoadRequest { request_id: id.into(), triples: packed(triples), ..Default::default() }
}

pub fn query_request(text: &str) -> v1::QueryRequest {
    v1::QueryRequest { pattern: Some((&pattern(text)).into()), ..Default::default() }
}

/// Reads a call's responses to the end. An error counts the same wherever in the stream it comes.
pub async fn drain<M>(call: Result<Response<Streaming<M>>, Status>) -> Result<Vec<M>, Status> {
    let (mut stream, mut responses) = (call?.into_inner(), Vec::new());
    while let Some(response) = soon("the stream goes on", stream.message()).await? {
        responses.push(response);
    }
    Ok(responses)
}

/// The trailer that says what became of a failed write.
pub fn outcome(status: &Status) -> Option<&str> {
    status.metadata().get("tercet-outcome").map(|value| value.to_str().unwrap())
}

pub fn with_deadline<M>(message: M, seconds: u64) -> Request<M> {
    let mut request = Request::new(message);
    request.set_timeout(Duration::from_secs(seconds));
    request
}

/// Requires a call to fail with one of `codes` and a message that has `phrase` in it.
#[track_caller]
pub fn assert_fails<T: Debug>(result: Result<T, Status>, codes: &[Code], phrase: &str) -> Status {
    let status = result.expect_err(&format!("it should have failed with {codes:?}, {phrase:?}"));
    let as_expected = codes.contains(&status.code()) && status.message().contains(phrase);
    assert!(as_expected, "expected {codes:?} and {phrase:?}, not {status:?}");
    status
}
