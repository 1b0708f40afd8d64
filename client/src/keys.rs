//! Reading the raw key space, in which a 256-bit key has a set of 256-bit values.

use tercet_model::{Cid, TxId};
use tercet_proto::v1;

use crate::client::Rpc;
use crate::responses::{Responses, wrote_nothing};
use crate::retry::Tries;
use crate::wire::decode_cid;
use crate::{Client, Count, Found, Items, Result, Snapshot};

/// A read of one key. Finish it with [`all`](Self::all), [`count`](Self::count),
/// [`contains`](Self::contains), [`metadata`](Self::metadata) or [`stream`](Self::stream).
#[derive(Debug, Clone)]
#[must_use]
pub struct Lookup {
    client: Client,
    key: Cid,
    request: v1::LookupRequest,
}

/// A read of keys in ascending order. Finish it with [`all`](Self::all) or
/// [`stream`](Self::stream).
#[derive(Debug, Clone)]
#[must_use]
pub struct KeyRange {
    client: Client,
    request: v1::RangeRequest,
}

/// What one key holds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyContent {
    /// The transaction whose state was read.
    pub tx: TxId,
    /// Its values, in ascending order.
    pub values: Vec<Cid>,
    /// Its metadata.
    pub metadata: Option<Vec<u8>>,
}

/// A key with its content. In a stream, a key with many values takes several entries in a row.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyEntry {
    /// The key.
    pub key: Cid,
    /// Its values, in ascending order.
    pub values: Vec<Cid>,
    /// Its metadata, in exactly one of its entries if it has any.
    pub metadata: Option<Vec<u8>>,
}

/// Whether a key has a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Presence {
    /// The transaction whose state was read.
    pub tx: TxId,
    /// Whether it has.
    pub present: bool,
}

impl KeyEntry {
    fn decode(key: Cid, values: &[Vec<u8>], metadata: Option<Vec<u8>>) -> Result<Self> {
        let values = values.iter().map(|value| decode_cid(value)).collect::<Result<_>>()?;
        Ok(Self { key, values, metadata })
    }
}

/// Gives each key one entry.
fn join(mut entries: Vec<KeyEntry>) -> Vec<KeyEntry> {
    entries.dedup_by(|later, first| {
        let same = later.key == first.key;
        if same {
            first.values.append(&mut later.values);
            first.metadata = first.metadata.take().or(later.metadata.take());
        }
        same
    });
    entries
}

impl Client {
    /// Reads a raw key. Writes are part of a [`Transaction`](crate::Transaction).
    pub fn lookup(&self, key: Cid) -> Lookup {
        let request = v1::LookupRequest { key: key.0.into(), ..Default::default() };
        Lookup { client: self.clone(), key, request }
    }

    /// Reads raw keys in ascending order: all of them, unless it is given bounds.
    pub fn key_range(&self) -> KeyRange {
        KeyRange { client: self.clone(), request: Default::default() }
    }
}

impl Lookup {
    /// Chooses the state to read.
    pub fn at(mut self, snapshot: Snapshot) -> Self {
        self.request.read = snapshot.encode();
        self
    }

    /// Returns or counts at most this many values.
    pub fn limit(mut self, limit: u64) -> Self {
        self.request.limit = Some(limit);
        self
    }

    /// Returns or counts only the values greater than this one.
    pub fn after(mut self, value: Cid) -> Self {
        self.request.after = value.0.into();
        self
    }

    /// Collects the values and the metadata.
    pub async fn all(self) -> Result<KeyContent> {
        let Found { tx, items } = self.stream().await?.all().await?;
        let entry = join(items).pop().map(|entry| (entry.values, entry.metadata));
        let (values, metadata) = entry.unwrap_or_default();
        Ok(KeyContent { tx, values, metadata })
    }

    /// Counts the values without fetching them.
    pub async fn count(mut self) -> Result<Count> {
        self.request.count = true;
        let last = self.open().await?.last().await?;
        Ok(Count::whole(last.tx, last.count))
    }

    /// Tests for one value, which asks one shard even if the key is spread.
    pub async fn contains(self, value: Cid) -> Result<Presence> {
        let v1::LookupRequest { key, read, .. } = self.request;
        let request = v1::ContainsRequest { key, value: value.0.into(), read };
        let response = Tries::of_call(&self.client)
            .run(&request, |rpc, request| async move { rpc.keys().contains(request).await })
            .await
            .map_err(wrote_nothing)?
            .into_inner();
        Ok(Presence { tx: TxId(response.tx), present: response.present })
    }

    /// Fetches the metadata alone.
    pub async fn metadata(self) -> Result<Option<Vec<u8>>> {
        Ok(self.limit(0).all().await?.metadata)
    }

    /// Streams the values, with any metadata in the first entry.
    pub async fn stream(self) -> Result<Items<KeyEntry>> {
        let (responses, key) = (self.open().await?, self.key);
        Ok(Items::new(responses.first()?.tx, responses, move |response| {
            if response.values.is_empty() && response.metadata.is_none() {
                return Ok(Vec::new());
            }
            Ok(vec![KeyEntry::decode(key, &response.values, response.metadata)?])
        }))
    }

    async fn open(&self) -> Result<Responses<v1::LookupResponse>> {
        let send = |rpc: Rpc, request| async move { rpc.keys().lookup(request).await };
        Responses::open(Tries::of_call(&self.client), &self.request, send).await
    }
}

impl KeyRange {
    /// Sets the first key to include.
    pub fn first(mut self, key: Cid) -> Self {
        self.request.first = key.0.into();
        self
    }

    /// Sets the last key to include.
    pub fn last(mut self, key: Cid) -> Self {
        self.request.last = key.0.into();
        self
    }

    /// Chooses the state to read.
    pub fn at(mut self, snapshot: Snapshot) -> Self {
        self.request.read = snapshot.encode();
        self
    }

    /// Returns at most this many keys.
    pub fn limit(mut self, limit: u64) -> Self {
        self.request.limit = Some(limit);
        self
    }

    /// Collects the keys, with one entry for each.
    pub async fn all(self) -> Result<Found<KeyEntry>> {
        let Found { tx, items } = self.stream().await?.all().await?;
        Ok(Found { tx, items: join(items) })
    }

    /// Streams the keys.
    pub async fn stream(self) -> Result<Items<KeyEntry>> {
        let send = |rpc: Rpc, request| async move { rpc.keys().range(request).await };
        let responses = Responses::open(Tries::of_call(&self.client), &self.request, send).await?;
        let decode = |v1::KeyEntry { key, values, metadata }| {
            KeyEntry::decode(decode_cid(&key)?, &values, metadata)
        };
        Ok(Items::new(responses.first()?.tx, responses, move |response| {
            response.entries.into_iter().map(decode).collect()
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(key: u8, values: &[u8], metadata: Option<&[u8]>) -> KeyEntry {
        let values = values.iter().map(|&value| Cid([value; 32])).collect();
        KeyEntry { key: Cid([key; 32]), values, metadata: metadata.map(Vec::from) }
    }

    #[test]
    fn the_parts_of_a_key_are_joined_wherever_its_metadata_is() {
        let parts = vec![
            entry(1, &[2], None),
            entry(1, &[3], Some(b"")),
            entry(1, &[4], None),
            entry(2, &[1], None),
        ];
        assert_eq!(join(parts), [entry(1, &[2, 3, 4], Some(b"")), entry(2, &[1], None)]);
    }
}
