//! The rate and latency of commits.

use anyhow::{Result, ensure};
use tercet_client::{Client, Pattern, Triple};

use crate::answers::Answer;
use crate::crowd::{Crowd, Plan, Rate};
use crate::graph::{Graph, entity, iri};
use crate::measure::{term, trusted};
use crate::store::{Store, Target};

const LARGE_TRIPLES: u64 = 1_000;
/// More than it takes to make a large transaction.
const LARGE_ENTITIES: u64 = 100;
/// About how many commits are read back.
const SAMPLES: u64 = 100;

fn samples(count: u64) -> impl Iterator<Item = u64> {
    (0..count).step_by((count / SAMPLES).max(1) as usize)
}

/// Makes triples that no earlier run has written, and that its predicate tells from all others.
pub struct Notes {
    predicate: String,
}

impl Notes {
    pub fn fresh() -> Self {
        Self { predicate: iri(&format!("note/{:08x}", rand::random::<u32>())) }
    }

    pub fn triple(&self, number: u64) -> Triple {
        let (subject, object) = (entity(number), format!("\"note number {number}\""));
        Triple::new(&subject, &self.predicate, &object).map(|text| trusted(text))
    }

    /// Fails unless the store holds just the first `count` of them.
    pub async fn check(&self, store: &mut Store, count: u64) -> Result<()> {
        let found = store.count(&self.predicate).await?;
        ensure!(found == count, "{count} commits were acknowledged, and {found} are there");
        for triple in samples(count).map(|number| self.triple(number)) {
            store.read_back(triple.each_ref().map(|term| term.as_str())).await?;
        }
        Ok(())
    }
}

/// One new triple in each commit.
pub async fn single(target: &Target, plan: Plan) -> Result<Rate> {
    let notes = Notes::fresh();
    let commit = async |store: &mut Store, number| store.write(&[notes.triple(number)]).await;
    let rate = plan.run(target, commit).await?;
    notes.check(&mut target.connect_one().await?, rate.all_calls).await?;
    Ok(rate)
}

/// The same triple in each commit. An empty transaction would not reach the catalog.
pub async fn smallest(target: &Target, plan: Plan) -> Result<Rate> {
    let client = Client::new(&target.endpoint)?;
    let (before, triples) = (client.status().await?.tx, [Triple::new("s", "p", "o").map(term)]);
    let rate = plan.run(target, async |store: &mut Store, _| store.write(&triples).await).await?;
    let ordered = client.status().await?.tx.0 - before.0;
    ensure!(ordered >= rate.all_calls, "{} calls made only {ordered} commits", rate.all_calls);
    Ok(rate)
}

/// Transactions that go on with the graph. Their links lead all over what is there already.
pub async fn large(client: &Client, graph: &Graph, count: u64, clients: usize) -> Result<Rate> {
    // Each earlier run has raised the latest transaction by its count, so these entities are new.
    let start = graph.triples / 10 + client.status().await?.tx.0 * LARGE_ENTITIES;
    let first_entity = |number| start + number * LARGE_ENTITIES;
    let commit = async |store: &mut Store, number| {
        let mut triples = Vec::with_capacity(LARGE_TRIPLES as usize);
        graph.walk(first_entity(number), LARGE_TRIPLES, |one| triples.push(one.map(trusted)));
        store.write(&triples).await
    };
    let mut crowd = Crowd::new((0..clients).map(|_| Store::Tercet(client.clone())).collect());
    let rate = crowd.run(|number, _| number < count, commit).await?;

    for number in samples(count).map(first_entity) {
        let (subject, mut expected) = (entity(number), Answer::default());
        graph.describe(number, |triple| {
            if triple.subject == subject {
                expected.add(triple);
            }
        });
        let found = client.query(&Pattern::new(Some(trusted(&subject)), None, None)).all().await?;
        ensure!(Answer::of(&found.triples) == expected, "a wrong answer for {subject}");
    }
    Ok(rate)
}
