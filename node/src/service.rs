//! The internal gRPC service. Each handler finds a replica and calls it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::future::{OptionFuture, join_all};
use tercet_proto::internal::greeter_server::Greeter;
use tercet_proto::internal::node_server::Node;
use tercet_proto::internal::{
    Advance, Amendment, ChangesRequest, ChangesResponse, CommitRequest, CondemnRequest,
    DeliverRequest, DescribeRequest, DescribeResponse, Done, FollowRequest, HandOverRequest, Head,
    HeadRequest, HelloRequest, HelloResponse, InspectRequest, InspectResponse, PackRequest,
    PackResponse, PairsRequest, PairsResponse, PinRequest, ReconfigureRequest, ReconfigureResponse,
    ReportRequest, ReportResponse, RetentionRule, ScanRequest, ScanResponse, SearchRequest,
    SearchResponse, StageRequest, StatisticsRequest, StatisticsResponse, Topology, Vantage,
    Verdicts,
};
use tercet_proto::internal::{DumpRequest, DumpResponse, RecountRequest, RestoreStep};
use tercet_proto::stream::{Responses, respond};
use tercet_proto::topology::Group;
use tercet_proto::v1::BackupPiece;
use tokio::sync::watch;
use tonic::{Request, Response, Status};

use crate::replica::unavailable;
use crate::replicas::Replicas;
use crate::shard::{ScanJob, ShardReplica};

type Reply<T> = Result<Response<T>, Status>;

pub(crate) struct Greeting(pub watch::Receiver<HelloResponse>);

#[tonic::async_trait]
impl Greeter for Greeting {
    async fn hello(&self, _: Request<HelloRequest>) -> Reply<HelloResponse> {
        Ok(Response::new(self.0.borrow().clone()))
    }
}

pub(crate) struct Service(pub Arc<Replicas>);

impl Service {
    fn reader(&self, vantage: Option<Vantage>) -> Result<Arc<ShardReplica>, Status> {
        self.0.shard(vantage.unwrap_or_default().shard)
    }
}

fn done((): ()) -> Response<Done> {
    Response::new(Done {})
}

#[tonic::async_trait]
impl Node for Service {
    type InspectStream = Responses<InspectResponse>;
    type ScanStream = Responses<ScanResponse>;

    async fn report(&self, request: Request<ReportRequest>) -> Reply<ReportResponse> {
        let ReportRequest { await_txs, confirm_leaders, known_epoch } = request.into_inner();
        let (shards, coordinator) = (self.0.shards(), self.0.coordinator().ok());
        let shards = join_all(shards.iter().map(|(&id, shard)| {
            shard.report(await_txs.get(id as usize).copied().unwrap_or(0), confirm_leaders)
        }));
        let catalog =
            coordinator.as_ref().map(|one| one.catalog.report(confirm_leaders, known_epoch));
        let (mut replicas, catalog) = tokio::join!(shards, OptionFuture::from(catalog));
        let (report, head) = catalog.unzip();
        replicas.extend(report);
        replicas.extend(self.0.failure_reports());
        let copied = coordinator.map_or(0, |one| one.copied.load(Ordering::Relaxed));
        Ok(Response::new(ReportResponse {
            replicas,
            head: head.flatten(),
            copied,
            folder_id: self.0.folder_id,
            disk_full: self.0.disk_full.load(Ordering::Relaxed),
        }))
    }

    async fn reconfigure(
        &self,
        request: Request<ReconfigureRequest>,
    ) -> Reply<ReconfigureResponse> {
        let ReconfigureRequest { group, target } = request.into_inner();
        let done = self.0.reconfigure(Group::from_number(group), target).await?;
        Ok(Response::new(ReconfigureResponse { done }))
    }

    async fn hand_over(&self, request: Request<HandOverRequest>) -> Reply<Done> {
        let HandOverRequest { group, to } = request.into_inner();
        self.0.raft(Group::from_number(group))?.hand_over(to).await.map(done).map_err(unavailable)
    }

    async fn inspect(&self, request: Request<InspectRequest>) -> Reply<Self::InspectStream> {
        let (InspectRequest { group, id }, replicas) = (request.into_inner(), self.0.clone());
        Ok(Response::new(respond(|outbox| async move {
            match Group::from_number(group) {
                Group::Catalog => replicas.catalog()?.inspect(id, outbox).await,
                Group::Shard(shard) => replicas.shard(shard)?.inspect(id, outbox).await,
            }
        })))
    }

    async fn place_mark(&self, request: Request<InspectRequest>) -> Reply<Done> {
        let InspectRequest { group, id } = request.into_inner();
        match Group::from_number(group) {
            Group::Catalog => self.0.catalog()?.place_mark(id).await.map(done),
            Group::Shard(shard) => self.0.shard(shard)?.place_mark(id).await.map(done),
        }
    }

    async fn condemn(&self, request: Request<CondemnRequest>) -> Reply<Done> {
        let CondemnRequest { group, reason } = request.into_inner();
        self.0.raft(Group::from_number(group))?.fail(reason);
        Ok(done(()))
    }

    async fn stage(&self, request: Request<StageRequest>) -> Reply<Done> {
        let StageRequest { shard, stage } = request.into_inner();
        self.0.shard(shard)?.stage(stage.unwrap_or_default()).await.map(done)
    }

    async fn deliver(&self, request: Request<DeliverRequest>) -> Reply<Done> {
        let DeliverRequest { shard, parcel } = request.into_inner();
        self.0.shard(shard)?.deliver(parcel.unwrap_or_default()).await.map(done)
    }

    async fn scan(&self, request: Request<ScanRequest>) -> Reply<Self::ScanStream> {
        let job = ScanJob::new(request.into_inner(), |shard| self.0.shard(shard))?;
        Ok(Response::new(respond(|outbox| job.run(outbox))))
    }

    async fn glance(&self, request: Request<ScanRequest>) -> Reply<ScanResponse> {
        let job = ScanJob::new(request.into_inner(), |shard| self.0.shard(shard))?;
        job.glance().await.map(Response::new)
    }

    async fn changes(&self, request: Request<ChangesRequest>) -> Reply<ChangesResponse> {
        self.reader(request.get_ref().vantage)?
            .changes(request.into_inner())
            .await
            .map(Response::new)
    }

    async fn search(&self, request: Request<SearchRequest>) -> Reply<SearchResponse> {
        self.reader(request.get_ref().vantage)?
            .search(request.into_inner())
            .await
            .map(Response::new)
    }

    async fn read_pairs(&self, request: Request<PairsRequest>) -> Reply<PairsResponse> {
        self.reader(request.get_ref().vantage)?
            .read_pairs(request.into_inner())
            .await
            .map(Response::new)
    }

    async fn statistics(&self, request: Request<StatisticsRequest>) -> Reply<StatisticsResponse> {
        self.reader(request.get_ref().vantage)?
            .statistics(request.into_inner())
            .await
            .map(Response::new)
    }

    async fn pack(&self, request: Request<PackRequest>) -> Reply<PackResponse> {
        self.0.shard(request.get_ref().shard)?.pack(request.into_inner()).await.map(Response::new)
    }

    async fn dump(&self, request: Request<DumpRequest>) -> Reply<DumpResponse> {
        self.reader(request.get_ref().vantage)?.dump(request.into_inner()).await.map(Response::new)
    }

    async fn recount(&self, request: Request<RecountRequest>) -> Reply<BackupPiece> {
        self.0.catalog()?.recount(request.into_inner()).await.map(Response::new)
    }

    async fn restore(&self, request: Request<RestoreStep>) -> Reply<Topology> {
        self.0.catalog()?.restore(request.into_inner()).await.map(Response::new)
    }

    async fn commit(&self, request: Request<CommitRequest>) -> Reply<Verdicts> {
        self.0.catalog()?.commit(request.into_inner().commits).await.map(Response::new)
    }

    async fn retain(&self, request: Request<RetentionRule>) -> Reply<Head> {
        self.0.catalog()?.retain(request.into_inner()).await.map(Response::new)
    }

    async fn amend(&self, request: Request<Amendment>) -> Reply<Topology> {
        self.0.coordinator()?.amend(request.into_inner()).await.map(Response::new)
    }

    async fn read_head(&self, request: Request<HeadRequest>) -> Reply<Head> {
        self.0.catalog()?.read_head(request.into_inner()).await.map(Response::new)
    }

    async fn pin(&self, request: Request<PinRequest>) -> Reply<Done> {
        self.0.catalog()?.pin(request.into_inner()).map(done)
    }

    async fn follow(&self, request: Request<FollowRequest>) -> Reply<Advance> {
        self.0.catalog()?.follow(request.into_inner()).await.map(Response::new)
    }

    async fn describe(&self, request: Request<DescribeRequest>) -> Reply<DescribeResponse> {
        let transactions = self.0.catalog()?.describe(request.into_inner().txs).await?;
        Ok(Response::new(DescribeResponse { transactions }))
    }
}
