//! Calls to the raw key space through the generated client, which mends and hides nothing.

use tercet_model::{Cid, TxId};
use tercet_proto::v1::keys_client::KeysClient;
use tercet_proto::v1::read_options::Snapshot;
use tercet_proto::v1::{
    ContainsRequest, KeyChanges, KeyMetadata, KeyValues, LookupRequest, RangeRequest, ReadOptions,
    TransactRequest,
};

use crate::harness::*;

/// A key and one of its values.
pub type Pair = (Cid, Cid);

/// What a key holds, with its values in the order that they came.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Content {
    pub values: Vec<Cid>,
    pub metadata: Option<Vec<u8>>,
}

pub fn cid(name: impl ToString) -> Cid {
    Cid::of(name.to_string().as_bytes())
}

pub fn key_values(pairs: &[Pair]) -> Vec<KeyValues> {
    let run = |run: &[Pair]| KeyValues {
        key: run[0].0.0.into(),
        values: run.iter().map(|(_, value)| value.0.into()).collect(),
    };
    pairs.chunk_by(|a, b| a.0 == b.0).map(run).collect()
}

pub fn inserting(pairs: &[Pair]) -> KeyChanges {
    KeyChanges { inserts: key_values(pairs), ..Default::default() }
}

pub fn describing(key: Cid, blob: Option<&[u8]>) -> KeyChanges {
    let metadata = vec![KeyMetadata { key: key.0.into(), metadata: blob.map(Vec::from) }];
    KeyChanges { metadata, ..Default::default() }
}

pub fn changing(keys: KeyChanges) -> TransactRequest {
    TransactRequest { keys: Some(keys), ..Default::default() }
}

pub async fn change(router: &Router, keys: KeyChanges) -> TxId {
    TxId(router.rpc().transact(changing(keys)).await.unwrap().into_inner().tx)
}

/// A strict read, unless a transaction is named.
pub fn as_of(tx: Option<TxId>) -> Option<ReadOptions> {
    tx.map(|tx| ReadOptions { snapshot: Some(Snapshot::AsOfTx(tx.0)) })
}

pub fn lookup_request(key: Cid, tx: Option<TxId>) -> LookupRequest {
    LookupRequest { key: key.0.into(), read: as_of(tx), ..Default::default() }
}

fn cids(values: &[Vec<u8>]) -> impl Iterator<Item = Cid> {
    values.iter().map(|value| Cid(value[..].try_into().unwrap()))
}

pub async fn lookup(router: &Router, request: LookupRequest) -> Content {
    let parts = drain(KeysClient::new(router.channel()).lookup(request).await).await.unwrap();
    assert!(parts[1..].iter().all(|part| part.metadata.is_none()));
    let values = parts.iter().flat_map(|part| cids(&part.values)).collect();
    Content { values, metadata: parts[0].metadata.clone() }
}

pub async fn count(router: &Router, request: LookupRequest) -> usize {
    let request = LookupRequest { count: true, ..request };
    let parts = drain(KeysClient::new(router.channel()).lookup(request).await).await.unwrap();
    assert!(parts.iter().all(|part| part.values.is_empty()));
    parts.last().unwrap().count as usize
}

pub async fn contains(router: &Router, (key, value): Pair, tx: Option<TxId>) -> bool {
    let request = ContainsRequest { key: key.0.into(), value: value.0.into(), read: as_of(tx) };
    KeysClient::new(router.channel()).contains(request).await.unwrap().into_inner().present
}

/// The keys in the order that they came, each with its entries joined.
pub async fn range(router: &Router, request: RangeRequest) -> Vec<(Cid, Content)> {
    let parts = drain(KeysClient::new(router.channel()).range(request).await).await.unwrap();
    let entries: Vec<_> = parts.into_iter().flat_map(|part| part.entries).collect();
    let runs = entries.chunk_by(|a, b| a.key == b.key).map(|run| {
        let mut blobs = run.iter().filter_map(|entry| entry.metadata.clone());
        let values = run.iter().flat_map(|entry| cids(&entry.values)).collect();
        let content = Content { values, metadata: blobs.next() };
        assert_eq!(blobs.next(), None, "a key's metadata came twice");
        (Cid(run[0].key[..].try_into().unwrap()), content)
    });
    runs.collect()
}
