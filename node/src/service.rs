//! The internal gRPC service. Each handler finds a replica and calls it.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::{OptionFuture, join_all};
use tercet_model::ShardId;
use tercet_proto::internal::greeter_server::Greeter;
use tercet_proto::internal::node_server::Node;
use tercet_proto::internal::{
    Advance, ChangesRequest, ChangesResponse, CommitRequest, DescribeRequest, DescribeResponse,
    FollowRequest, Head, HeadRequest, HelloRequest, HelloResponse, ReportRequest, ReportResponse,
    RetentionRule, ScanRequest, ScanResponse, StageRequest, StageResponse, Verdicts,
};
use tercet_proto::stream::{Responses, respond};
use tokio::sync::watch;
use tonic::{Request, Response, Status};

use crate::catalog::CatalogReplica;
use crate::shard::{ScanJob, ShardReplica};

type Reply<T> = Result<Response<T>, Status>;

pub(crate) struct Greeting(pub watch::Receiver<HelloResponse>);

#[tonic::async_trait]
impl Greeter for Greeting {
    async fn hello(&self, _: Request<HelloRequest>) -> Reply<HelloResponse> {
        Ok(Response::new(self.0.borrow().clone()))
    }
}

pub(crate) struct Service {
    pub catalog: Option<Arc<CatalogReplica>>,
    pub shards: BTreeMap<ShardId, Arc<ShardReplica>>,
}

impl Service {
    fn catalog(&self) -> Result<&CatalogReplica, Status> {
        self.catalog.as_deref().ok_or_else(|| Status::unavailable("it has no catalog replica"))
    }

    fn shard(&self, shard: ShardId) -> Result<&Arc<ShardReplica>, Status> {
        let missing = || Status::unavailable(format!("it has no replica of shard {shard}"));
        self.shards.get(&shard).ok_or_else(missing)
    }
}

#[tonic::async_trait]
impl Node for Service {
    type ScanStream = Responses<ScanResponse>;

    async fn report(&self, request: Request<ReportRequest>) -> Reply<ReportResponse> {
        let ReportRequest { await_txs, confirm_leaders } = request.into_inner();
        let shards = join_all(self.shards.iter().map(|(&id, shard)| {
            shard.report(await_txs.get(id as usize).copied().unwrap_or(0), confirm_leaders)
        }));
        let catalog = self.catalog.as_ref().map(|catalog| catalog.report(confirm_leaders));
        let (mut replicas, catalog) = tokio::join!(shards, OptionFuture::from(catalog));
        let (report, head) = catalog.unzip();
        replicas.extend(report);
        Ok(Response::new(ReportResponse { replicas, head: head.flatten() }))
    }

    async fn stage(&self, request: Request<StageRequest>) -> Reply<StageResponse> {
        let StageRequest { shard, slices } = request.into_inner();
        self.shard(shard)?.stage(slices).await?;
        Ok(Response::new(StageResponse {}))
    }

    async fn scan(&self, request: Request<ScanRequest>) -> Reply<Self::ScanStream> {
        let job = ScanJob::new(request.into_inner(), |shard| self.shard(shard).cloned())?;
        Ok(Response::new(respond(|outbox| job.run(outbox))))
    }

    async fn changes(&self, request: Request<ChangesRequest>) -> Reply<ChangesResponse> {
        let request = request.into_inner();
        self.shard(request.shard)?.changes(request).await.map(Response::new)
    }

    async fn commit(&self, request: Request<CommitRequest>) -> Reply<Verdicts> {
        self.catalog()?.commit(request.into_inner().commits).await.map(Response::new)
    }

    async fn retain(&self, request: Request<RetentionRule>) -> Reply<Head> {
        self.catalog()?.retain(request.into_inner()).await.map(Response::new)
    }

    async fn read_head(&self, request: Request<HeadRequest>) -> Reply<Head> {
        self.catalog()?.read_head(request.into_inner()).await.map(Response::new)
    }

    async fn follow(&self, request: Request<FollowRequest>) -> Reply<Advance> {
        self.catalog()?.follow(request.into_inner()).await.map(Response::new)
    }

    async fn describe(&self, request: Request<DescribeRequest>) -> Reply<DescribeResponse> {
        let transactions = self.catalog()?.describe(request.into_inner().txs).await?;
        Ok(Response::new(DescribeResponse { transactions }))
    }
}
