//! The calls that Tercet and its peers have in common.
//!
//! In etcd a triple's predicate and subject are the key, and its object is the value.

use anyhow::{Result, bail, ensure};
use clap::ValueEnum;
use tercet_client::{Client, Pattern, Transaction, Triple};

use crate::etcd::{Etcd, Put};
use crate::measure::{trusted, wait_until_applied, with_predicate};
use crate::sparql::Sparql;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum System {
    Tercet,
    Etcd,
    Oxigraph,
}

/// A running store.
pub struct Target {
    pub system: System,
    pub endpoint: String,
}

/// One client's way to a store.
pub enum Store {
    Tercet(Client),
    Etcd(Etcd),
    Oxigraph(Sparql),
}

impl Target {
    pub async fn connect_one(&self) -> Result<Store> {
        Ok(match self.system {
            System::Tercet => Store::Tercet(Client::new(&self.endpoint)?),
            System::Etcd => Store::Etcd(Etcd::connect(&self.endpoint).await?),
            System::Oxigraph => Store::Oxigraph(Sparql::connect(&self.endpoint).await?),
        })
    }

    /// The clients share `connections`, if their protocol lets them.
    pub async fn connect(&self, clients: u16, connections: u16) -> Result<Vec<Store>> {
        let mut stores = Vec::new();
        for nth in 0..clients {
            let earlier = nth.checked_sub(connections).map(|nth| &stores[usize::from(nth)]);
            let store = match earlier {
                Some(Store::Tercet(client)) => Store::Tercet(client.clone()),
                Some(Store::Etcd(etcd)) => Store::Etcd(etcd.clone()),
                Some(Store::Oxigraph(_)) | None => self.connect_one().await?,
            };
            stores.push(store);
        }
        Ok(stores)
    }
}

fn put(triple: &Triple) -> Put {
    let key = [triple.predicate.as_str(), triple.subject.as_str()].concat();
    Put { key, value: triple.object.as_str().into() }
}

impl Store {
    /// Commits the triples together, durably.
    pub async fn write(&mut self, triples: &[Triple]) -> Result<()> {
        match (self, triples) {
            (Self::Tercet(client), _) => {
                client.transact(Transaction::new().assert_all(triples)).await?;
                Ok(())
            }
            (Self::Etcd(etcd), [triple]) => etcd.put(put(triple)).await,
            (Self::Etcd(etcd), _) => etcd.put_all(triples.iter().map(put)).await,
            (Self::Oxigraph(_), _) => bail!("Oxigraph is only read from"),
        }
    }

    /// Reads (S,P,?) strictly, and fails unless the triple's object is the one match.
    pub async fn read_back(&mut self, triple: Triple<&str>) -> Result<()> {
        let Triple { subject, predicate, object } = triple;
        let is_right = match self {
            Self::Tercet(client) => {
                let pattern = Pattern::new(Some(trusted(subject)), Some(trusted(predicate)), None);
                let found = client.query(&pattern).all().await?.triples;
                matches!(&found[..], [only] if only.object.as_str() == object)
            }
            Self::Etcd(etcd) => {
                etcd.get([predicate, subject].concat()).await?.as_deref() == Some(object)
            }
            Self::Oxigraph(sparql) => {
                let (mut rows, mut is_same) = (0, false);
                let query = format!("SELECT ?o {{ {subject} {predicate} ?o }}");
                let note = |row: &[u8]| (rows, is_same) = (rows + 1, row == object.as_bytes());
                sparql.select(query, note).await?;
                rows == 1 && is_same
            }
        };
        ensure!(is_right, "the answer for {subject} {predicate} is not {object}");
        Ok(())
    }

    /// How many triples have this predicate.
    pub async fn count(&mut self, predicate: &str) -> Result<u64> {
        match self {
            Self::Tercet(client) => {
                Ok(client.query(&with_predicate(predicate)).count().await?.count)
            }
            Self::Etcd(etcd) => etcd.count(predicate).await,
            Self::Oxigraph(_) => bail!("Oxigraph's triples are not counted here"),
        }
    }

    /// Returns once every acknowledged write can be read without waiting.
    pub async fn wait_until_applied(&mut self) -> Result<()> {
        match self {
            Self::Tercet(client) => wait_until_applied(client).await,
            // It acknowledges a write only once it has applied it.
            Self::Etcd(_) | Self::Oxigraph(_) => Ok(()),
        }
    }
}
