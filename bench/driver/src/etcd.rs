//! A client of etcd's key-value service. Its messages have only the fields that are used here.

use anyhow::Result;
use http::uri::PathAndQuery;
use prost::Message;
use tonic::Request;
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};
use tonic_prost::ProstCodec;

/// The default of etcd's `--max-txn-ops`.
pub const MOST_PUTS: usize = 128;

#[derive(Message)]
pub struct Put {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string, tag = "2")]
    pub value: String,
}

#[derive(Message)]
struct Operation {
    #[prost(message, optional, tag = "2")]
    put: Option<Put>,
}

#[derive(Message)]
struct Txn {
    #[prost(message, repeated, tag = "2")]
    success: Vec<Operation>,
}

/// It is linearizable, because it does not ask to be merely serializable.
#[derive(Message)]
struct Range {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(bytes = "vec", tag = "2")]
    range_end: Vec<u8>,
    #[prost(bool, tag = "9")]
    count_only: bool,
}

#[derive(Message)]
struct Found {
    #[prost(message, repeated, tag = "2")]
    entries: Vec<Entry>,
    #[prost(uint64, tag = "4")]
    count: u64,
}

#[derive(Message)]
struct Entry {
    #[prost(string, tag = "5")]
    value: String,
}

/// Clones share their connection.
#[derive(Clone)]
pub struct Etcd(Grpc<Channel>);

impl Etcd {
    pub async fn connect(endpoint: &str) -> Result<Self> {
        // The flow-control windows are those of Tercet's client.
        let endpoint = Endpoint::from_shared(endpoint.to_owned())?
            .initial_stream_window_size(8 << 20)
            .initial_connection_window_size(1 << 30);
        Ok(Self(Grpc::new(endpoint.connect().await?)))
    }

    async fn call<Reply: Message + Default + 'static>(
        &mut self,
        path: &'static str,
        request: impl Message + 'static,
    ) -> Result<Reply> {
        self.0.ready().await?;
        let path = PathAndQuery::from_static(path);
        Ok(self.0.unary(Request::new(request), path, ProstCodec::new()).await?.into_inner())
    }

    pub async fn put(&mut self, put: Put) -> Result<()> {
        self.call("/etcdserverpb.KV/Put", put).await
    }

    pub async fn put_all(&mut self, puts: impl Iterator<Item = Put>) -> Result<()> {
        let success = puts.map(|put| Operation { put: Some(put) }).collect();
        self.call("/etcdserverpb.KV/Txn", Txn { success }).await
    }

    async fn range(&mut self, range: Range) -> Result<Found> {
        self.call("/etcdserverpb.KV/Range", range).await
    }

    pub async fn get(&mut self, key: String) -> Result<Option<String>> {
        let mut found = self.range(Range { key, ..Range::default() }).await?;
        Ok(found.entries.pop().map(|entry| entry.value))
    }

    /// How many keys begin with `prefix`.
    pub async fn count(&mut self, prefix: &str) -> Result<u64> {
        // No text has this byte.
        let range_end = [prefix.as_bytes(), &[0xff]].concat();
        Ok(self.range(Range { key: prefix.into(), range_end, count_only: true }).await?.count)
    }
}
