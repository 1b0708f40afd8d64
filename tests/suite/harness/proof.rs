//! Proves that a node holds what it should, without taking its word for it.

use tercet_client::{NodeId, Snapshot, Term, Triple};

use super::{Cluster, add, assert_same, held_by, numbered};

impl Cluster {
    /// Makes a node vote, and then answer alone, for each of its shards. `all` is the whole store.
    /// It leaves every other node dead.
    pub async fn assert_caught_up(&mut self, id: NodeId, all: &[Triple]) {
        let status = self.settled().await;
        for shard in &status.shards {
            let expected = held_by(&self.ring, &[shard.id], all).len() as u64;
            assert!(shard.replicas.iter().all(|replica| replica.triples == expected), "{shard:?}");
        }

        // With a second node down, the groups that the two share have no quorum without this one.
        let others = self.others(id);
        self.kill(&others[..1]).await;
        let votes = numbered("votedFor", 0..100);
        let tx = add(&self.client, &votes).await;
        self.caught_up_to(id, tx).await;

        let shards = self.shards_on(&[id]).await;
        self.kill(&others[1..]).await;
        let all = [all, &votes].concat();
        let mut predicates: Vec<_> = all.iter().map(|triple| &triple.predicate).collect();
        predicates.sort();
        predicates.dedup();
        let read = |predicate: &&Term| {
            let pattern = Triple::new(None, Some((*predicate).clone()), None);
            self.client.query(&pattern).at(Snapshot::Stale).allow_partial().all()
        };
        let answers = futures::future::try_join_all(predicates.iter().map(read)).await.unwrap();
        let served: Vec<_> = answers.into_iter().flat_map(|answer| answer.triples).collect();
        assert_same(&served, &held_by(&self.ring, &shards, &all), "what the node serves alone");
    }
}
