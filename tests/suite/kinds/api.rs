//! Calls through the generated clients, which show just what a router sent and never retry.

use std::collections::BTreeMap;

use tercet_client::{Client, Term, Triple, TxId};
use tercet_proto::v1::predicates_client::PredicatesClient;
use tercet_proto::v1::search::Query;
use tercet_proto::v1::tercet_client::TercetClient;
use tercet_proto::{Timestamp, v1};
use tonic::Status;
use tonic::transport::Channel;

use crate::harness::{Router, drain, soon, unpacked};

pub struct Api {
    pub client: Client,
    channel: Channel,
}

impl Api {
    pub fn of(router: &Router) -> Self {
        Self { client: router.client(), channel: router.channel() }
    }

    pub fn predicates(&self) -> PredicatesClient<Channel> {
        PredicatesClient::new(self.channel.clone())
    }

    /// Changes definitions, and returns the progress that was reported.
    pub async fn define(
        &self,
        definitions: &[(&str, v1::Definition)],
    ) -> Result<Vec<v1::DefineResponse>, Status> {
        let declare = |(predicate, definition): &(&str, v1::Definition)| v1::Declaration {
            predicate: term(predicate),
            definition: Some(definition.clone()),
        };
        let request = v1::DefineRequest { declarations: definitions.iter().map(declare).collect() };
        drain(self.predicates().define(request).await).await
    }

    /// Gives each predicate a kind with no options.
    pub async fn register(&self, kinds: &[(&str, &str)]) {
        let definitions: Vec<_> = kinds.iter().map(|&(name, of)| (name, kind(of))).collect();
        self.define(&definitions).await.unwrap();
    }

    /// The predicates with these names, or with none given, all.
    pub async fn list(&self, names: &[&str]) -> BTreeMap<String, v1::PredicateStatus> {
        let request = v1::ListRequest { predicates: terms(names) };
        let responses = drain(self.predicates().list(request).await).await.unwrap();
        let mut listed = BTreeMap::new();
        for status in responses.into_iter().flat_map(|response| response.predicates) {
            let name = parsed(status.predicate.clone()).unwrap().to_string();
            assert_eq!(listed.insert(name, status), None, "a predicate is listed twice");
        }
        listed
    }

    pub async fn status_of(&self, predicate: &str) -> v1::PredicateStatus {
        self.list(&[predicate]).await.remove(predicate).unwrap()
    }

    pub async fn write(&self, write: v1::TransactRequest) -> Result<v1::TransactResponse, Status> {
        let mut rpc = TercetClient::new(self.channel.clone());
        Ok(soon("the write is answered", rpc.transact(write)).await?.into_inner())
    }

    /// Adds to one counter, and returns its new value.
    pub async fn add_to(&self, subject: &str, predicate: &str, delta: i64) -> i64 {
        let response = self.write(incrementing([increment(subject, predicate, delta)])).await;
        response.unwrap().counters[0]
    }

    pub async fn hits(&self, search: v1::SearchRequest) -> Result<Vec<v1::Hit>, Status> {
        let responses = drain(self.predicates().search(search).await).await?;
        Ok(responses.into_iter().flat_map(|response| response.hits).collect())
    }

    pub async fn count(&self, search: v1::SearchRequest) -> Result<u64, Status> {
        let request = v1::SearchRequest { count: true, ..search };
        Ok(drain(self.predicates().search(request).await).await?.pop().unwrap().count)
    }

    /// The hits of a strict search, as triples.
    pub async fn triples(&self, predicate: &str, query: Query) -> Vec<Triple> {
        let triple = |hit: v1::Hit| {
            Triple::new(hit.subject, term(predicate), hit.value).map(|term| parsed(term).unwrap())
        };
        self.hits(search(predicate, query)).await.unwrap().into_iter().map(triple).collect()
    }

    /// A query's matches, and what each shard did to find them.
    pub async fn explain(&self, query: v1::QueryRequest) -> (Vec<Triple>, Vec<v1::ShardWork>) {
        let request = v1::QueryRequest { explain: true, ..query };
        let call = TercetClient::new(self.channel.clone()).query(request).await;
        let mut responses = drain(call).await.unwrap();
        let explanation = responses.last_mut().unwrap().explanation.take().unwrap();
        assert!(explanation.elapsed.is_some());
        let triples = responses.into_iter().flat_map(|response| unpacked(response.triples));
        (triples.collect(), explanation.shards)
    }
}

pub fn term(text: &str) -> Option<v1::Term> {
    Some(text.parse::<Term>().unwrap().as_ref().into())
}

pub fn terms(texts: &[&str]) -> Vec<v1::Term> {
    texts.iter().filter_map(|text| term(text)).collect()
}

pub fn parsed(term: Option<v1::Term>) -> Option<Term> {
    term.map(|term| term.try_into().unwrap())
}

pub fn kind(name: &str) -> v1::Definition {
    v1::Definition { kind: name.into(), ..Default::default() }
}

pub fn kind_with(name: &str, parameter: &str, value: impl ToString) -> v1::Definition {
    v1::Definition { parameters: [(parameter.into(), value.to_string())].into(), ..kind(name) }
}

pub fn as_of(tx: TxId) -> Option<v1::ReadOptions> {
    Some(v1::ReadOptions { snapshot: Some(v1::read_options::Snapshot::AsOfTx(tx.0)) })
}

pub fn second(seconds: i64) -> Option<Timestamp> {
    Some(Timestamp { seconds, nanos: 0 })
}

pub fn increment(subject: &str, predicate: &str, delta: i64) -> v1::Increment {
    v1::Increment { subject: term(subject), predicate: term(predicate), delta }
}

pub fn incrementing(increments: impl IntoIterator<Item = v1::Increment>) -> v1::TransactRequest {
    v1::TransactRequest { increments: increments.into_iter().collect(), ..Default::default() }
}

pub fn sample(subject: &str, predicate: &str, time: Option<Timestamp>, value: &str) -> v1::Sample {
    v1::Sample { subject: term(subject), predicate: term(predicate), time, value: term(value) }
}

pub fn appending(samples: impl IntoIterator<Item = v1::Sample>) -> v1::TransactRequest {
    v1::TransactRequest { samples: samples.into_iter().collect(), ..Default::default() }
}

pub fn search(predicate: &str, query: Query) -> v1::SearchRequest {
    let search = Some(v1::Search { query: Some(query) });
    v1::SearchRequest { predicate: term(predicate), search, ..Default::default() }
}

pub fn every_value() -> Query {
    Query::Range(v1::RangeSearch::default())
}

pub fn samples_of(subject: &str) -> Query {
    Query::Samples(v1::SamplesSearch { subject: term(subject), ..Default::default() })
}

pub fn membership(subject: &str, object: &str) -> Query {
    Query::Membership(v1::MembershipSearch { subject: term(subject), object: term(object) })
}

pub fn words(text: &str, mode: v1::TextMode) -> Query {
    Query::Text(v1::TextSearch { text: text.into(), mode: mode.into() })
}
