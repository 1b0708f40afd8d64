//! Backups and restores, and the fixtures that hold every later version to today's formats.

mod fixtures;
mod interruptions;
mod refusals;
mod retention;
mod story;
mod transfers;

use std::fs;
use std::path::Path;
use std::sync::Arc;

use tercet_client::{Client, Snapshot, Triple, TxId};

use crate::harness::{Output, Router, Sandbox, files_in, tercet};

/// A `tercet serve` on the folder `name`.
async fn serve(sandbox: &Arc<Sandbox>, name: &str, shards: u32) -> Router {
    let command = [tercet(), "serve", "--data", name, "--shards", &shards.to_string()];
    Router::start(sandbox, name, &command).await
}

/// Runs a command line, in which `~` stands for a space within a word.
async fn cli(router: &Router, line: &str) -> Output {
    let words: Vec<_> = line.split(' ').map(|word| word.replace('~', " ")).collect();
    router.cli(&words.iter().map(String::as_str).collect::<Vec<_>>()).await
}

/// Runs a command that prints a transaction.
async fn tx_of(router: &Router, line: &str) -> TxId {
    TxId(cli(router, line).await.succeeded().trim().parse().unwrap())
}

async fn export_at(client: &Client, tx: TxId) -> Vec<Triple> {
    let mut triples = client.export().at(Snapshot::AsOf(tx)).all().await.unwrap().triples;
    triples.sort();
    triples
}

fn copy(from: &Path, to: &Path) {
    for file in files_in(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::write(copy, fs::read(file).unwrap()).unwrap();
    }
}
