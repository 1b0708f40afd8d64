//! What a message asks for. No I/O.

use rmpv::ValueRef;
use tercet_model::{Cid, Pattern};
use tercet_proto::observe::Trace;
use tonic::Status;

use super::message::{Fields, Reader, field, text};
use super::{ZeroMqSocket, cid, compute, doorman};
use crate::intent::{raw_pair, within};
use crate::measure::ZEROMQ_OTHER;

const MAX_MESSAGE_BYTES: usize = 32 << 20;

/// The object that makes an item a raw pair.
pub(super) const NO_OBJECT: Cid = Cid::MIN;

/// Every command either reads or writes, and only this says which.
pub(super) enum Command {
    Read(Read),
    Write(Write),
}

pub(super) enum Read {
    Query(Query),
    Metrics,
}

#[derive(Clone, Copy)]
pub(super) enum Query {
    Values(Cid),
    Triples(Pattern<Cid>),
}

pub(super) struct Write {
    pub edit: Edit,
    /// The reply then gives the number of items.
    pub is_batch: bool,
}

pub(super) enum Edit {
    /// Triples, and raw pairs with [`NO_OBJECT`].
    Insert(Vec<[Cid; 3]>),
    /// Raw keys, each with the value to remove or else to be emptied.
    Delete(Vec<Entry>),
}

type Entry = (Cid, Option<Cid>);

impl Write {
    pub fn items(&self) -> usize {
        match &self.edit {
            Edit::Insert(items) => items.len(),
            Edit::Delete(entries) => entries.len(),
        }
    }

    /// About what it takes in memory.
    pub fn bytes(&self) -> usize {
        self.items() * size_of::<[Cid; 3]>()
    }
}

/// The command in a message's body, if the socket that it came by takes such commands.
pub(super) async fn accept(
    socket: ZeroMqSocket,
    body: Vec<zmq::Message>,
) -> Result<Command, Status> {
    let refused = |status: &Status| ZEROMQ_OTHER.start(Trace::fresh()).end(Some(status));
    check(socket, body).await.inspect_err(refused)
}

async fn check(socket: ZeroMqSocket, body: Vec<zmq::Message>) -> Result<Command, Status> {
    let Ok([mut frame]) = <[zmq::Message; 1]>::try_from(body) else {
        return Err(Status::invalid_argument("a request must be one frame"));
    };
    within("bytes in a request", frame.len(), MAX_MESSAGE_BYTES)?;
    let role = doorman::role_of(&mut frame);
    socket.permit(role, compute(frame.len(), move || decode(&frame)).await?)
}

fn decode(message: &[u8]) -> Result<Command, Status> {
    let mut reader = Reader(message);
    let (mut fields, mut triples, mut entries) = (Vec::new(), None, None);
    for _ in 0..reader.map()? {
        let name = reader.value()?;
        match text(&name).filter(|_| !reader.is_at_nil()) {
            Some("triples") => triples = Some(reader.list("triples", |it| item(fields_of(it)?))?),
            Some("entries") => entries = Some(reader.list("entries", |it| entry(fields_of(it)?))?),
            _ => fields.push((name, reader.value()?)),
        }
    }
    if !reader.0.is_empty() {
        return Err(Status::invalid_argument("a request must be one map, with nothing after it"));
    }

    let one = |edit| Command::Write(Write { edit, is_batch: false });
    let batch = |edit| Command::Write(Write { edit, is_batch: true });
    let query = |query| Command::Read(Read::Query(query));
    let entries = || entries.ok_or_else(|| missing("entries"));
    let name = |name| field(&fields, name).map(|value| text(value).unwrap_or_default());
    Ok(match (name("command"), name("op_code")) {
        (Some("insert"), None) => one(Edit::Insert(vec![item(&fields)?])),
        (Some("batch_insert"), None) => {
            batch(Edit::Insert(triples.ok_or_else(|| missing("triples"))?))
        }
        (Some("query"), None) => query(pattern(&fields)?),
        (None, Some("INSERT")) => one(Edit::Insert(vec![pair(entry(&fields)?)?])),
        (None, Some("DELETE")) => one(Edit::Delete(vec![entry(&fields)?])),
        (None, Some("BATCH_INSERT")) => {
            batch(Edit::Insert(entries()?.into_iter().map(pair).collect::<Result<_, _>>()?))
        }
        (None, Some("BATCH_DELETE")) => batch(Edit::Delete(entries()?)),
        (None, Some("LOOKUP")) => query(Query::Values(required(&fields, "key")?)),
        (None, Some("METRICS")) => Command::Read(Read::Metrics),
        _ => {
            return Err(Status::invalid_argument(
                "a request needs either a \"command\" (insert, batch_insert or query) or an \
                 \"op_code\" (INSERT, DELETE, BATCH_INSERT, BATCH_DELETE, LOOKUP or METRICS)",
            ));
        }
    })
}

fn missing(name: &str) -> Status {
    Status::invalid_argument(format!("\"{name}\" is missing"))
}

fn fields_of<'a, 'b>(item: &'a ValueRef<'b>) -> Result<&'a Fields<'b>, Status> {
    match item {
        ValueRef::Map(fields) => Ok(fields),
        _ => Err(Status::invalid_argument("it must be a map")),
    }
}

fn optional(fields: &Fields<'_>, name: &str) -> Result<Option<Cid>, Status> {
    let wrong = || Status::invalid_argument(format!("\"{name}\" must be a CID: {}", cid::FORMS));
    field(fields, name).map(|value| cid::parse(value).ok_or_else(wrong)).transpose()
}

fn required(fields: &Fields<'_>, name: &str) -> Result<Cid, Status> {
    optional(fields, name)?.ok_or_else(|| missing(name))
}

fn item(fields: &Fields<'_>) -> Result<[Cid; 3], Status> {
    let [s, p, o] = [required(fields, "s")?, required(fields, "p")?, required(fields, "o")?];
    if o == NO_OBJECT {
        raw_pair(s, &p.0)?;
    }
    Ok([s, p, o])
}

fn entry(fields: &Fields<'_>) -> Result<Entry, Status> {
    let (key, value) = (required(fields, "key")?, optional(fields, "value")?);
    value.map(|value| raw_pair(key, &value.0)).transpose()?;
    Ok((key, value))
}

fn pair((key, value): Entry) -> Result<[Cid; 3], Status> {
    Ok([key, value.ok_or_else(|| missing("value"))?, NO_OBJECT])
}

fn pattern(fields: &Fields<'_>) -> Result<Query, Status> {
    let [key, s, p, o] = ["key", "s", "p", "o"].map(|name| optional(fields, name));
    match (key?, s?, p?, o?) {
        (Some(key), None, None, None) | (None, Some(key), None, None) => Ok(Query::Values(key)),
        (None, s, p, o) if p.or(o).is_some() => Ok(Query::Triples(Pattern::new(s, p, o))),
        _ => Err(Status::invalid_argument(
            "a query needs \"key\" alone, or some of \"s\", \"p\" and \"o\"",
        )),
    }
}
