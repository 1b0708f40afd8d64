//! Changes predicates' definitions. No triple is altered, so a change can always be called off.
//!
//! While a definition is pending the old one still rules, and shards check and index both existing
//! triples and new ones. The fence stops asserts for long enough to learn that none misfits.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tercet_kinds::{Registered, Rule};
use tercet_model::{Cid, Key, TermRef};
use tercet_proto::internal::{Conclusion, Edition, Registration, Rules, Topology};
use tercet_proto::members::Survey;
use tercet_proto::topology::{Group, THIS_TX, new_index};
use tokio::time::{Instant, sleep_until};
use tonic::Status;

use super::Coordinator;

const KEPT_CONCLUSIONS: usize = 64;
const MAX_EXAMPLES: usize = 5;

enum Finding {
    /// Some shard is still at work, or did not answer.
    Unknown,
    Fits,
    Misfits(String),
}

fn cid(registration: &Registration) -> Cid {
    TermRef::trusted(&registration.predicate).cid()
}

/// Makes the first waiting conversion's definitions pending, or concludes it if it needs no work.
pub(super) fn begin(topology: &mut Topology) {
    let Some(conversion) = topology.conversions.first() else { return };
    let mut rules = topology.rules().clone();
    match add_pending(&mut rules, &conversion.registrations, topology.epoch) {
        Ok(()) if rules.is_converting() => topology.rules = Some(rules),
        Ok(()) => conclude(topology, None, rules.tx),
        Err(refusal) => conclude(topology, Some(refusal), 0),
    }
}

fn add_pending(rules: &mut Rules, wanted: &[Registration], epoch: u64) -> Result<(), String> {
    let places: HashMap<_, _> = rules.registrations.iter().map(cid).zip(0..).collect();
    let spread: Vec<_> = rules.layout().spread.iter().map(|key| key.key()).collect();
    for (wanted, place) in wanted.iter().zip(0..) {
        let existing = places.get(&cid(wanted)).map(|&at: &usize| &mut rules.registrations[at]);
        let active = existing.as_ref().and_then(|existing| existing.active.clone());
        let both = Registered::new(&Registration { active, ..wanted.clone() })
            .map_err(|refusal| refusal.0)?;
        let (old, Some(new)) = (&both.active, &both.pending) else { continue };
        if old.definition == new.definition {
            continue;
        }
        if old.kind.rule() == Rule::Absorb {
            return Err(both.refuse("it keeps no triples, so it cannot be changed or reverted"));
        }
        let is_its =
            |key: &Key| matches!(key, Key::Composite(_, predicate) if *predicate == cid(wanted));
        if !new.kind.may_spread() && spread.iter().any(is_its) {
            let (predicate, kind) = (&both.predicate, new.name());
            return Err(format!(
                "{predicate:.200} cannot be a {kind}: one of its keys is spread over all shards"
            ));
        }
        let shares_index =
            old.name() == new.name() && old.definition.parameters == new.definition.parameters;
        let index = if shares_index { old.index } else { new_index(epoch, place) };
        let definition = Some(new.definition.clone());
        let pending = Some(Edition { definition, index, no_history_tx: 0 });
        match existing {
            Some(existing) => existing.pending = pending,
            None => {
                rules.registrations.push(Registration { pending, active: None, ..wanted.clone() })
            }
        }
    }
    Ok(())
}

fn conclude(topology: &mut Topology, refusal: Option<String>, tx: u64) {
    if !topology.conversions.is_empty() {
        let id = topology.conversions.remove(0).id;
        topology.conclusions.push(Conclusion { id, refusal, tx });
        topology.conclusions.drain(..topology.conclusions.len().saturating_sub(KEPT_CONCLUSIONS));
    }
}

fn has_no_history(edition: &Edition) -> bool {
    edition.definition.as_ref().is_some_and(|definition| definition.no_history)
}

/// Puts the pending definitions in force, or with a refusal drops them.
pub(super) fn end(topology: &mut Topology, refusal: Option<String>) {
    let rules = topology.rules.get_or_insert_default();
    rules.fenced = false;
    rules.registrations.retain_mut(|registration| {
        if let Some(mut pending) = registration.pending.take().filter(|_| refusal.is_none()) {
            if has_no_history(&pending) {
                let earlier = registration.active.as_ref().filter(|active| has_no_history(active));
                pending.no_history_tx = earlier.map_or(THIS_TX, |active| active.no_history_tx);
            }
            registration.active = Some(pending);
        }
        let definition = registration.active.as_ref().and_then(|active| active.definition.as_ref());
        definition.is_some_and(|definition| *definition != Default::default())
    });
    conclude(topology, refusal, THIS_TX);
}

impl Coordinator {
    /// Ends the conversion under way if the shards are ready, and says whether anything changed.
    pub(super) async fn finish_conversion(&self, topology: &Topology) -> Result<bool, Status> {
        let survey =
            self.members.survey(vec![topology.rules().tx; topology.shards.len()], false).await;
        let (mut rules, mut finding) = (topology.rules().clone(), inspect(topology, &survey));
        if matches!(finding, Finding::Fits) {
            let fenced = self.set_fence(true).await?;
            (rules, finding) = (fenced.rules().clone(), self.inspect_quickly(&fenced).await);
        }
        let refusal = match finding {
            // If a fence was raised, that change wakes the coordinator, which lifts it.
            Finding::Unknown => return Ok(false),
            Finding::Fits => None,
            Finding::Misfits(examples) => {
                Some(format!("the data does not fit, and nothing was changed:\n{examples}"))
            }
        };
        self.revise_rules(&rules, |topology| end(topology, refusal)).await.map(|_| true)
    }

    /// One replica of each shard is enough, so writes do not wait for a node that is slow or silent.
    async fn inspect_quickly(&self, topology: &Topology) -> Finding {
        // About a second in all, and longer after each fence that ran out, so that one is enough at last.
        let rounds = 7 + self.lapsed_fences.fetch_add(1, Ordering::Relaxed).min(3);
        for round in 0..rounds {
            let (limit, started) = (Duration::from_millis(8 << round), Instant::now());
            match inspect(topology, &self.members.survey_within(limit, Vec::new(), false).await) {
                Finding::Unknown => sleep_until(started + limit).await,
                finding => {
                    self.lapsed_fences.store(0, Ordering::Relaxed);
                    return finding;
                }
            }
        }
        Finding::Unknown
    }
}

/// What the shards have found in all writes before the topology's rules.
fn inspect(topology: &Topology, survey: &Survey) -> Finding {
    let report = |shard| {
        survey.foremost(Group::Shard(shard)).filter(|report| report.through >= topology.rules().tx)
    };
    let reports: Vec<_> = topology.shard_ids().map(report).collect();
    let misfits = reports.iter().flatten().flat_map(|report| &report.misfits).take(MAX_EXAMPLES);
    let misfits: Vec<_> = misfits.map(|misfit| format!("  {misfit}")).collect();
    if !misfits.is_empty() {
        Finding::Misfits(misfits.join("\n"))
    } else if reports.iter().all(|report| {
        report.and_then(|report| report.converted).is_some_and(|progress| progress.finished)
    }) {
        Finding::Fits
    } else {
        Finding::Unknown
    }
}
