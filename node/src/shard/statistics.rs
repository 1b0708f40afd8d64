//! What a shard knows of each predicate: exact counts, and sketches of its subjects and objects.

use foldhash::HashMap;
use tercet_btree::{Blobs, Pair, Snapshot, Store, Tree};
use tercet_model::{Fingerprint, Sketch};
use tercet_proto::internal::{PredicateStatistics, StatisticsResponse};

use super::dictionary::{self, PAGE_TEXT_BYTES, TermId};
use super::index::Version;
use crate::error::StateResult;

/// Predicate to (current triples, versions in history), for those that have either.
pub(super) const COUNTS: Tree<1, 2> = Tree::new("predicates");
/// Predicate to its two sketches, for those that have current triples.
pub(super) const SKETCHES: Blobs = Blobs::new("sketches");

const PAGE_PREDICATES: usize = 1024;

/// How many predicates have any version here.
pub(super) fn len(trees: &Snapshot) -> u64 {
    trees.len(COUNTS)
}

/// Every predicate that has any version here, in ascending order.
pub(super) fn stored(trees: &Snapshot) -> StateResult<Vec<TermId>> {
    trees.iter(COUNTS).map(|pair| Ok(pair?.key[0])).collect()
}

/// Those of the sorted predicates that have any version here.
pub(super) fn stored_among(trees: &Snapshot, predicates: &[TermId]) -> StateResult<Vec<TermId>> {
    let counts = trees.first_values(COUNTS, predicates.as_chunks().0)?;
    Ok(predicates.iter().zip(counts).filter_map(|(&id, counts)| counts.and(Some(id))).collect())
}

/// A predicate's current triples, and its versions in history.
pub(super) fn counts(trees: &Snapshot, predicate: TermId) -> StateResult<[u64; 2]> {
    Ok(trees.get(COUNTS, [predicate]).next().transpose()?.unwrap_or_default())
}

pub(super) fn record(store: &mut Store, removed: &[Version], added: &[Version]) -> StateResult<()> {
    let mut deltas: HashMap<TermId, [i64; 2]> = HashMap::default();
    for (versions, sign) in [(removed, -1), (added, 1)] {
        for version in versions {
            deltas.entry(version.item.predicate).or_default()
                [usize::from(!version.is_current())] += sign;
        }
    }
    let predicates = dictionary::sorted(deltas.keys().copied());
    let before = store.first_values(COUNTS, predicates.as_chunks().0)?;
    let (mut removes, mut inserts) = (Vec::new(), Vec::new());
    for (predicate, old) in predicates.into_iter().zip(before) {
        let (base, delta) = (old.unwrap_or_default(), deltas[&predicate]);
        let new = [0, 1].map(|column| base[column].saturating_add_signed(delta[column]));
        removes.extend(old.map(|old| Pair::new([predicate], old)));
        inserts.extend((new != [0, 0]).then_some(Pair::new([predicate], new)));
        if base[0] > 0 && new[0] == 0 {
            store.remove_blob(SKETCHES, predicate)?;
        }
    }
    Ok(store.apply_exact(COUNTS, removes, inserts)?)
}

/// Notes the predicate, subject and object of triples that are present.
pub(super) fn observe(
    store: &mut Store,
    triples: impl Iterator<Item = (TermId, Fingerprint, Fingerprint)>,
) -> StateResult<()> {
    let mut seen: HashMap<TermId, Box<[Sketch; 2]>> = HashMap::default();
    for (predicate, subject, object) in triples {
        let sketches = seen.entry(predicate).or_default();
        sketches[0].add(subject);
        sketches[1].add(object);
    }
    let mut changed = Vec::new();
    store.for_each_blob(
        SKETCHES,
        &dictionary::sorted(seen.keys().copied()),
        |predicate, old| {
            let mut sketches = *seen[&predicate];
            let stored = old.unwrap_or_default().as_chunks().0;
            sketches.iter_mut().zip(stored).for_each(|(sketch, old)| sketch.merge(&Sketch(*old)));
            let new = sketches.map(|sketch| sketch.0);
            if new != stored {
                changed.push((predicate, new));
            }
        },
    )?;
    Ok(store.put_blobs(SKETCHES, changed.iter().map(|(id, new)| (*id, new.as_flattened())))?)
}

/// The next predicates with triples, of those listed if there is a list.
pub(super) fn page(
    trees: &Snapshot,
    listed: Option<&[TermId]>,
    after: Option<TermId>,
) -> StateResult<StatisticsResponse> {
    let (mut page, mut bytes) = (StatisticsResponse::default(), 0);
    for pair in trees.key_range(COUNTS, [after.map_or(0, |id| id.saturating_add(1))]..) {
        let Pair { key: [id], value: [triples, _] } = pair?;
        if triples == 0 || listed.is_some_and(|listed| listed.binary_search(&id).is_err()) {
            continue;
        }
        let predicate = dictionary::term(trees, id)?.to_string();
        bytes += predicate.len();
        let sketches = trees.blob(SKETCHES, id)?.unwrap_or_default();
        page.predicates.push(PredicateStatistics { predicate, triples, sketches });
        if page.predicates.len() == PAGE_PREDICATES || bytes > PAGE_TEXT_BYTES {
            page.next = vec![id];
            break;
        }
    }
    Ok(page)
}
