//! One long answer, of which the client reads the text of every term.

use std::time::Instant;

use anyhow::{Result, bail};
use serde::Serialize;
use tercet_client::Triple;

use crate::answers::Answer;
use crate::graph::KNOWS;
use crate::measure::with_predicate;
use crate::store::{Store, Target};

#[derive(Serialize)]
pub struct Streamed {
    seconds: f64,
    per_second: f64,
    answer: Answer,
}

pub async fn run(target: &Target) -> Result<Streamed> {
    let (store, mut answer) = (target.connect_one().await?, Answer::default());
    let began = Instant::now();
    match store {
        Store::Tercet(client) => {
            let mut triples = client.query(&with_predicate(KNOWS)).stream().await?;
            while let Some(batch) = triples.next().await? {
                answer.add_batch(&batch);
            }
        }
        Store::Oxigraph(mut sparql) => {
            // A row without two columns is left out, which makes the answer wrong.
            let add = |row: &[u8]| {
                if let Some(tab) = memchr::memchr(b'\t', row) {
                    answer.add_bytes(Triple::new(&row[..tab], KNOWS.as_bytes(), &row[tab + 1..]));
                }
            };
            sparql.select(format!("SELECT ?s ?o {{ ?s {KNOWS} ?o }}"), add).await?;
        }
        Store::Etcd(_) => bail!("etcd does not hold the graph"),
    }
    let seconds = began.elapsed().as_secs_f64();
    Ok(Streamed { seconds, per_second: answer.triples as f64 / seconds, answer })
}
