//! The shard's own numbering of its terms.
//!
//! Ids are given out in the order in which the log first asserts terms, so every replica agrees on
//! them. An id is never reused.

use std::borrow::Cow;

use tercet_btree::{Blobs, Pair, Snapshot, Store, Tree};
use tercet_model::{
    Batch, Cid, Fingerprint, FingerprintKey, Pattern, Term, TermKind, TermRef, Terms, Triple,
};

use crate::error::{StateError, StateResult};

pub(super) type TermId = u64;

/// [`key_of`] a fingerprint to [`Entry`].
pub(super) const IDS: Tree<2, 1> = Tree::new("dictionary");
/// Id to canonical spelling, or to [`BARE`] and a CID's 32 bytes.
pub(super) const TEXT: Blobs = Blobs::new("text");
/// No UTF-8 text starts with this byte.
const BARE: u8 = 0xFF;

/// A page of results stops growing at about this much text.
pub(super) const PAGE_TEXT_BYTES: usize = 1 << 20;

/// 96 of a fingerprint's bits. Only the terms of one shard must differ in them, and among 10^9 the
/// chance that any two do not is below 10^-11.
fn key_of(Fingerprint([first, second]): Fingerprint) -> [u64; 2] {
    [first, second >> 32]
}

/// An id, above one bit that is set while the shard knows the term only as a bare CID.
#[derive(Clone, Copy, PartialEq)]
struct Entry(u64);

impl Entry {
    fn new(id: TermId, bare: bool) -> Self {
        Self(id << 1 | u64::from(bare))
    }

    fn id(self) -> TermId {
        self.0 >> 1
    }

    fn is_bare(self) -> bool {
        self.0 & 1 == 1
    }
}

pub(super) struct Interned {
    /// Each term's id, if it has one.
    pub ids: Vec<Option<TermId>>,
    /// The terms that were known only as bare CIDs, and have turned out to be literals.
    pub revealed: Vec<TermId>,
}

/// Gives the id of each term, and numbers those that are new and come with a spelling.
pub(super) fn intern<'a>(
    store: &mut Store,
    next_id: &mut TermId,
    fingerprints: impl Iterator<Item = Fingerprint>,
    spellings: impl Iterator<Item = Option<TermRef<'a>>>,
) -> StateResult<Interned> {
    // Probing in key order visits each page of the dictionary once.
    let sorted = fingerprints.map(key_of).zip(0u32..).map(|([first, second], index)| {
        u128::from(first) << 64 | u128::from(second << 32 | u64::from(index))
    });
    let mut sorted: Vec<u128> = sorted.collect();
    sorted.sort_unstable();
    let (mut keys, mut slots) = (Vec::with_capacity(sorted.len()), vec![0u32; sorted.len()]);
    for packed in sorted {
        let (key, index) = ([(packed >> 64) as u64, packed as u64 >> 32], packed as u32);
        if keys.last() != Some(&key) {
            keys.push(key);
        }
        slots[index as usize] = keys.len() as u32 - 1;
    }
    let before = store.first_values(IDS, &keys)?;

    let mut entries: Vec<_> = before.iter().map(|found| found.map(|[word]| Entry(word))).collect();
    let (mut revealed, mut texts) = (Vec::new(), Vec::new());
    for (&slot, spelling) in slots.iter().zip(spellings) {
        let Some(spelling) = spelling else { continue };
        let slot = slot as usize;
        let bare = spelling.bare_cid();
        let id = match entries[slot] {
            None => std::mem::replace(next_id, *next_id + 1),
            Some(entry) if entry.is_bare() && bare.is_none() => {
                revealed.extend((spelling.kind() == TermKind::Literal).then_some(entry.id()));
                entry.id()
            }
            Some(_) => continue,
        };
        entries[slot] = Some(Entry::new(id, bare.is_some()));
        texts.push(match bare {
            Some(cid) => (id, Cow::Owned([&[BARE], &cid.0[..]].concat())),
            None => (id, Cow::Borrowed(spelling.as_str().as_bytes())),
        });
    }
    store.put_blobs(TEXT, texts)?;
    let (mut removes, mut inserts) = (Vec::new(), Vec::new());
    for ((key, before), entry) in keys.into_iter().zip(before).zip(&entries) {
        if let Some(Entry(word)) = *entry
            && before != Some([word])
        {
            removes.extend(before.map(|old| Pair::new(key, old)));
            inserts.push(Pair::new(key, [word]));
        }
    }
    store.apply_exact(IDS, removes, inserts)?;
    let ids = slots.into_iter().map(|slot| entries[slot as usize].map(Entry::id)).collect();
    Ok(Interned { ids, revealed })
}

pub(super) fn find(trees: &Snapshot, term: Fingerprint) -> StateResult<Option<TermId>> {
    Ok(trees.get(IDS, key_of(term)).next().transpose()?.map(|[word]| Entry(word).id()))
}

/// The ids of those of the terms that the shard has, in ascending order.
pub(super) fn find_all(trees: &Snapshot, terms: &[Fingerprint]) -> StateResult<Vec<TermId>> {
    let mut keys: Vec<_> = terms.iter().copied().map(key_of).collect();
    keys.sort_unstable();
    let found = trees.first_values(IDS, &keys)?.into_iter().flatten();
    Ok(sorted(found.map(|[word]| Entry(word).id())))
}

/// The items in ascending order, each once.
pub(super) fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<_> = items.into_iter().collect();
    items.sort_unstable();
    items.dedup();
    items
}

/// The pattern in ids, or `None` if it names a term that the shard lacks and so matches nothing.
pub(super) fn resolve(
    trees: &Snapshot,
    pattern: Pattern<Fingerprint>,
) -> StateResult<Option<Pattern<TermId>>> {
    let mut ids = [None; 3];
    for (id, term) in ids.iter_mut().zip(pattern.into_array()) {
        let Some(term) = term else { continue };
        *id = find(trees, term)?;
        if id.is_none() {
            return Ok(None);
        }
    }
    Ok(Some(ids.into()))
}

/// Calls `visit` with the spelling of each id that has one, and returns one that has none.
pub(super) fn read_terms(
    trees: &Snapshot,
    sorted_ids: &[TermId],
    mut visit: impl FnMut(TermId, TermRef<'_>),
) -> StateResult<Option<TermId>> {
    let mut missing = None;
    trees.for_each_blob(TEXT, sorted_ids, |id, stored| match stored {
        Some([BARE, cid @ ..]) if let Ok(cid) = cid.try_into() => {
            visit(id, Term::from(Cid(cid)).as_ref());
        }
        Some(text) if let Ok(text) = str::from_utf8(text) => visit(id, TermRef::trusted(text)),
        _ => missing = Some(id),
    })?;
    Ok(missing)
}

/// Calls `visit` with the spelling of each id.
pub(super) fn for_each_term(
    trees: &Snapshot,
    sorted_ids: &[TermId],
    visit: impl FnMut(TermId, TermRef<'_>),
) -> StateResult<()> {
    read_terms(trees, sorted_ids, visit)?.map_or(Ok(()), |id| Err(no_text(id)))
}

fn no_text(id: TermId) -> StateError {
    StateError::Inconsistent(format!("term {id} has no text"))
}

pub(super) fn term(trees: &Snapshot, id: TermId) -> StateResult<Term> {
    let mut found = None;
    read_terms(trees, &[id], |_, term| found = Some(term.to_term()))?;
    found.ok_or_else(|| no_text(id))
}

/// Spells out the first of `triples`: at least one, and as many as fit in a page.
pub(super) fn spell(trees: &Snapshot, mut triples: &[Triple<TermId>]) -> StateResult<Batch> {
    loop {
        let limit = if triples.len() > 1 { PAGE_TEXT_BYTES } else { usize::MAX };
        match spell_within(trees, triples, limit)? {
            Some(batch) => return Ok(batch),
            None => triples = &triples[..triples.len().div_ceil(4)],
        }
    }
}

/// Spells out all of `triples`, unless that takes more than `limit` bytes.
pub(super) fn spell_within(
    trees: &Snapshot,
    triples: &[Triple<TermId>],
    limit: usize,
) -> StateResult<Option<Batch>> {
    let mut uses: Vec<(TermId, usize)> =
        triples.iter().flat_map(|triple| triple.into_array()).zip(0..).collect();
    uses.sort_unstable_by_key(|&(id, _)| id);
    let (mut ids, mut rows) = (Vec::new(), vec![[0; 3]; triples.len()]);
    for (id, cell) in uses {
        if ids.last() != Some(&id) {
            ids.push(id);
        }
        rows.as_flattened_mut()[cell] = ids.len() as u32 - 1;
    }
    let mut terms = Terms::default();
    for some in ids.chunks(256) {
        for_each_term(trees, some, |_, term| {
            if terms.text_bytes() <= limit {
                terms.push(term);
            }
        })?;
        if terms.text_bytes() > limit {
            return Ok(None);
        }
    }
    let batch = Batch::from_parts(terms, rows);
    batch.map(Some).map_err(|error| StateError::Inconsistent(error.to_string()))
}

/// The dictionary's entry for a term with this id and this text.
pub(super) fn entry(key: FingerprintKey, id: TermId, term: TermRef<'_>) -> Pair<2, 1> {
    let Entry(word) = Entry::new(id, term.bare_cid().is_some());
    Pair::new(key_of(key.fingerprint(&term.cid())), [word])
}

/// Removes terms that no triple or history uses any more.
pub(super) fn forget(
    store: &mut Store,
    key: FingerprintKey,
    sorted_ids: &[TermId],
) -> StateResult<()> {
    let mut removes = Vec::with_capacity(sorted_ids.len());
    // A term may be offered twice, and be gone the second time.
    read_terms(store, sorted_ids, |id, term| removes.push(entry(key, id, term)))?;
    store.apply_exact(IDS, removes, Vec::new())?;
    sorted_ids.iter().try_for_each(|&id| Ok(store.remove_blob(TEXT, id)?))
}

pub(super) fn len(trees: &Snapshot) -> u64 {
    trees.len(IDS)
}
