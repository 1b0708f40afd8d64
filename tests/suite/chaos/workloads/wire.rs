//! Turns the calls of a history into requests, and answers back into facts.

use tercet_client::{
    ChangeSet, Cid, Client, ErrorKind, Operation, Order, Pattern, Snapshot, Term, Transaction,
    Triple, TxId, ValueRange,
};

use super::history::{Change, Fact, Failure, Id, Key, Read, When, Workload, Write};

/// A transaction, and what was read at it.
pub type Answer = Result<(u64, Vec<Fact>), Failure>;

/// The first bytes of raw keys and of their values, which must differ.
const RAW_KEY: u8 = 0xc4;
const RAW_VALUE: u8 = 0xc5;

pub fn predicate(workload: Workload) -> Term {
    format!("{workload:?}").parse().unwrap()
}

pub fn subject(key: Key) -> Term {
    format!("key{key}").parse().unwrap()
}

pub fn pattern(workload: Workload, read: Read) -> Pattern {
    Pattern::new(read.key.map(subject), Some(predicate(workload)), read.value.map(Term::from))
}

fn raw(tag: u8, number: impl Into<i64>) -> Cid {
    let mut bytes = [tag; 32];
    bytes[24..].copy_from_slice(&number.into().to_be_bytes());
    Cid(bytes)
}

fn foreign(what: impl std::fmt::Debug) -> Failure {
    let message = format!("the answer has {what:?}, which no client would write");
    Failure { kind: ErrorKind::Internal, may_have_happened: false, message }
}

fn raw_fact(key: Cid, value: Cid) -> Result<Fact, Failure> {
    let number = |cid: Cid| i64::from_be_bytes(cid.0[24..].try_into().unwrap());
    let fact = (number(key) as Key, number(value));
    let exact = (raw(RAW_KEY, fact.0), raw(RAW_VALUE, fact.1)) == (key, value);
    if exact { Ok(fact) } else { Err(foreign((key, value))) }
}

fn fact(subject: &Term, object: &Term) -> Result<Fact, Failure> {
    let key = subject.as_str().strip_prefix("key").and_then(|digits| digits.parse().ok());
    let value = object.as_ref().literal_value().and_then(|digits| digits.parse().ok());
    key.zip(value).ok_or_else(|| foreign((subject, object)))
}

/// The facts come sorted, with any repeats left in.
pub async fn read(client: &Client, workload: Workload, read: Read) -> Answer {
    let snapshot = match read.when {
        When::Strict => Snapshot::Strict,
        When::Stale => Snapshot::Stale,
        When::AsOf(tx) => Snapshot::AsOf(TxId(tx)),
    };
    let (tx, facts): (_, Vec<_>) = if workload == Workload::RawSets {
        read_raw(client, read, snapshot).await?
    } else if read.by_index {
        let search = client.search(&predicate(workload)).range(ValueRange::all(), Order::Ascending);
        let found = search.at(snapshot).all().await?;
        (found.tx, found.items.iter().map(|hit| fact(&hit.subject, &hit.value)).collect())
    } else {
        let found = client.query(&pattern(workload, read)).at(snapshot).all().await?;
        (found.tx, found.triples.iter().map(|hit| fact(&hit.subject, &hit.object)).collect())
    };
    let mut facts = facts.into_iter().collect::<Result<Vec<_>, _>>()?;
    facts.sort_unstable();
    Ok((tx.0, facts))
}

async fn read_raw(
    client: &Client,
    read: Read,
    snapshot: Snapshot,
) -> Result<(TxId, Vec<Result<Fact, Failure>>), Failure> {
    let facts = |key, values: Vec<Cid>| values.into_iter().map(move |value| raw_fact(key, value));
    let Some(key) = read.key.map(|key| raw(RAW_KEY, key)) else {
        let range = client.key_range().first(raw(RAW_KEY, 0)).last(raw(RAW_KEY, Key::MAX));
        let found = range.at(snapshot).all().await?;
        let all = found.items.into_iter().flat_map(|entry| facts(entry.key, entry.values));
        return Ok((found.tx, all.collect()));
    };
    let lookup = client.lookup(key).at(snapshot);
    let (tx, values) = match read.value.map(|value| raw(RAW_VALUE, value)) {
        Some(value) => {
            let presence = lookup.contains(value).await?;
            (presence.tx, Vec::from_iter(presence.present.then_some(value)))
        }
        None => lookup.all().await.map(|content| (content.tx, content.values))?,
    };
    Ok((tx, facts(key, values).collect()))
}

/// The write's id is its request id and its note.
pub async fn write(client: &Client, workload: Workload, id: Id, write: &Write) -> Answer {
    let predicate = predicate(workload);
    let triple = |key, value| Triple::new(subject(key), predicate.clone(), Term::from(value));
    let mut request = Transaction::new().request_id(format!("chaos {id}")).note(id.to_string());
    for &(key, value) in &write.add {
        request = match workload {
            Workload::RawSets => request.insert_values(raw(RAW_KEY, key), [raw(RAW_VALUE, value)]),
            Workload::Counters => request.increment(&subject(key), &predicate, value),
            _ => request.assert(&triple(key, value)),
        };
        if let Some(tx) = write.guard {
            request = request.guard(TxId(tx), [&pattern(workload, Read::of(key))]);
        }
    }
    for &(key, value) in &write.remove {
        request = match workload {
            Workload::RawSets => request.delete_values(raw(RAW_KEY, key), [raw(RAW_VALUE, value)]),
            _ => request.retract(&triple(key, value)),
        };
    }
    let commit = client.transact(request).await?;
    Ok((commit.tx.0, write.add.iter().map(|&(key, _)| key).zip(commit.counters).collect()))
}

pub fn changes(sets: &[ChangeSet]) -> Result<Vec<Change>, Failure> {
    let each = sets.iter().flat_map(|set| set.changes.iter().map(move |change| (set, change)));
    each.map(|(set, change)| {
        Ok(Change {
            tx: set.tx.0,
            write: set.note.parse().map_err(|_| foreign(set))?,
            added: change.operation == Operation::Assert,
            fact: fact(&change.triple.subject, &change.triple.object)?,
        })
    })
    .collect()
}
