//! The public gRPC services. Each handler reads the deadline, finds the cluster and calls one function.

use std::sync::Arc;

use futures::{FutureExt, StreamExt, future, stream};
use tercet_proto::auth::Role;
use tercet_proto::internal::amendment::Change;
use tercet_proto::stream::{Responses, respond};
use tercet_proto::trailers;
use tercet_proto::v1::tercet_server::Tercet;
use tercet_proto::v1::{
    ContainsRequest, ContainsResponse, DefineRequest, DefineResponse, ListRequest, ListResponse,
    LookupRequest, LookupResponse, PipelineRequest, PipelineResponse, RangeRequest, RangeResponse,
    ReshapeRequest, ReshapeResponse, SearchRequest, SearchResponse, VerifyRequest, VerifyResponse,
    cluster_server, keys_server::Keys, pipeline_server::Pipeline, predicates_server::Predicates,
};
use tercet_proto::v1::{
    ExportRequest, ExportResponse, HistoryRequest, HistoryResponse, LoadRequest, LoadResponse,
    LogRequest, LogResponse, QueryManyRequest, QueryManyResponse, QueryRequest, QueryResponse,
    SetRetentionRequest, SetRetentionResponse, StatusRequest, StatusResponse, TransactRequest,
    TransactResponse, WatchRequest, WatchResponse,
};
use tokio::sync::SetOnce;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use crate::cluster::Cluster;
use crate::commit::{Admission, not_committed};
use crate::deadline::Deadline;
use crate::intent::Origin;
use crate::limits::{Limiter, Messages, long_lived, room_for_patterns};
use crate::summary::Summary;
use crate::{history, keys, load, pipeline, predicates, query, retention, search, sparql, verify};

type Reply<T> = Result<Response<T>, Status>;

/// How often a read starts again because data has moved, before its caller is told.
const MAX_RESTARTS: usize = 3;

#[derive(Clone)]
pub(crate) struct Api {
    pub cluster: Arc<SetOnce<Arc<Cluster>>>,
    pub limiter: Arc<Limiter>,
    pub admission: Admission,
    pub sparql: Arc<sparql::Engine>,
    pub shutdown: CancellationToken,
}

pub(crate) fn shutting_down() -> Status {
    Status::unavailable("the router is shutting down")
}

impl Api {
    pub async fn cluster(&self, deadline: Deadline) -> Result<Arc<Cluster>, Status> {
        if let Some(cluster) = self.cluster.get() {
            return Ok(cluster.clone());
        }
        let found = tokio::time::timeout_at(deadline.patience(), self.cluster.wait()).await;
        let cause = "the router has not found its cluster: are the nodes running?";
        found.cloned().map_err(|_| not_committed(Status::unavailable(cause)))
    }

    pub async fn open<T>(
        &self,
        request: Request<T>,
    ) -> Result<(Arc<Cluster>, T, Deadline), Status> {
        let deadline = Deadline::of(request.metadata());
        Ok((self.cluster(deadline).await?, request.into_inner(), deadline))
    }

    pub fn write(
        &self,
        request: TransactRequest,
        deadline: Deadline,
    ) -> impl Future<Output = Result<TransactResponse, Status>> {
        self.write_from(Origin::Client, request, deadline)
    }

    pub async fn write_from(
        &self,
        origin: Origin,
        request: TransactRequest,
        deadline: Deadline,
    ) -> Result<TransactResponse, Status> {
        request.describe();
        let cluster = self.cluster(deadline).await?;
        let admitted = self.admission.admit(origin, request, deadline).await?;
        admitted.stage(cluster, deadline).await?.commit().await
    }

    async fn read<R: Clone + Summary, T: Send + 'static, F>(
        &self,
        request: Request<R>,
        run: impl Fn(Arc<Cluster>, R, Deadline) -> F,
    ) -> Reply<Responses<T>>
    where
        F: Future<Output = Result<Responses<T>, Status>>,
    {
        let deadline = Deadline::of(request.metadata());
        self.read_from(request.into_inner(), deadline, run).await.map(Response::new)
    }

    /// Runs a read. If data moves before it has sent anything, it starts again under the new layout.
    pub async fn read_from<R: Clone + Summary, T: Send + 'static, F>(
        &self,
        request: R,
        deadline: Deadline,
        run: impl Fn(Arc<Cluster>, R, Deadline) -> F,
    ) -> Result<Responses<T>, Status>
    where
        F: Future<Output = Result<Responses<T>, Status>>,
    {
        request.describe();
        let cluster = self.cluster(deadline).await?;
        let mut restarts = 0;
        loop {
            let begin = async {
                let mut rest = run(cluster.clone(), request.clone(), deadline).await?;
                Ok(stream::iter(rest.next().await.transpose()?.map(Ok)).chain(rest).boxed())
            };
            match begin.await {
                Err(status) if trailers::is_moved(&status) && restarts < MAX_RESTARTS => {
                    restarts += 1
                }
                outcome => return outcome,
            }
            cluster.head(deadline).await?;
        }
    }

    /// Ends a stream with an error when the router stops, so that its reader can go on elsewhere.
    pub fn until_shutdown<T: prost::Message + 'static>(
        &self,
        responses: Responses<T>,
    ) -> Reply<Responses<T>> {
        let stopping = self.shutdown.clone().cancelled_owned();
        let stopping = stopping.map(|()| Some(Err(shutting_down())));
        let responses = responses.map(Some).chain(stream::once(future::ready(None)));
        let merged = stream::select(responses, stopping.into_stream());
        Ok(long_lived(merged.scan((), |(), next| future::ready(next)).boxed()))
    }
}

#[tonic::async_trait]
impl Tercet for Api {
    type LoadStream = Responses<LoadResponse>;
    type QueryStream = Responses<QueryResponse>;
    type QueryManyStream = Responses<QueryManyResponse>;
    type ExportStream = Responses<ExportResponse>;
    type HistoryStream = Responses<HistoryResponse>;
    type LogStream = Responses<LogResponse>;
    type WatchStream = Responses<WatchResponse>;

    async fn transact(&self, request: Request<TransactRequest>) -> Reply<TransactResponse> {
        let deadline = Deadline::of(request.metadata());
        self.write(request.into_inner(), deadline).await.map(Response::new)
    }

    async fn load(&self, request: Request<Streaming<LoadRequest>>) -> Reply<Self::LoadStream> {
        let requests = Messages::of(&request)?;
        let (cluster, _, deadline) = self.open(request).await?;
        let admission = self.admission.clone();
        self.until_shutdown(respond(|outbox| {
            load::run(cluster, admission, requests, deadline, outbox)
        }))
    }

    async fn query(&self, request: Request<QueryRequest>) -> Reply<Self::QueryStream> {
        self.read(request, query::query).await
    }

    async fn query_many(&self, request: Request<QueryManyRequest>) -> Reply<Self::QueryManyStream> {
        let shards = self.cluster(Deadline::of(request.metadata())).await?.topology().shards.len();
        let room = room_for_patterns(&request, shards)?;
        let responses = self.read(request, query::query_many).await?;
        Ok(responses.map(|responses| responses.inspect(move |_| _ = &room).boxed()))
    }

    async fn export(&self, request: Request<ExportRequest>) -> Reply<Self::ExportStream> {
        self.read(request, query::export).await
    }

    async fn history(&self, request: Request<HistoryRequest>) -> Reply<Self::HistoryStream> {
        let request = request.map(|HistoryRequest { pattern, read }| LogRequest {
            first_tx: None,
            read,
            pattern,
        });
        let wrap = |transactions| HistoryResponse { transactions };
        self.read(request, |cluster, request, deadline| {
            history::log(cluster, request, deadline, wrap)
        })
        .await
    }

    async fn log(&self, request: Request<LogRequest>) -> Reply<Self::LogStream> {
        let wrap = |transactions| LogResponse { transactions };
        self.read(request, |cluster, request, deadline| {
            history::log(cluster, request, deadline, wrap)
        })
        .await
    }

    async fn watch(&self, request: Request<WatchRequest>) -> Reply<Self::WatchStream> {
        let (cluster, request, deadline) = self.open(request).await?;
        self.until_shutdown(history::watch(cluster, request, deadline).await?)
    }

    async fn set_retention(
        &self,
        request: Request<SetRetentionRequest>,
    ) -> Reply<SetRetentionResponse> {
        let (cluster, request, deadline) = self.open(request).await?;
        let retention = Some(retention::set(&cluster, request, deadline).await?);
        Ok(Response::new(SetRetentionResponse { retention }))
    }

    async fn status(&self, request: Request<StatusRequest>) -> Reply<StatusResponse> {
        let (cluster, StatusRequest {}, _) = self.open(request).await?;
        Ok(Response::new(cluster.status().await))
    }
}

#[tonic::async_trait]
impl Pipeline for Api {
    type OpenStream = Responses<PipelineResponse>;

    async fn open(&self, request: Request<Streaming<PipelineRequest>>) -> Reply<Self::OpenStream> {
        let role = Role::of(request.extensions());
        Ok(long_lived(pipeline::serve(self.clone(), role, Messages::of(&request)?)))
    }
}

#[tonic::async_trait]
impl Predicates for Api {
    type DefineStream = Responses<DefineResponse>;
    type ListStream = Responses<ListResponse>;
    type SearchStream = Responses<SearchResponse>;

    async fn define(&self, request: Request<DefineRequest>) -> Reply<Self::DefineStream> {
        let (cluster, request, deadline) = self.open(request).await?;
        self.until_shutdown(predicates::define(cluster, request, deadline).await?)
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<Self::ListStream> {
        self.read(request, predicates::list).await
    }

    async fn search(&self, request: Request<SearchRequest>) -> Reply<Self::SearchStream> {
        self.read(request, search::search).await
    }
}

#[tonic::async_trait]
impl Keys for Api {
    type LookupStream = Responses<LookupResponse>;
    type RangeStream = Responses<RangeResponse>;

    async fn lookup(&self, request: Request<LookupRequest>) -> Reply<Self::LookupStream> {
        self.read(request, keys::lookup).await
    }

    async fn contains(&self, request: Request<ContainsRequest>) -> Reply<ContainsResponse> {
        let answer = self.read(request, keys::contains).await?.into_inner().next().await;
        answer.unwrap_or_else(|| Err(Status::internal("no answer"))).map(Response::new)
    }

    async fn range(&self, request: Request<RangeRequest>) -> Reply<Self::RangeStream> {
        self.read(request, keys::range).await
    }
}

#[tonic::async_trait]
impl cluster_server::Cluster for Api {
    type VerifyStream = Responses<VerifyResponse>;

    async fn verify(&self, request: Request<VerifyRequest>) -> Reply<Self::VerifyStream> {
        let (cluster, VerifyRequest {}, deadline) = self.open(request).await?;
        self.until_shutdown(respond(|outbox| verify::run(cluster, deadline, outbox)))
    }

    async fn reshape(&self, request: Request<ReshapeRequest>) -> Reply<ReshapeResponse> {
        let (cluster, request, deadline) = self.open(request).await?;
        let epoch = cluster.amend(Change::Reshape(request), deadline).await?;
        Ok(Response::new(ReshapeResponse { epoch }))
    }
}
