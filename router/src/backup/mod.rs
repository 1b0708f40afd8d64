//! The `Backup` service. The files are the client's: a router only gathers pieces, in `take`, and
//! deals them to this cluster's shards, in `deal`, during a `restore`.

mod deal;
mod restore;
mod take;

use tercet_proto::stream::{Responses, respond};
use tercet_proto::v1::backup_server::Backup;
use tercet_proto::v1::{
    BeginRestoreRequest, BeginRestoreResponse, FinishRestoreRequest, FinishRestoreResponse,
    RestorePieceRequest, RestorePieceResponse, TakeRequest, TakeResponse,
};
use tonic::{Request, Response, Status};

use crate::grpc::Api;

#[tonic::async_trait]
impl Backup for Api {
    type TakeStream = Responses<TakeResponse>;

    async fn take(
        &self,
        request: Request<TakeRequest>,
    ) -> Result<Response<Self::TakeStream>, Status> {
        let (cluster, request, deadline) = self.open(request).await?;
        self.until_shutdown(respond(move |outbox| take::run(cluster, request, deadline, outbox)))
    }

    async fn begin_restore(
        &self,
        request: Request<BeginRestoreRequest>,
    ) -> Result<Response<BeginRestoreResponse>, Status> {
        let (cluster, request, deadline) = self.open(request).await?;
        restore::begin(&cluster, request, deadline).await.map(Response::new)
    }

    async fn restore_piece(
        &self,
        request: Request<RestorePieceRequest>,
    ) -> Result<Response<RestorePieceResponse>, Status> {
        let (cluster, request, deadline) = self.open(request).await?;
        restore::store(&cluster, request, deadline).await?;
        Ok(Response::new(RestorePieceResponse {}))
    }

    async fn finish_restore(
        &self,
        request: Request<FinishRestoreRequest>,
    ) -> Result<Response<FinishRestoreResponse>, Status> {
        let (cluster, request, deadline) = self.open(request).await?;
        restore::finish(&cluster, request, deadline).await?;
        Ok(Response::new(FinishRestoreResponse {}))
    }
}
