//! The cluster as its clients see it. Every call that is made through here is recorded.

use std::path::Path;
use std::time::Duration;

use tercet_client::{Client, Definition};
use tokio::sync::watch;
use tokio::time::sleep;

use super::POLL_INTERVAL;
use super::history::{Call, Fact, Failure, Id, Read, Recorder, Reply, Route, Workload, Write};
use super::wire::{self, Answer};

/// Shorter than an election, so that a client keeps asking a router that is cut off.
const PINNED_TIMEOUT: Duration = Duration::from_millis(600);
const ROAMING_TIMEOUT: Duration = Duration::from_millis(1_500);
/// How often a roaming client sends a write before it gives up.
const ROAMING_SENDS: usize = 4;

pub struct Store {
    pub history: Recorder,
    /// While this is set every call goes to router 0, so router 1 hears of no new layout.
    pub diverted: watch::Sender<bool>,
    pinned: [Client; 2],
    roaming: Client,
}

impl Store {
    pub fn new(endpoints: &[String], folder: &Path) -> Self {
        let client = |endpoints: &[String], timeout| {
            Client::builder().endpoints(endpoints).timeout(timeout).build().unwrap()
        };
        Self {
            history: Recorder::create(folder),
            diverted: watch::Sender::new(false),
            pinned: [0, 1].map(|router| client(&endpoints[router..=router], PINNED_TIMEOUT)),
            roaming: client(endpoints, ROAMING_TIMEOUT),
        }
    }

    /// The route that a client has to take at the moment.
    pub fn open(&self, wanted: Route) -> Route {
        if *self.diverted.borrow() { Route::Pinned(0) } else { wanted }
    }

    pub fn client(&self, route: Route) -> &Client {
        match route {
            Route::Pinned(router) => &self.pinned[router],
            Route::Roaming => &self.roaming,
        }
    }

    pub async fn read(
        &self,
        workload: Workload,
        route: Route,
        read: Read,
    ) -> Option<(u64, Vec<Fact>)> {
        let id = self.history.begin(workload, route, Call::Read(read));
        self.end(id, wire::read(self.client(route), workload, read).await)
    }

    /// Returns the write's id if it was acknowledged.
    pub async fn write(&self, workload: Workload, route: Route, write: &Write) -> Option<Id> {
        let sends = if route == Route::Roaming { ROAMING_SENDS } else { 1 };
        self.send(workload, route, write, sends).await
    }

    /// Like `write`, but outlasts any outage.
    pub async fn insist(&self, workload: Workload, write: &Write) -> Option<Id> {
        self.send(workload, Route::Roaming, write, usize::MAX).await
    }

    async fn send(
        &self,
        workload: Workload,
        route: Route,
        write: &Write,
        most: usize,
    ) -> Option<Id> {
        let first = if route == Route::Roaming { self.open(route) } else { route };
        let id = self.history.begin(workload, first, Call::Write(write.clone()));
        let mut answer = wire::write(self.client(first), workload, id, write).await;
        for _ in 1..most {
            let Some(earlier) = answer.as_ref().err().filter(|e| e.is_transient()) else { break };
            let in_doubt = earlier.may_have_happened;
            sleep(POLL_INTERVAL).await;
            answer = wire::write(self.client(self.open(route)), workload, id, write).await;
            answer = answer.map_err(|failure| Failure {
                may_have_happened: in_doubt || failure.may_have_happened,
                ..failure
            });
        }
        self.end(id, answer).map(|_| id)
    }

    pub async fn resend(&self, workload: Workload, route: Route, first: Id, write: &Write) {
        let id = self.history.begin(workload, route, Call::Resend(first));
        self.end(id, wire::write(self.client(route), workload, first, write).await);
    }

    /// Whether the kind is in force. `begun` is called once the cluster has taken the change up.
    pub async fn define(&self, workload: Workload, kind: &'static str, begun: impl Fn()) -> bool {
        let route = self.open(Route::Roaming);
        let id = self.history.begin(workload, route, Call::Define(kind));
        // A change waits for its turn behind any move of data.
        let client = self.client(route).with_timeout(4 * ROAMING_TIMEOUT);
        let definitions = [(wire::predicate(workload), Definition::new(kind))];
        let defined = client.define_all(&definitions, |_| begun()).await;
        self.end(id, defined.map(|tx| (tx.0, Vec::new())).map_err(Failure::from)).is_some()
    }

    fn end(&self, id: Id, answer: Answer) -> Option<(u64, Vec<Fact>)> {
        let reply =
            answer.clone().map_or_else(Reply::Failed, |(tx, facts)| Reply::Done { tx, facts });
        self.history.end(id, reply);
        answer.ok()
    }
}
