//! Checks that the catalog's trees agree with each other, and hashes them.

use tercet_btree::Pair;
use tercet_proto::internal::CatalogState;

use super::records::REPLACED;
use super::requests::WINDOWS;
use super::view::{NOTES, TIMES};
use crate::digest::{Digest, Pass, require};
use crate::error::StateResult;
use crate::inspection::Audit;

pub(super) fn audit(pass: Pass<'_>, state: &CatalogState) -> StateResult<Audit> {
    // Purging goes in steps, so transactions behind the horizon may still be there.
    let oldest = state.horizon.unwrap_or_default().tx.max(1);
    let first = pass.trees.iter(TIMES).next().transpose()?.map_or(oldest, |pair| pair.key[0]);
    let first = first.min(oldest);
    let (mut next, mut last_time) = (first, 0);
    let may_lack = state.topology.as_ref().is_some_and(|topology| topology.restoring().is_some());
    pass.each(TIMES, |Pair { key: [tx], value: [time] }| {
        require((tx == next || may_lack) && time > last_time, || {
            format!("the commit time of {next}")
        })?;
        (next, last_time) = (tx + 1, time);
        Ok(())
    })?;
    require(next == state.tx + 1 || may_lack, || {
        format!("the commit times against transaction {}", state.tx)
    })?;

    let mut digest = Digest::new(pass, state);
    for window in WINDOWS {
        pass.each(window, |Pair { value: [tx, time, ..], .. }| {
            let agrees = tx < first || pass.trees.contains(TIMES, [tx], [time])?;
            require(agrees, || format!("the request of transaction {tx} against its commit time"))
        })?;
        digest.tree(window)?;
    }
    digest.tree(TIMES)?;
    digest.blobs(NOTES, first..next)?;
    digest.blobs(REPLACED, first..next)?;
    Ok(Audit { tx: state.tx, hash: digest.finish() })
}
