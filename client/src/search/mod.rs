//! The queries that belong to a predicate's kind. They take `criteria` and give `hits`.

mod criteria;
mod hits;

pub use criteria::{Order, Point, TextMode, TimeRange, ValueRange, Wanted};
pub use hits::{Match, Nearby, Ranked, Sample, ValueCount};
use tercet_model::Term;
use tercet_proto::v1::{self, search::Query, seen_search};

use crate::client::Rpc;
use crate::responses::Responses;
use crate::retry::Tries;
use crate::wire::encode_term;
use crate::{Client, Count, Found, Items, Result, Snapshot};

/// The queries of one predicate. One that its kind does not take fails with
/// [`FailedPrecondition`](crate::ErrorKind::FailedPrecondition).
#[derive(Debug, Clone)]
#[must_use]
pub struct Searches {
    client: Client,
    predicate: Term,
}

/// A search whose hits are `T`. Finish it with [`all`](Self::all), [`count`](Self::count),
/// [`exists`](Self::exists) or [`stream`](Self::stream).
#[derive(Debug, Clone)]
#[must_use]
pub struct Search<T> {
    client: Client,
    request: v1::SearchRequest,
    decode: fn(v1::Hit) -> Result<T>,
}

impl Client {
    /// Starts a query that belongs to a predicate's kind.
    ///
    /// ```no_run
    /// # use tercet_client::{Client, Order, ValueRange};
    /// # async fn example(client: Client) -> tercet_client::Result<()> {
    /// let owns = client.search(&"owns".parse()?);
    /// let top = owns.range(ValueRange::all(), Order::Descending).limit(10).all().await?;
    /// for hit in top.items {
    ///     println!("{} owns {}", hit.subject, hit.value);
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub fn search(&self, predicate: &Term) -> Searches {
        Searches { client: self.clone(), predicate: predicate.clone() }
    }
}

impl Searches {
    /// `single` and `counter`: triples in the order of their values.
    pub fn range(&self, values: ValueRange, order: Order) -> Search<Match> {
        let descending = order == Order::Descending;
        let query = v1::RangeSearch { values: Some(values.0), descending };
        self.start(Query::Range(query), hits::matched)
    }

    /// `timeseries`: one subject's samples in the order of their times.
    pub fn samples(&self, subject: &Term, times: TimeRange, order: Order) -> Search<Sample> {
        let query = v1::SamplesSearch {
            subject: Some(encode_term(subject)),
            times: Some(times.0),
            newest_first: order == Order::Descending,
        };
        self.start(Query::Samples(query), hits::sample)
    }

    /// `timeseries`: the subjects that have a matching sample, each once.
    pub fn seen(&self, wanted: Wanted, times: TimeRange) -> Search<Term> {
        let wanted = match wanted {
            Wanted::Any => None,
            Wanted::Value(value) => Some(seen_search::Wanted::Value(encode_term(&value))),
            Wanted::Range(values) => Some(seen_search::Wanted::Values(values.0)),
        };
        self.start(Query::Seen(v1::SeenSearch { wanted, times: Some(times.0) }), hits::subject)
    }

    /// `bloom`: one hit if the triple may have been added, and none if it never was.
    pub fn membership(&self, subject: &Term, object: &Term) -> Search<()> {
        let [subject, object] = [subject, object].map(|term| Some(encode_term(term)));
        self.start(Query::Membership(v1::MembershipSearch { subject, object }), |_| Ok(()))
    }

    /// `bitmap`: each value, with how many subjects have it.
    pub fn counts(&self) -> Search<ValueCount> {
        self.start(Query::Counts(v1::CountsSearch {}), hits::value_count)
    }

    /// `bitmap`: the subjects that have any of 1 to 10,000 values, each once.
    pub fn any_of<'a>(&self, values: impl IntoIterator<Item = &'a Term>) -> Search<Term> {
        let values = values.into_iter().map(encode_term).collect();
        self.start(Query::AnyOf(v1::ValuesSearch { values }), hits::subject)
    }

    /// `bitmap`: the subjects that have all of 1 to 10,000 values.
    pub fn all_of<'a>(&self, values: impl IntoIterator<Item = &'a Term>) -> Search<Term> {
        let values = values.into_iter().map(encode_term).collect();
        self.start(Query::AllOf(v1::ValuesSearch { values }), hits::subject)
    }

    /// `geo`: the points in a box, edges included. It crosses the antimeridian if its west is
    /// greater than its east.
    pub fn within_box(&self, south_west: Point, north_east: Point) -> Search<Match> {
        let Point { longitude: west, latitude: south } = south_west;
        let Point { longitude: east, latitude: north } = north_east;
        self.start(Query::WithinBox(v1::BoxSearch { west, south, east, north }), hits::matched)
    }

    /// `geo`: the points within a distance, in no particular order.
    pub fn within_radius(&self, centre: Point, metres: f64) -> Search<Nearby> {
        let query = v1::RadiusSearch { centre: Some(centre.encode()), metres };
        self.start(Query::WithinRadius(query), hits::nearby)
    }

    /// `geo`: the `limit` nearest points, at most 10,000, nearest first.
    pub fn nearest(&self, centre: Point, limit: u64) -> Search<Nearby> {
        self.start(Query::Nearest(centre.encode()), hits::nearby).limit(limit)
    }

    /// `text`: matching literals, best first.
    pub fn text(&self, text: impl Into<String>, mode: TextMode) -> Search<Ranked> {
        let query = v1::TextSearch { text: text.into(), mode: mode.encode().into() };
        self.start(Query::Text(query), hits::ranked)
    }

    fn start<T>(&self, query: Query, decode: fn(v1::Hit) -> Result<T>) -> Search<T> {
        let request = v1::SearchRequest {
            predicate: Some(encode_term(&self.predicate)),
            search: Some(v1::Search { query: Some(query) }),
            ..Default::default()
        };
        Search { client: self.client.clone(), request, decode }
    }
}

impl<T: Send + 'static> Search<T> {
    /// Chooses the state to read. It may be from before the predicate had its kind.
    pub fn at(mut self, snapshot: Snapshot) -> Self {
        self.request.read = snapshot.encode();
        self
    }

    /// Returns or counts at most this many hits.
    pub fn limit(mut self, limit: u64) -> Self {
        self.request.limit = Some(limit);
        self
    }

    /// Collects the hits.
    pub async fn all(self) -> Result<Found<T>> {
        self.stream().await?.all().await
    }

    /// Counts the hits without fetching them.
    pub async fn count(mut self) -> Result<Count> {
        self.request.count = true;
        let last = self.open().await?.last().await?;
        Ok(Count::whole(last.tx, last.count))
    }

    /// Whether there is a hit.
    pub async fn exists(self) -> Result<bool> {
        Ok(self.limit(1).count().await?.count > 0)
    }

    /// Streams the hits.
    pub async fn stream(self) -> Result<Items<T>> {
        let (responses, decode) = (self.open().await?, self.decode);
        Ok(Items::new(responses.first()?.tx, responses, move |response| {
            response.hits.into_iter().map(decode).collect()
        }))
    }

    async fn open(&self) -> Result<Responses<v1::SearchResponse>> {
        let send = |rpc: Rpc, request| async move { rpc.predicates().search(request).await };
        Responses::open(Tries::of_call(&self.client), &self.request, send).await
    }
}
