//! Strict reads of one value each.

use anyhow::{Result, ensure};
use tercet_client::Triple;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::crowd::{Crowd, Plan, Rate};
use crate::etcd::MOST_PUTS;
use crate::graph::{Graph, NAME, entity};
use crate::measure::trusted;
use crate::store::{Store, Target};

const FILLING_CLIENTS: u16 = 16;

/// Writes every entity's name, and returns how many there are.
pub async fn fill(target: &Target, graph: &Graph) -> Result<u64> {
    let name = |number| Triple::new(&*entity(number), NAME, &graph.name(number)).map(trusted);
    let batch = MOST_PUTS as u64;
    let write = async |store: &mut Store, nth: u64| {
        let numbers = nth * batch..graph.entities.min((nth + 1) * batch);
        store.write(&numbers.map(name).collect::<Vec<_>>()).await
    };
    let mut crowd = Crowd::new(target.connect(FILLING_CLIENTS, 1).await?);
    crowd.run(|nth, _| nth * batch < graph.entities, write).await?;
    let found = target.connect_one().await?.count(NAME).await?;
    ensure!(found >= graph.entities, "{found} of {} names are there", graph.entities);
    Ok(graph.entities)
}

/// Reads and checks the name of the entity that `seed` and `number` pick, any being as likely.
pub async fn read_name(store: &mut Store, graph: &Graph, seed: u64, number: u64) -> Result<()> {
    let chosen = xxh3_64_with_seed(&number.to_le_bytes(), seed) % graph.entities;
    store.read_back(Triple::new(&entity(chosen), NAME, &graph.name(chosen))).await
}

pub async fn run(target: &Target, graph: &Graph, plan: Plan) -> Result<Rate> {
    // With a fixed seed, a later run would find just its own keys in the caches.
    let seed = rand::random();
    plan.run(target, async |store: &mut Store, nth| read_name(store, graph, seed, nth).await).await
}
