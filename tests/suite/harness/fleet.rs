//! A cluster whose nodes are started one by one, so that they can join, leave and be proxied.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use tercet_model::NodeId;
use tercet_proto::internal::{HandOverRequest, HeadRequest, ReportRequest, Topology};
use tercet_proto::link::{self, Link};
use tercet_proto::members::Survey;
use tercet_proto::topology::Group;
use tercet_proto::v1::reshape_request::Change;

use super::{Member, Network, Proxies, Router, Sandbox, Service, eventually, tercet};

/// What a cluster is founded with. The catalog starts on the first nodes, and shard `s` on those
/// from node `s + 2` on. The first of a group's nodes leads it.
#[derive(Clone, Copy)]
pub struct Shape {
    pub nodes: NodeId,
    pub shards: u32,
    pub replicas: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Wiring {
    Direct,
    Proxied,
    Faulty,
}

impl Wiring {
    /// The words that run the binary.
    fn program(self, name: &str) -> Vec<String> {
        let hooks = ["env".into(), format!("TERCET_FAULTS={name}.faults")];
        hooks.into_iter().filter(|_| self == Self::Faulty).chain([tercet().into()]).collect()
    }

    async fn start_router(self, sandbox: &Arc<Sandbox>, name: &str, options: &[&str]) -> Router {
        let program = self.program(name);
        let command =
            program.iter().map(String::as_str).chain(["router"]).chain(options.iter().copied());
        Router::start(sandbox, name, &command.collect::<Vec<_>>()).await
    }
}

pub struct Fleet {
    pub router: Router,
    pub nodes: BTreeMap<NodeId, Service>,
    /// They see nothing unless the fleet was founded behind them.
    pub proxies: Proxies,
    /// It sees nothing unless the fleet was founded for faults.
    pub network: Network,
    pub sandbox: Arc<Sandbox>,
    wiring: Wiring,
    cluster_id: u64,
}

impl Fleet {
    /// A settled cluster with one router. The options are for its founding nodes.
    pub async fn found(shape: Shape, options: &[&str]) -> Self {
        Self::start(shape, options, Wiring::Direct).await
    }

    /// The same, with every call to a node passing through `proxies`.
    pub async fn found_behind_proxies(shape: Shape, options: &[&str]) -> Self {
        Self::start(shape, options, Wiring::Proxied).await
    }

    /// The same, on `network`, with each member taking faults at the socket `NAME.faults`.
    pub async fn found_for_faults(shape: Shape, options: &[&str]) -> Self {
        Self::start(shape, options, Wiring::Faulty).await
    }

    async fn start(shape: Shape, options: &[&str], wiring: Wiring) -> Self {
        let sandbox = Sandbox::new().await;
        let (mut proxies, mut network) = Default::default();
        let places: Vec<_> = (1..=shape.nodes)
            .map(|id| Place::new(&sandbox, id, wiring, &mut proxies, &mut network))
            .collect();
        let peers = places.iter().map(|place| format!("{}={}", place.id, place.advertised));
        let peers = peers.collect::<Vec<_>>().join(",");
        let (shards, replicas) = (shape.shards.to_string(), shape.replicas.to_string());
        let start = |place: &Place| {
            let id = place.id.to_string();
            let plan =
                ["--id", &id, "--peers", &peers, "--shards", &shards, "--replicas", &replicas];
            (place.id, place.start(&sandbox, &[&plan, options].concat()))
        };
        let nodes = places.iter().map(start).collect();
        let router =
            wiring.start_router(&sandbox, "router", &["--nodes", &places[0].advertised]).await;
        router.settled().await;
        let identity =
            link::hello(link::remote(&places[0].listen).unwrap()).await.unwrap().identity;
        let cluster_id = identity.unwrap().genesis.unwrap().cluster_id;
        Self { router, nodes, proxies, network, sandbox, wiring, cluster_id }
    }

    /// Starts a node that knows only one member's address, and returns once it has been given an id.
    pub async fn join(&mut self, through: NodeId) -> NodeId {
        self.join_with(through, &[]).await
    }

    pub async fn join_with(&mut self, through: NodeId, options: &[&str]) -> NodeId {
        let topology = self.topology().await;
        let (id, seed) = (topology.last_node_id + 1, &topology.member(through).unwrap().address);
        let place =
            Place::new(&self.sandbox, id, self.wiring, &mut self.proxies, &mut self.network);
        self.nodes.insert(id, place.start(&self.sandbox, &[&["--join", seed], options].concat()));
        self.topology_where(&format!("node {id} has joined"), |now| now.member(id).is_some()).await;
        id
    }

    /// Asks for a live node's removal, and waits until it has left.
    pub async fn remove(&mut self, id: NodeId) {
        self.router.reshape(Change::RemoveNode(id)).await.unwrap();
        self.has_left(id).await;
    }

    /// Waits until a node that is being removed exits, which it must do successfully.
    pub async fn has_left(&mut self, id: NodeId) {
        let status = self.nodes.remove(&id).unwrap().ended().await.unwrap();
        assert!(status.success(), "node {id}: {status}");
    }

    /// Starts another router, which is told of one node.
    pub async fn add_router(&self, name: &str, through: NodeId) -> Router {
        self.add_router_with(name, through, &[]).await
    }

    pub async fn add_router_with(&self, name: &str, through: NodeId, options: &[&str]) -> Router {
        let seed = self.topology().await.member(through).unwrap().address.clone();
        self.wiring
            .start_router(&self.sandbox, name, &[&["--nodes", &seed], options].concat())
            .await
    }

    pub fn node(&mut self, id: NodeId) -> &mut Service {
        self.nodes.get_mut(&id).unwrap()
    }

    /// Where a node keeps its replica of a group.
    pub fn folder(&self, id: NodeId, group: Group) -> PathBuf {
        self.sandbox.path(format!("node-{id}")).join(match group {
            Group::Catalog => "catalog".to_owned(),
            Group::Shard(shard) => format!("shard-{shard}"),
        })
    }

    fn link(&self, id: NodeId) -> Link {
        link::remote(self.nodes[&id].option("--listen").unwrap()).unwrap()
    }

    /// A node's internal API, reached round its proxy.
    pub fn internal(&self, id: NodeId) -> link::Client {
        link::client(link::addressed(self.link(id), self.cluster_id, id))
    }

    /// The topology that a node has acted on.
    pub async fn topology_at(&self, id: NodeId) -> Topology {
        let hello = eventually("the node answers", async || link::hello(self.link(id)).await).await;
        hello.identity.unwrap().topology.unwrap()
    }

    /// The topology in force, from the catalog's leader.
    pub async fn topology(&self) -> Topology {
        self.topology_where("the catalog answers", |_| true).await
    }

    pub async fn topology_where(&self, what: &str, holds: impl Fn(&Topology) -> bool) -> Topology {
        eventually(what, async || {
            for &id in self.nodes.keys() {
                if let Ok(head) = self.internal(id).read_head(HeadRequest::default()).await {
                    let topology = head.into_inner().topology.unwrap();
                    return if holds(&topology) { Ok(topology) } else { Err(Some(topology)) };
                }
            }
            Err(None)
        })
        .await
    }

    /// What each live node says of its replicas.
    pub async fn survey(&self) -> Survey {
        let mut survey = Survey::default();
        for &id in self.nodes.keys() {
            let request = ReportRequest { confirm_leaders: true, ..Default::default() };
            if let Ok(report) = self.internal(id).report(request).await {
                survey.reports.insert(id, report.into_inner());
            }
        }
        survey
    }

    pub async fn leader(&self, group: Group) -> NodeId {
        let find = async || self.survey().await.leader(group).ok_or("none");
        eventually(&format!("{group} has a leader"), find).await
    }

    /// Has a group's leader hand over until the lead is with `to`.
    pub async fn make_leader(&self, group: Group, to: NodeId) {
        eventually(&format!("node {to} leads {group}"), async || {
            let (leader, group) = (self.leader(group).await, group.number());
            if leader == to {
                return Ok(());
            }
            Err(self.internal(leader).hand_over(HandOverRequest { group, to }).await)
        })
        .await;
    }
}

/// Where a node listens, and where the others look for it.
struct Place {
    id: NodeId,
    listen: String,
    advertised: String,
    wiring: Wiring,
}

impl Place {
    fn new(
        sandbox: &Sandbox,
        id: NodeId,
        wiring: Wiring,
        proxies: &mut Proxies,
        network: &mut Network,
    ) -> Self {
        let listen = sandbox.address();
        let advertised = if wiring == Wiring::Direct { listen.clone() } else { sandbox.address() };
        match wiring {
            Wiring::Direct => {}
            Wiring::Proxied => proxies.add(&advertised, &listen),
            Wiring::Faulty => network.add(sandbox, id, &advertised, &listen),
        }
        Self { id, listen, advertised, wiring }
    }

    fn start(&self, sandbox: &Arc<Sandbox>, options: &[&str]) -> Service {
        let name = Member::Node(self.id).to_string();
        let program = self.wiring.program(&name);
        let mut command: Vec<_> = program.iter().map(String::as_str).collect();
        command.extend(["node", "--data", &name, "--listen", &self.listen]);
        if self.advertised != self.listen {
            command.extend(["--advertise", &self.advertised]);
        }
        Service::start(sandbox, &name, &[&command, options].concat())
    }
}
