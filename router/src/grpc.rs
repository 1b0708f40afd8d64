//! The public gRPC service. Each handler reads the deadline, finds the cluster and calls one function.

use std::sync::Arc;

use futures::{FutureExt, StreamExt, future, stream};
use tercet_proto::convert::timestamp;
use tercet_proto::stream::{Responses, respond};
use tercet_proto::v1::tercet_server::Tercet;
use tercet_proto::v1::{
    ExportRequest, ExportResponse, HistoryRequest, HistoryResponse, LoadRequest, LoadResponse,
    LogRequest, LogResponse, QueryManyRequest, QueryManyResponse, QueryRequest, QueryResponse,
    SetRetentionRequest, SetRetentionResponse, StatusRequest, StatusResponse, TransactRequest,
    TransactResponse, WatchRequest, WatchResponse,
};
use tokio::sync::SetOnce;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Request, Response, Status, Streaming};

use crate::cluster::Cluster;
use crate::commit::{Admission, not_committed};
use crate::deadline::Deadline;
use crate::{history, load, query, retention};

type Reply<T> = Result<Response<T>, Status>;

pub(crate) struct Api {
    pub cluster: Arc<SetOnce<Arc<Cluster>>>,
    pub admission: Admission,
    pub shutdown: CancellationToken,
}

/// tonic reports a message past the size limit as OUT_OF_RANGE, which in this API means history.
pub(crate) fn oversized(status: Status) -> Status {
    if status.code() != Code::OutOfRange || !status.message().contains("message length too large") {
        return status;
    }
    not_committed(Status::invalid_argument("the request is larger than the limit of 48 MiB"))
}

impl Api {
    async fn open<T>(&self, request: Request<T>) -> Result<(Arc<Cluster>, T, Deadline), Status> {
        let deadline = Deadline::of(request.metadata());
        let Ok(cluster) = tokio::time::timeout_at(deadline.patience(), self.cluster.wait()).await
        else {
            let cause = "the router has not found its cluster: are the nodes running?";
            return Err(not_committed(Status::unavailable(cause)));
        };
        Ok((cluster.clone(), request.into_inner(), deadline))
    }

    /// Ends a stream with an error when the router stops, so that its reader can go on elsewhere.
    fn until_shutdown<T: Send + 'static>(&self, responses: Responses<T>) -> Reply<Responses<T>> {
        let stopping = self.shutdown.clone().cancelled_owned();
        let stopping =
            stopping.map(|()| Some(Err(Status::unavailable("the router is shutting down"))));
        let responses = responses.map(Some).chain(stream::once(future::ready(None)));
        let merged = stream::select(responses, stopping.into_stream());
        Ok(Response::new(merged.scan((), |(), next| future::ready(next)).boxed()))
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
        let (cluster, request, deadline) = self.open(request).await?;
        let admitted = self.admission.admit(request, deadline).await?;
        let committed = admitted.stage(cluster, deadline).await?.commit().await?;
        Ok(Response::new(TransactResponse {
            tx: committed.tx,
            time: Some(timestamp(committed.time)),
        }))
    }

    async fn load(&self, request: Request<Streaming<LoadRequest>>) -> Reply<Self::LoadStream> {
        let (cluster, requests, deadline) = self.open(request).await?;
        let admission = self.admission.clone();
        self.until_shutdown(respond(|outbox| {
            load::run(cluster, admission, requests, deadline, outbox)
        }))
    }

    async fn query(&self, request: Request<QueryRequest>) -> Reply<Self::QueryStream> {
        let (cluster, request, deadline) = self.open(request).await?;
        query::query(cluster, request, deadline).await.map(Response::new)
    }

    async fn query_many(&self, request: Request<QueryManyRequest>) -> Reply<Self::QueryManyStream> {
        let (cluster, request, deadline) = self.open(request).await?;
        query::query_many(cluster, request, deadline).await.map(Response::new)
    }

    async fn export(&self, request: Request<ExportRequest>) -> Reply<Self::ExportStream> {
        let (cluster, request, deadline) = self.open(request).await?;
        query::export(cluster, request, deadline).await.map(Response::new)
    }

    async fn history(&self, request: Request<HistoryRequest>) -> Reply<Self::HistoryStream> {
        let (cluster, HistoryRequest { pattern, read }, deadline) = self.open(request).await?;
        let request = LogRequest { first_tx: None, read, pattern };
        let wrap = |transactions| HistoryResponse { transactions };
        history::log(cluster, request, deadline, wrap).await.map(Response::new)
    }

    async fn log(&self, request: Request<LogRequest>) -> Reply<Self::LogStream> {
        let (cluster, request, deadline) = self.open(request).await?;
        let wrap = |transactions| LogResponse { transactions };
        history::log(cluster, request, deadline, wrap).await.map(Response::new)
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
