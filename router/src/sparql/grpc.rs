//! SPARQL over gRPC.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tercet_proto::auth::Role;
use tercet_proto::stream::Responses;
use tercet_proto::v1::sparql_server::Sparql;
use tercet_proto::v1::{SparqlOperation, SparqlRequest, SparqlResponse};
use tercet_sparql::Operation;
use tonic::{Request, Response, Status};

use super::{Answer, Call, execute};
use crate::commit::not_committed;
use crate::deadline::Deadline;
use crate::grpc::Api;

#[tonic::async_trait]
impl Sparql for Api {
    type ExecuteStream = Responses<SparqlResponse>;

    async fn execute(
        &self,
        request: Request<SparqlRequest>,
    ) -> Result<Response<Self::ExecuteStream>, Status> {
        let role = Role::of(request.extensions());
        let timeout = Deadline::of(request.metadata()).left();
        let SparqlRequest { text, operation, accept, read, base_iri, request_id } =
            request.into_inner();
        let operation = match SparqlOperation::try_from(operation) {
            Ok(SparqlOperation::Unspecified) => None,
            Ok(SparqlOperation::Query) => Some(Operation::Query),
            Ok(SparqlOperation::Update) => Some(Operation::Update),
            Err(_) => {
                return Err(not_committed(Status::invalid_argument("the operation is unknown")));
            }
        };
        let base = Some(base_iri).filter(|base| !base.is_empty());
        let call = Call { role, text, operation, base, accept, read, request_id, timeout };
        let Answer { tx, format, first, rest } = execute(self.clone(), call).await?;
        let media_type = format.map_or("", |format| format.media_types()[0]);
        let response = move |data: Bytes| SparqlResponse {
            tx: tx.0,
            media_type: media_type.into(),
            data: data.into(),
        };
        let chunks = stream::iter([Ok(first)]).chain(stream::iter(rest).flatten());
        Ok(Response::new(chunks.map_ok(response).boxed()))
    }
}
