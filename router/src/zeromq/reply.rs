//! Replies and events, as MessagePack.

use rmpv::ValueRef;
use rmpv::encode::write_value_ref;
use tercet_model::{Cid, Operation};
use tercet_proto::trailers::{self, Outcome};
use tonic::{Code, Status};

use super::cid::spell;
use super::request::{Edit, Write};

type Field<'a> = (&'a str, ValueRef<'a>);

fn append(bytes: &mut Vec<u8>, value: &ValueRef<'_>) {
    write_value_ref(bytes, value).expect("a Vec takes every write");
}

fn map<'a>(fields: impl IntoIterator<Item = Field<'a>>) -> ValueRef<'a> {
    ValueRef::Map(fields.into_iter().map(|(name, value)| (name.into(), value)).collect())
}

fn encode<'a>(fields: impl IntoIterator<Item = Field<'a>>) -> Vec<u8> {
    let mut bytes = Vec::new();
    append(&mut bytes, &map(fields));
    bytes
}

/// A reply with these fields, after the version.
pub(super) fn reply<'a>(fields: impl IntoIterator<Item = Field<'a>>) -> Vec<u8> {
    encode([("version", ValueRef::from("1.0"))].into_iter().chain(fields))
}

/// Whether the request is at fault, so that sending it again cannot help. It wrote nothing.
pub(super) fn is_refusal(status: &Status) -> bool {
    matches!(
        status.code(),
        Code::InvalidArgument | Code::FailedPrecondition | Code::PermissionDenied
    )
}

pub(super) fn error(status: &Status) -> Vec<u8> {
    let code: u16 = match status.code() {
        Code::PermissionDenied => 403,
        _ if is_refusal(status) => 400,
        _ => 500,
    };
    let fields = [("error_code", code.into()), ("error_msg", status.message().into())];
    reply(fields.into_iter().chain(retry_hint(status)))
}

fn retry_hint<'a>(status: &Status) -> Option<Field<'a>> {
    trailers::retry_after(status).map(|pause| ("retry_after_ms", (pause.as_millis() as u64).into()))
}

/// The error of a write, which says whether it may have happened.
pub(super) fn write_error(status: &Status) -> Vec<u8> {
    if is_refusal(status) {
        return error(status);
    }
    let (outcome, meaning) = match Outcome::of(status) {
        Outcome::NotCommitted => ("not-committed", "nothing was written"),
        Outcome::Unknown => ("unknown", "the write may or may not have happened"),
    };
    // The commit path's advice is about request ids, which these clients do not have.
    let cause = status.message().rsplit("same request id: ").next().unwrap_or_default();
    let message = format!("{meaning}: {cause}");
    let fields = [
        ("error_code", 500u16.into()),
        ("error_msg", message.as_str().into()),
        ("outcome", outcome.into()),
    ];
    reply(fields.into_iter().chain(retry_hint(status)))
}

pub(super) fn written(write: &Write) -> Vec<u8> {
    let name = if matches!(write.edit, Edit::Insert(_)) { "inserted" } else { "deleted" };
    let count = write.is_batch.then(|| (name, ValueRef::from(write.items())));
    reply([("status", ValueRef::from("ok"))].into_iter().chain(count))
}

/// A query's results, encoded as they come.
#[derive(Default)]
pub(super) struct Results {
    bytes: Vec<u8>,
    pub count: u32,
}

impl Results {
    pub fn push_value(&mut self, value: Cid) {
        self.push(&spell(value).as_str().into());
    }

    pub fn push_triple(&mut self, triple: [Cid; 3]) {
        let terms = triple.map(spell);
        let terms = terms.iter().map(|term| ValueRef::from(term.as_str()));
        self.push(&map(["s", "p", "o"].into_iter().zip(terms)));
    }

    fn push(&mut self, result: &ValueRef<'_>) {
        append(&mut self.bytes, result);
        self.count += 1;
    }

    pub fn into_reply(self) -> Vec<u8> {
        const LONG_LIST: u8 = 0xDD;
        // The list takes the place of the nil, which is the last byte.
        let start = reply([("results", ValueRef::Nil)]);
        [&start[..start.len() - 1], &[LONG_LIST], &self.count.to_be_bytes(), &self.bytes].concat()
    }
}

pub(super) fn heartbeat() -> Vec<u8> {
    encode([("type", "heartbeat".into())])
}

/// The event for a change to a triple or a raw pair.
pub(super) fn change<const N: usize>(operation: Operation, cids: [Cid; N]) -> Vec<u8> {
    let name = if operation == Operation::Assert { "insert" } else { "delete" };
    let cids = cids.map(spell);
    let args = cids.iter().map(|cid| ValueRef::from(cid.as_str())).collect();
    encode([("type", name.into()), ("args", ValueRef::Array(args))])
}

/// The event for changes that left the history before they could be published.
pub(super) fn gap() -> Vec<u8> {
    encode([("type", "gap".into()), ("args", ValueRef::Array(Vec::new()))])
}
