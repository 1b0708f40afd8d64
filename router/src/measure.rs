//! A router's metrics: the requests that no port's layer can see, and its view of the cluster.

use std::sync::Arc;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tercet_proto::observe::{Call, Door, Method, Sheet, Source, Trace};
use tercet_proto::v1::pipeline_request;

pub(crate) static ZEROMQ_READ: Method = Method::new(Door::ZeroMq, "read");
pub(crate) static ZEROMQ_WRITE: Method = Method::new(Door::ZeroMq, "write");
/// Messages that were refused before they ran.
pub(crate) static ZEROMQ_OTHER: Method = Method::new(Door::ZeroMq, "other");

/// Starts the clock for a call on the current request's pipeline.
pub(crate) fn pipelined(id: u64, call: Option<&pipeline_request::Call>) -> Call {
    static TRANSACT: Method = Method::new(Door::Pipeline, "Tercet/Transact");
    static QUERY: Method = Method::new(Door::Pipeline, "Tercet/Query");
    static OTHER: Method = Method::new(Door::Pipeline, "other");
    let method = match call {
        Some(pipeline_request::Call::Transact(_)) => &TRANSACT,
        Some(pipeline_request::Call::Query(_)) => &QUERY,
        _ => &OTHER,
    };
    method.start(Trace::current().part(id))
}

/// What a survey of the nodes found.
#[derive(Clone, Copy)]
pub(crate) struct Findings {
    pub nodes: usize,
    pub nodes_up: usize,
    pub leaderless: usize,
}

/// The latest findings, once the router has found its cluster. A scrape never waits for a node.
pub(crate) struct Outlook(pub Mutex<Option<Findings>>);

impl Outlook {
    pub fn new() -> Arc<Self> {
        Self(Mutex::default()).publish()
    }
}

impl Source for Outlook {
    fn read<'a>(&'a self, sheet: &'a mut Sheet) -> BoxFuture<'a, ()> {
        let findings = *self.0.lock();
        let is_ready = u8::from(findings.is_some_and(|found| found.leaderless == 0));
        sheet.put("tercet_router_ready", "1 while every group has a leader.", "", is_ready);
        if let Some(Findings { nodes, nodes_up, leaderless }) = findings {
            sheet.put("tercet_cluster_nodes", "Nodes in the cluster.", "", nodes);
            sheet.put("tercet_cluster_nodes_up", "Those that answer this router.", "", nodes_up);
            let help = "Groups that have no leader with a quorum.";
            sheet.put("tercet_cluster_leaderless_groups", help, "", leaderless);
        }
        Box::pin(async {})
    }
}
