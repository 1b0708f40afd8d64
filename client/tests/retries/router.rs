//! A router on loopback that fails as a test tells it to, and records what it is sent.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tercet_client::{Batch, Client, Triple};
use tercet_proto::convert::timestamp;
use tercet_proto::v1::tercet_server::{Tercet, TercetServer};
use tercet_proto::v1::{self, watch_request::Start};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

#[derive(Default)]
pub struct State {
    /// The fate of each response in turn. Past its end, all succeed.
    script: VecDeque<Result<(), Status>>,
    /// Request ids in the order of their first arrival, which gives their transaction.
    pub committed: Vec<Vec<u8>>,
    pub transacts: Vec<v1::TransactRequest>,
    pub queries: Vec<v1::QueryRequest>,
    pub timeouts: Vec<Option<String>>,
}

#[derive(Clone)]
pub struct Router {
    state: Arc<Mutex<State>>,
    pub address: SocketAddr,
}

pub fn batch() -> Batch {
    [triple().as_ref()].into_iter().collect()
}

pub fn triple() -> Triple {
    Triple::parse("s", "p", "o").expect("three names")
}

impl Router {
    pub fn start(script: impl IntoIterator<Item = Result<(), Status>>) -> Self {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).expect("a free port");
        let state = State { script: script.into_iter().collect(), ..State::default() };
        let address = incoming.local_addr().expect("a bound socket");
        let router = Self { state: Arc::new(Mutex::new(state)), address };
        let service = TercetServer::new(router.clone());
        tokio::spawn(Server::builder().serve_with_incoming(service, incoming));
        router
    }

    pub fn client(&self) -> Client {
        Client::new(self.address.to_string()).expect("a valid endpoint")
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no test panics with the lock")
    }

    fn fate(&self) -> Result<(), Status> {
        self.state().script.pop_front().unwrap_or(Ok(()))
    }

    fn commit(&self, id: &[u8]) -> u64 {
        let committed = &mut self.state().committed;
        let known = committed.iter().position(|known| known == id);
        1 + known.unwrap_or_else(|| {
            committed.push(id.into());
            committed.len() - 1
        }) as u64
    }

    fn scripted<T: Send + 'static>(&self, responses: Replies<T>) -> Reply<Replies<T>> {
        let router = self.clone();
        let responses = responses.and_then(move |response| {
            let router = router.clone();
            async move { router.fate().map(|()| response) }
        });
        Ok(Response::new(responses.boxed()))
    }
}

#[tonic::async_trait]
impl Tercet for Router {
    type LoadStream = Replies<v1::LoadResponse>;
    type QueryStream = Replies<v1::QueryResponse>;
    type QueryManyStream = Replies<v1::QueryManyResponse>;
    type ExportStream = Replies<v1::ExportResponse>;
    type HistoryStream = Replies<v1::HistoryResponse>;
    type LogStream = Replies<v1::LogResponse>;
    type WatchStream = Replies<v1::WatchResponse>;

    async fn transact(&self, request: Request<v1::TransactRequest>) -> Reply<v1::TransactResponse> {
        let timeout = request.metadata().get("grpc-timeout").and_then(|value| value.to_str().ok());
        self.state().timeouts.push(timeout.map(String::from));
        self.state().transacts.push(request.get_ref().clone());
        self.fate()?;
        let tx = self.commit(&request.get_ref().request_id);
        Ok(Response::new(v1::TransactResponse {
            tx,
            time: Some(timestamp(tx)),
            counters: Vec::new(),
        }))
    }

    /// Commits each batch, even one whose acknowledgement then fails.
    async fn load(&self, request: Request<Streaming<v1::LoadRequest>>) -> Reply<Self::LoadStream> {
        let router = self.clone();
        let commit = move |request: v1::LoadRequest| v1::LoadResponse {
            tx: router.commit(&request.request_id),
            triples: 1,
        };
        self.scripted(request.into_inner().map_ok(commit).boxed())
    }

    /// Two responses of one triple each, at a transaction that rises with every query.
    async fn query(&self, request: Request<v1::QueryRequest>) -> Reply<Self::QueryStream> {
        self.state().queries.push(request.into_inner());
        let tx = self.state().queries.len() as u64;
        let response =
            v1::QueryResponse { tx, triples: Some(batch().into()), ..Default::default() };
        self.scripted(stream::repeat(Ok(response)).take(2).boxed())
    }

    /// One transaction a response, whose cursor is its number.
    async fn watch(&self, request: Request<v1::WatchRequest>) -> Reply<Self::WatchStream> {
        let after = match request.into_inner().start {
            Some(Start::Cursor(cursor)) => cursor[0],
            _ => 0,
        };
        let response = move |tx: u8| {
            let set =
                v1::ChangeSet { tx: tx.into(), time: Some(timestamp(0)), ..Default::default() };
            let transactions = if tx == after { Vec::new() } else { vec![set] };
            Ok(v1::WatchResponse { transactions, cursor: vec![tx], complete_tx: tx.into() })
        };
        self.scripted(stream::iter(after..=9).map(response).boxed())
    }

    async fn history(&self, _: Request<v1::HistoryRequest>) -> Reply<Self::HistoryStream> {
        self.scripted(stream::empty().boxed())
    }

    async fn log(&self, _: Request<v1::LogRequest>) -> Reply<Self::LogStream> {
        self.scripted(stream::empty().boxed())
    }

    async fn export(&self, _: Request<v1::ExportRequest>) -> Reply<Self::ExportStream> {
        Ok(Response::new(stream::iter([Ok(Default::default())]).chain(stream::pending()).boxed()))
    }

    async fn query_many(&self, _: Request<v1::QueryManyRequest>) -> Reply<Self::QueryManyStream> {
        Err(Status::unimplemented("no test needs it"))
    }

    async fn set_retention(
        &self,
        _: Request<v1::SetRetentionRequest>,
    ) -> Reply<v1::SetRetentionResponse> {
        Err(Status::unimplemented("no test needs it"))
    }

    async fn status(&self, _: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        Err(Status::unimplemented("no test needs it"))
    }
}
