//! Runs beside the catalog's leader, and brings the cluster to the shape that its topology asks for.
//!
//! Everything that it has done is in the topology, and each step can be repeated. It may therefore
//! die at any moment: the next leader reads the topology and goes on.
//!
//! - `amend` records operators' wishes, and refuses those that cannot be met.
//! - `balance` plans where replicas and leaders go, one membership change at a time.
//! - `convert` changes predicates' definitions, and `relocate` moves data between shards. They take
//!   turns, and both work as copy, fence, flip: do what can be done while writes go on, hold the
//!   writes concerned while the rest is done, and then change the rules in one transaction.

mod amend;
mod balance;
mod convert;
mod relocate;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use tercet_proto::internal::{Amendment, HandOverRequest, ReconfigureRequest, Rules, Topology};
use tercet_proto::link::Client;
use tercet_proto::members::Members;
use tercet_proto::topology::Group;
use tokio::time::timeout;
use tonic::Status;

use self::balance::Step;
use crate::catalog::CatalogReplica;

/// How often a coordinator with nothing to do looks at the cluster.
const LOOK_EVERY: Duration = Duration::from_millis(500);

pub(crate) struct Coordinator {
    pub catalog: Arc<CatalogReplica>,
    members: Arc<Members>,
    /// The entries that the move under way has copied.
    pub copied: AtomicU64,
    /// How many of the conversion's fences in a row were lifted before every shard had answered.
    lapsed_fences: AtomicU64,
}

impl Coordinator {
    pub fn new(catalog: Arc<CatalogReplica>, members: Arc<Members>) -> Self {
        Self { catalog, members, copied: AtomicU64::new(0), lapsed_fences: AtomicU64::new(0) }
    }

    /// Coordinates whenever this node's catalog replica leads.
    pub async fn run(self: Arc<Self>) {
        let replica = &self.catalog.replica;
        while replica.leadership().await {
            let Ok(term) = replica.leading_term() else { continue };
            let mut status = replica.raft().status();
            tokio::select! {
                _ = status.wait_for(|status| !status.is_leader || status.term != term) => {}
                () = self.repeat(Self::tend_data) => {}
                () = self.repeat(Self::tend_replicas) => {}
            }
        }
    }

    /// Repeats a step at once while it finds work, and otherwise at the next change or look.
    async fn repeat<'a, F>(&'a self, step: impl Fn(&'a Self, Arc<Topology>) -> F)
    where
        F: Future<Output = Result<bool, Status>>,
    {
        let mut changes = self.members.subscribe();
        loop {
            let outcome = async { step(self, self.revise(|_| Ok(())).await?).await }.await;
            if let Err(status) = &outcome {
                tracing::debug!(error = status.message(), "a step of coordination failed");
            }
            if !matches!(outcome, Ok(true)) {
                timeout(LOOK_EVERY, changes.changed()).await.ok();
            }
        }
    }

    async fn revise(
        &self,
        change: impl FnOnce(&mut Topology) -> Result<(), Status>,
    ) -> Result<Arc<Topology>, Status> {
        let topology = self.catalog.revise(change).await?;
        if topology.epoch > self.members.topology().epoch {
            self.members.learn(Some(Topology::clone(&topology)));
        }
        Ok(topology)
    }

    /// Changes the topology, provided that the rules are still those of `seen`.
    async fn revise_rules(
        &self,
        seen: &Rules,
        change: impl FnOnce(&mut Topology),
    ) -> Result<Arc<Topology>, Status> {
        self.revise(|topology| {
            if topology.rules().tx != seen.tx {
                return Err(Status::unavailable("the rules changed meanwhile"));
            }
            change(topology);
            Ok(())
        })
        .await
    }

    async fn set_fence(&self, fenced: bool) -> Result<Arc<Topology>, Status> {
        self.revise(|topology| {
            topology.rules.get_or_insert_default().fenced = fenced;
            Ok(())
        })
        .await
    }

    pub async fn amend(&self, amendment: Amendment) -> Result<Topology, Status> {
        self.catalog.replica.leading_term()?;
        let survey = if amend::needs_survey(&amendment) {
            self.members.survey(Vec::new(), false).await
        } else {
            Default::default()
        };
        let topology = self.revise(|topology| amend::apply(topology, amendment, &survey)).await?;
        Ok(Topology::clone(&topology))
    }

    async fn tend_data(&self, topology: Arc<Topology>) -> Result<bool, Status> {
        let rules = topology.rules();
        if rules.fenced {
            // Whoever raised it has failed or gone, and writes must not wait while we start again.
            self.set_fence(false).await.map(|_| true)
        } else if rules.next_layout.is_some() {
            self.finish_move(&topology).await.map(|()| true)
        } else if rules.is_converting() {
            self.finish_conversion(&topology).await
        } else if !topology.conversions.is_empty() {
            self.revise_rules(rules, convert::begin).await.map(|_| true)
        } else {
            self.begin_move(&topology).await
        }
    }

    async fn tend_replicas(&self, topology: Arc<Topology>) -> Result<bool, Status> {
        if topology.nodes.len() == 1 {
            return Ok(false);
        }
        let survey = self.members.survey(Vec::new(), false).await;
        let mut progressed = false;
        for step in balance::plan(&topology, &survey) {
            match self.take(step, &topology).await {
                Ok(done) => progressed |= done,
                Err(status) => {
                    tracing::debug!(error = status.message(), "a replica could not move")
                }
            }
        }
        Ok(progressed)
    }

    async fn take(&self, step: Step, seen: &Topology) -> Result<bool, Status> {
        match &step {
            &Step::HandOver(group, from, to) => {
                self.members
                    .client(from)?
                    .hand_over(HandOverRequest { group: group.number(), to })
                    .await?;
                // Leaders settle before they are counted again.
                return Ok(false);
            }
            Step::Settle(group, target) if !self.reconfigure(*group, target).await? => {
                return Ok(false);
            }
            _ => {}
        }
        tracing::info!("{step}");
        self.revise(|topology| step.record(seen, topology)).await.map(|_| true)
    }

    async fn reconfigure(&self, group: Group, target: &[u64]) -> Result<bool, Status> {
        let mut outcome = Ok(false);
        // The first tries may only find the leader.
        for _ in 0..3 {
            let request = ReconfigureRequest { group: group.number(), target: target.to_vec() };
            let ask = async move |mut node: Client| node.reconfigure(request).await;
            outcome = self.members.call_leader(group, ask).await.map(|response| response.done);
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }
}
