//! Every state has each account once, and the same total.

use crate::chaos::workloads::history::{Fact, Operation};

/// The first write opens the accounts.
pub fn check(history: &[Operation]) -> Vec<String> {
    let Some((opened, opening)) = history.iter().find_map(|op| Some((op.tx()?, op.write()?)))
    else {
        return vec!["the accounts were never opened".into()];
    };
    let total = |facts: &[Fact]| facts.iter().map(|(_, balance)| balance).sum::<i64>();
    let judge = |operation: &Operation| {
        let (read, tx, facts) = operation.answer()?;
        let accounts = opening.add.iter().filter(|&&fact| tx >= opened && read.covers(fact));
        let fault = if !accounts.map(|fact| fact.0).eq(facts.iter().map(|fact| fact.0)) {
            "does not have each account once"
        } else if tx >= opened && read.key.is_none() && total(facts) != total(&opening.add) {
            "has the wrong total"
        } else {
            return None;
        };
        Some(format!("read {} at transaction {tx} {fault}: {facts:?}", operation.id))
    };
    history.iter().filter_map(judge).collect()
}

#[cfg(test)]
mod tests {
    use tercet_model::{Key, Layout};

    use super::super::story::*;
    use super::*;
    use crate::chaos::workloads::history::{Read, Workload};
    use crate::chaos::workloads::{ACCOUNTS, wire};

    #[test]
    fn every_state_has_all_accounts_and_their_total() {
        let opened = Story::default().add(&[(0, 5), (1, 5)], done(2));
        opened.read(1, &[]).read(3, &[(0, 9), (1, 1)]).ask(Read::of(1), 3, &[(1, 1)]).passes(check);
        opened.read(3, &[(0, 9), (1, 5)]).fails(check, "wrong total");
        opened.read(3, &[(0, 10)]).fails(check, "each account once");
        opened.read(3, &[(0, 0), (0, 5), (1, 5)]).fails(check, "each account once");
        opened.ask(Read::of(1), 3, &[]).fails(check, "each account once");
        Story::default().read(3, &[]).fails(check, "never opened");
    }

    #[test]
    fn every_shard_of_a_small_cluster_has_an_account() {
        let predicate = wire::predicate(Workload::Transfers).cid();
        for shards in 2..=3 {
            let ring = Layout::new(shards, []);
            let home =
                |key| ring.shard(&Key::Composite(wire::subject(key).cid(), predicate), &predicate);
            assert!((0..shards).all(|shard| (0..ACCOUNTS).any(|account| home(account) == shard)));
        }
    }
}
