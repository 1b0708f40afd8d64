//! Faults that matter only in a narrow moment. Each makes a call in that moment, and checks it.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, select_ok};
use rand::RngExt;
use tercet_client::{Client, Snapshot, Transaction, Triple, TxId};
use tercet_proto::internal::{HandOverRequest, HeadRequest, ReportRequest};
use tercet_proto::link;
use tercet_proto::topology::Group;
use tercet_proto::v1::reshape_request::Change;
use tokio::time::{sleep, timeout};

use super::partitions::crosses;
use super::{Evidence, LIE_IN_WAIT, Nemesis, Roles};
use crate::chaos::rig::ROUTERS;
use crate::harness::*;

const LANDMARKS: usize = 48;
/// Long enough to see a commit through another router before its reply arrives.
const REPLY_DELAY: Duration = Duration::from_millis(300);
const POLL: Duration = Duration::from_millis(10);

/// Writes triples that lie in every shard, and never change.
pub async fn lay_landmarks(client: &Client) {
    add(client, &numbered("witnessLandmark", 0..LANDMARKS)).await;
}

/// A fan-out read may fail, but may not leave any of them out.
pub(super) async fn assert_landmarks(client: &Client, at: Snapshot) -> tercet_client::Result<()> {
    let answer = client.query(&pattern("? witnessLandmark ?")).at(at).all().await?;
    assert_same(&answer.triples, &numbered("witnessLandmark", 0..LANDMARKS), "a fan-out read");
    Ok(())
}

/// Whether a node believes so.
async fn leads_catalog(mut node: link::Client) -> bool {
    let report = node.report(ReportRequest::default()).await;
    let replicas = report.map(|report| report.into_inner().replicas).unwrap_or_default();
    replicas.iter().any(|replica| replica.group == Group::Catalog.number() && replica.leads)
}

/// A write that is committed, though its router has not heard so.
struct InDoubt {
    router: usize,
    write: Transaction,
    /// It was committed at or before this.
    seen_at: TxId,
    call: tokio::task::JoinHandle<tercet_client::Result<TxId>>,
    delay: Arc<Impairment>,
}

impl InDoubt {
    fn assert_applied_once(seen_at: TxId, retry: tercet_client::Result<TxId>) -> Evidence {
        let Ok(tx) = retry else { return Evidence::Seen(false) };
        assert!(tx <= seen_at, "a write seen at {seen_at} was committed again, at {tx}");
        Evidence::Seen(true)
    }
}

impl Nemesis<'_> {
    /// Triples that no other call has written.
    fn fresh(&mut self, count: usize) -> Vec<Triple> {
        numbered(&format!("witness{}", self.rng.random::<u32>()), 0..count)
    }

    /// Writes a triple that the end of the episode must find, if it is acknowledged.
    pub(super) async fn write_a_keepsake(&mut self) {
        let triples = self.fresh(1);
        if self.client(0, LIE_IN_WAIT / 2).assert(&triples[0]).await.is_ok() {
            self.rig.keepsakes.extend(triples);
        }
    }

    async fn leave_a_write_in_doubt(&mut self) -> Option<InDoubt> {
        let (router, catalog) = (self.rng.random_range(0..2), Member::Node(self.groups[0].leader));
        let triple = self.fresh(1).remove(0);
        let id = self.rng.random::<u128>().to_le_bytes();
        let [write, sent] = [(); 2].map(|()| Transaction::new().assert(&triple).request_id(id));
        let delay = self.rig.fleet.network.impair(Effect::Delay(REPLY_DELAY), move |flow| {
            flow.from == catalog && flow.to == ROUTERS[router]
        });
        let writer = self.client(router, LIE_IN_WAIT);
        let call = tokio::spawn(async move { Ok(writer.transact(sent).await?.tx) });
        let (reader, pattern) = (self.client(1 - router, LIE_IN_WAIT), triple.map(Some));
        while !call.is_finished() {
            match reader.query(&pattern).all().await {
                Ok(answer) if !answer.triples.is_empty() && !call.is_finished() => {
                    return Some(InDoubt { router, write, seen_at: answer.tx, call, delay });
                }
                _ => sleep(POLL).await,
            }
        }
        None
    }

    /// The router must ask again, and be given the first answer.
    pub(super) async fn lose_a_reply(&mut self) -> Evidence {
        let Some(doubt) = self.leave_a_write_in_doubt().await else { return Evidence::Seen(false) };
        let (network, router) = (&self.rig.fleet.network, ROUTERS[doubt.router]);
        let reset = network.impair(Effect::Reset, move |flow| flow.to == router);
        sleep(5 * POLL).await;
        network.lift(&doubt.delay);
        network.lift(&reset);
        InDoubt::assert_applied_once(doubt.seen_at, doubt.call.await.unwrap())
    }

    /// The client must ask the other router, and be given the first answer.
    pub(super) async fn kill_a_router_mid_commit(&mut self) -> Evidence {
        let Some(doubt) = self.leave_a_write_in_doubt().await else { return Evidence::Seen(false) };
        self.rig.kill(&[ROUTERS[doubt.router]]).await;
        doubt.call.abort();
        let retry = self.client(1 - doubt.router, LIE_IN_WAIT).transact(doubt.write).await;
        InDoubt::assert_applied_once(doubt.seen_at, retry.map(|commit| commit.tx))
    }

    /// It counts if the majority commits while the old leader still believes that it leads.
    pub(super) async fn depose_the_catalog_leader(&mut self) -> Evidence {
        let (id, triples) = (self.groups[0].leader, self.fresh(8));
        let (reader, writer) = (self.client(0, REPLY_DELAY), self.client(1, LIE_IN_WAIT));
        self.usurp_the_catalog().await;
        // One of them is likely to be for a shard that need not elect a leader too.
        let writes = triples.iter().map(|triple| Box::pin(writer.assert(triple)));
        let Ok((commit, _)) = select_ok(writes).await else { return Evidence::Seen(false) };

        let (fleet, acknowledged) = (&self.rig.fleet, commit.tx);
        let read = async |triple: &Triple| {
            Some(reader.query(&triple.clone().map(Some)).all().await.ok()?.tx)
        };
        let head = async {
            let head =
                timeout(REPLY_DELAY, fleet.internal(id).read_head(HeadRequest::default())).await;
            Some(TxId(head.ok()?.ok()?.into_inner().tx))
        };
        let believes = async {
            // By then it has answered, if it answers without asking a quorum.
            sleep(5 * POLL).await;
            leads_catalog(fleet.internal(id)).await
        };
        let (reads, head, believes) =
            tokio::join!(join_all(triples.iter().map(read)), head, believes);
        for read in reads.into_iter().chain([head]).flatten() {
            assert!(read >= acknowledged, "read {read} after {acknowledged} was acknowledged");
        }
        Evidence::Seen(believes)
    }

    /// Cuts off the catalog's leader with the first router, just after it has asked a follower to
    /// take over. An ordinary election would end only as the leader gives up by itself.
    async fn usurp_the_catalog(&self) {
        let (Roles { leader, replicas }, fleet) = (&self.groups[0], &self.rig.fleet);
        let (old, to) = (Member::Node(*leader), *replicas.iter().find(|&id| id != leader).unwrap());
        let delay =
            fleet.network.impair(Effect::Delay(REPLY_DELAY / 2), move |flow| flow.to == old);
        let (mut from, successor) = (fleet.internal(*leader), fleet.internal(to));
        let is_handing_over = self.watch_log(old, "handing over");
        let has_taken_over = async {
            // From here on it needs no replies, and must not hear of the election however long it takes.
            while !is_handing_over.holds(self.rig) {
                sleep(POLL).await;
            }
            fleet.network.impair(Effect::Stall, move |flow| flow.to == old);
            while !leads_catalog(successor.clone()).await {
                sleep(POLL).await;
            }
        };
        tokio::select! {
            _ = from.hand_over(HandOverRequest { group: Group::Catalog.number(), to }) => {}
            () = has_taken_over => {}
        }
        // Resets send the majority on from the old leader at once.
        fleet.network.impair(Effect::Reset, move |flow| crosses(&[old, ROUTERS[0]], flow));
        fleet.network.lift(&delay);
    }

    /// A write that was split before a move, and commits after it, must be found where keys now lie.
    pub(super) async fn deafen_a_router(&mut self) -> Evidence {
        let triples = self.fresh(LANDMARKS);
        let (fleet, writer) = (&self.rig.fleet, self.client(1, 4 * LIE_IN_WAIT));
        let shards = fleet.topology().await.wanted_shards + 1;
        let deafness = fleet.network.impair(Effect::Stall, |flow| flow.to == ROUTERS[1]);
        let grow = async {
            let grown = async {
                fleet.router.reshape(Change::Shards(shards)).await?;
                fleet
                    .topology_where("it has grown", |now| now.rules().layout().shards == shards)
                    .await;
                Ok::<_, tonic::Status>(())
            };
            let grown = timeout(2 * LIE_IN_WAIT, grown).await;
            fleet.network.lift(&deafness);
            matches!(grown, Ok(Ok(())))
        };
        let (written, grown) =
            tokio::join!(writer.transact(Transaction::new().assert_all(&triples)), grow);
        if written.is_ok() {
            self.rig.keepsakes.extend(triples);
        }
        Evidence::Seen(written.is_ok() && grown)
    }

    /// It counts if a fan-out read fails for want of that shard.
    pub(super) async fn hide_a_shard(&mut self) -> Evidence {
        let (catalog, fleet) = (&self.groups[0], &self.rig.fleet);
        let mut pairs =
            [catalog.leader].into_iter().chain(catalog.replicas.clone()).flat_map(|node| {
                let lacking = self.groups[1..].iter().filter(move |s| !s.replicas.contains(&node));
                lacking.map(move |shard| (node, shard.replicas.clone()))
            });
        let Some((to, hidden)) = pairs.next() else { return Evidence::Seen(false) };
        if to != catalog.leader {
            let request = HandOverRequest { group: Group::Catalog.number(), to };
            _ = fleet.internal(catalog.leader).hand_over(request).await;
        }
        self.rig.note(format!("the routers lose {hidden:?}, and node {to} leads the catalog"));
        fleet.network.impair(Effect::Reset, move |flow| {
            ROUTERS.contains(&flow.from) && hidden.iter().any(|&id| flow.to == Member::Node(id))
        });
        let read = assert_landmarks(&self.client(0, LIE_IN_WAIT / 4), Snapshot::Strict).await;
        Evidence::Seen(read.is_err_and(|error| error.to_string().contains("shard")))
    }
}
