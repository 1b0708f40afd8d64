//! Reads a shard for a backup. The pages are a move's parcels, less what only this cluster can read.

use tercet_model::Pattern;
use tercet_proto::internal::{DumpRequest, DumpResponse, Parcel};
use tercet_proto::keys::decode_fingerprints;
use tercet_proto::v1::{BackupPiece, FilterEntries};
use tonic::Status;

use super::ownership::Scope;
use super::pack::{Part, Pass};
use super::pairs::PairRange;
use super::route::{OUTSIDE, Route};
use super::view::Reading;
use super::{ShardReplica, dictionary};
use crate::error::{StateError, StateResult};

impl ShardReplica {
    pub async fn dump(&self, request: DumpRequest) -> Result<DumpResponse, Status> {
        let vantage = request.vantage.unwrap_or_default();
        // A base takes whatever history is left, so the horizon may follow it.
        let oldest = if request.since == 0 { vantage.as_of } else { request.since };
        self.read(vantage, oldest, move |reading| reading.dump(&request)).await
    }
}

impl Reading<'_> {
    fn dump(&self, request: &DumpRequest) -> StateResult<DumpResponse> {
        self.check_dropped(self.as_of, |_| true)?;
        let (route, since, until) = (Route::Backup(self.owner), request.since, self.as_of);
        let pass = Pass { route, parts: self.parts(request)?, since, until };
        let (mut parcels, next) = pass.page(self.contents, &request.after)?;
        Ok(DumpResponse {
            piece: parcels.remove(&OUTSIDE).map(|parcel| self.piece(parcel)).transpose()?,
            dropped: self.contents.dropped_by_name()?,
            horizon: self.contents.horizon,
            next,
        })
    }

    fn parts(&self, request: &DumpRequest) -> StateResult<Vec<Part>> {
        let triples = |predicate| Part::All(Scope::Triples(Pattern::new(None, predicate, None)));
        if !request.predicates.is_empty() {
            let wanted = decode_fingerprints(&request.predicates).map_err(Status::from)?;
            // A position names its part by number, so one that the shard lacks must keep its place.
            let part = |term| {
                let id = dictionary::find(self.trees, term)?;
                Ok(id.map_or(Part::Nothing, |id| triples(Some(id))))
            };
            return wanted.into_iter().map(part).collect();
        }
        let first = if request.since == 0 { triples(None) } else { Part::ChangedTriples };
        // These two have no log, so their changes are found by reading them.
        Ok(vec![first, Part::All(Scope::Pairs(PairRange::ALL)), Part::All(Scope::Absorbed)])
    }

    fn piece(&self, parcel: Parcel) -> StateResult<BackupPiece> {
        let Parcel { triples, mut stays, mut pairs, absorbed, .. } = parcel;
        let ends = pairs.iter_mut().map(|stay| &mut stay.retracted);
        let ends = ends.chain(stays.iter_mut().skip(1).step_by(2));
        ends.filter(|end| **end > self.as_of).for_each(|end| *end = 0);

        let filter = |entries: &[[u64; 5]]| {
            let (_, registered) = self.book.with_index(entries[0][0]).ok_or_else(|| {
                StateError::Inconsistent(format!("no predicate has the index {}", entries[0][0]))
            })?;
            Ok(FilterEntries {
                predicate: Some(registered.predicate.as_ref().into()),
                entries: entries.iter().flat_map(|entry| &entry[1..]).copied().collect(),
            })
        };
        let filters = absorbed.as_chunks::<5>().0.chunk_by(|a, b| a[0] == b[0]).map(filter);
        let filters = filters.collect::<StateResult<_>>()?;
        Ok(BackupPiece { transactions: Vec::new(), triples, stays, pairs, filters })
    }
}
