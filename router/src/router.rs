//! A router's life: open its doors, find its cluster, and shut down.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use tercet_proto::auth::Access;
use tercet_proto::door::Door;
use tercet_proto::link::{self, Link, Transport};
use tercet_proto::observe;
use tercet_proto::v1::backup_server::BackupServer;
use tercet_proto::v1::cluster_server::ClusterServer;
use tercet_proto::v1::keys_server::KeysServer;
use tercet_proto::v1::pipeline_server::PipelineServer;
use tercet_proto::v1::predicates_server::PredicatesServer;
use tercet_proto::v1::sparql_server::SparqlServer;
use tercet_proto::v1::tercet_server::TercetServer;
use tercet_proto::{MAX_REQUEST_BYTES, PUBLIC_DESCRIPTORS};
use tokio::net::TcpListener;
use tokio::sync::SetOnce;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::service::Routes;

use crate::cluster::{Cluster, Seeds};
use crate::commit::Admission;
use crate::grpc::Api;
use crate::limits::{Limiter, Limits};
use crate::sparql::{self, SparqlLimits};
use crate::zeromq::{self, ZeroMqSocket};
use crate::{console, health};

/// How long a stopping router lets calls that are under way finish.
const DRAIN: Duration = Duration::from_secs(3);

/// A request for reflection holds one name.
const MAX_REFLECTION_BYTES: usize = 4 << 10;

/// Why a router cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RouterError {
    /// The nodes' addresses, as given or as the cluster has them, cannot be used.
    #[error("{0}")]
    Config(String),
    /// The gRPC listener failed.
    #[error("the gRPC server failed")]
    Grpc(#[from] tonic::transport::Error),
    /// A ZeroMQ socket failed.
    #[error("the ZeroMQ server failed")]
    ZeroMq(#[source] io::Error),
}

fn config(status: Status) -> RouterError {
    RouterError::Config(status.message().into())
}

/// A router that is ready to run.
pub struct Router {
    transport: Transport,
    access: Access,
    seeds: Seeds,
    limits: Limits,
    inline_bytes: usize,
    sparql: SparqlLimits,
    zeromq: Vec<(ZeroMqSocket, TcpListener)>,
}

impl Router {
    /// The default for [`Router::inline_bytes`]: about ten triples of new terms.
    pub const DEFAULT_INLINE_BYTES: usize = 2048;

    /// Checks the seeds. It connects to nothing yet.
    pub fn new(seeds: Seeds) -> Result<Self, RouterError> {
        if let Seeds::Addresses(addresses) = &seeds {
            if addresses.is_empty() {
                return Err(RouterError::Config("a router needs the address of a node".into()));
            }
            addresses
                .iter()
                .try_for_each(|address| link::endpoint(address).map(drop))
                .map_err(config)?;
        }
        Ok(Self {
            seeds,
            inline_bytes: Self::DEFAULT_INLINE_BYTES,
            limits: Limits::DEFAULT,
            sparql: SparqlLimits::default(),
            zeromq: Vec::new(),
            access: Access::default(),
            transport: Transport::default(),
        })
    }

    /// Sets the size up to which a write rides in its commit record. With 0, every write is staged.
    #[must_use]
    pub fn inline_bytes(self, inline_bytes: usize) -> Self {
        Self { inline_bytes, ..self }
    }

    /// Sets how much the router takes on at once.
    #[must_use]
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// Sets how much time and memory SPARQL may use.
    #[must_use]
    pub fn sparql_limits(self, sparql: SparqlLimits) -> Self {
        Self { sparql, ..self }
    }

    /// Sets who may use the doors. By default anyone may.
    #[must_use]
    pub fn access(self, access: Access) -> Self {
        Self { access, ..self }
    }

    /// Sets how it reaches nodes. By default that is in plaintext.
    #[must_use]
    pub fn transport(self, transport: Transport) -> Self {
        Self { transport, ..self }
    }

    /// Also serves CIDStore clients that connect to `listener`.
    #[must_use]
    pub fn zeromq(mut self, socket: ZeroMqSocket, listener: TcpListener) -> Self {
        self.zeromq.push((socket, listener));
        self
    }

    /// Serves until `shutdown`. Calls that come before the cluster is found wait for it.
    pub fn run(
        self,
        grpc: Door,
        http: Door,
        shutdown: CancellationToken,
    ) -> BoxFuture<'static, Result<(), RouterError>> {
        // Boxed, so that the whole server is compiled in this crate and not in each caller.
        Box::pin(self.serve(grpc, http, shutdown))
    }

    async fn serve(
        mut self,
        grpc: Door,
        http: Door,
        shutdown: CancellationToken,
    ) -> Result<(), RouterError> {
        let found = Arc::new(SetOnce::new());
        let (reporter, grpc_health) = tonic_health::server::health_reporter();
        let limiter = Limiter::new(self.limits);
        let api = Api {
            limiter: limiter.clone(),
            cluster: found.clone(),
            admission: Admission::default(),
            sparql: Arc::new(sparql::Engine::new(self.sparql)),
            shutdown: shutdown.clone(),
        };
        let pages = health::routes(found.clone())
            .merge(observe::pages())
            .merge(sparql::routes(api.clone()))
            .merge(crate::settings::routes(api.clone()))
            .merge(console::routes(api.clone()));
        let zeromq =
            zeromq::serve(api.clone(), self.access.clone(), std::mem::take(&mut self.zeromq));
        let routes = routes(api).add_service(grpc_health);
        let (routes, pages) =
            (limiter.guard_grpc(routes.into_axum_router()), limiter.guard_http(pages));
        let (routes, pages) = (self.access.guard_grpc(routes), self.access.guard_http(pages));
        let (routes, pages) = (observe::grpc(routes), observe::http(pages));

        let incoming = grpc.incoming();
        let grpc = limiter.tune(link::server()).serve_with_incoming_shutdown(
            Routes::from(routes),
            incoming,
            shutdown.cancelled(),
        );
        let http = http.write_timeout(self.sparql.time).serve_http(pages, shutdown.cancelled());
        let doors = async {
            let zeromq = zeromq.map_err(RouterError::ZeroMq);
            tokio::try_join!(grpc.err_into(), http.map(Ok), zeromq).map(drop)
        };
        let discovery = async {
            let (seeds, is_local) =
                (self.links().map_err(config)?, matches!(self.seeds, Seeds::Local(_)));
            let cluster = Cluster::find(&seeds, is_local, &self.transport, self.inline_bytes).await;
            let cluster = Arc::new(cluster.map_err(config)?);
            tracing::info!(
                shards = cluster.topology().shards.len(),
                "the router has found its cluster"
            );
            found.set(cluster.clone()).ok();
            Ok(tokio::join!(cluster.members.follow_topology(&seeds), cluster.report_pins()))
        };
        let drained = async {
            shutdown.cancelled().await;
            tokio::time::sleep(DRAIN).await;
        };
        tokio::select! {
            outcome = doors => outcome,
            Err(error) = discovery => Err(error),
            () = drained => Ok(()),
            () = health::report(found.clone(), reporter) => Ok(()),
        }
    }

    fn links(&self) -> Result<Vec<Link>, Status> {
        match &self.seeds {
            Seeds::Local(node) => Ok(vec![node.clone()]),
            Seeds::Addresses(addresses) => {
                addresses.iter().map(|address| self.transport.link(address)).collect()
            }
        }
    }
}

/// The public API, with both versions of reflection, since tools differ in which they ask for.
fn routes(api: Api) -> Routes {
    const SOUND: &str = "the build wrote valid descriptors";
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(PUBLIC_DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    Routes::new(TercetServer::new(api.clone()).max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(
            PredicatesServer::new(api.clone()).max_decoding_message_size(MAX_REQUEST_BYTES),
        )
        .add_service(PipelineServer::new(api.clone()))
        .add_service(SparqlServer::new(api.clone()).max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(
            BackupServer::new(api.clone())
                .max_decoding_message_size(tercet_proto::MAX_MESSAGE_BYTES),
        )
        .add_service(KeysServer::new(api.clone()).max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(ClusterServer::new(api).max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(
            reflection().build_v1().expect(SOUND).max_decoding_message_size(MAX_REFLECTION_BYTES),
        )
        .add_service(
            reflection()
                .build_v1alpha()
                .expect(SOUND)
                .max_decoding_message_size(MAX_REFLECTION_BYTES),
        )
}
