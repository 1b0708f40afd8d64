//! Checkpoints that a quiet machine gets for its own sake.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::cluster::{Cluster, wait_until};
use super::replication::forgetful;
use super::toy::{self, Probe, SAVE};
use crate::Origin;

fn mess(probe: &Probe) -> usize {
    probe.mess.load(SeqCst)
}

#[test]
fn a_quiet_machine_is_tidied_with_no_new_entry_where_that_is_allowed() {
    let mut cluster = Cluster::of(&[1, 2, 3], forgetful);
    for (&id, node) in &cluster.nodes {
        node.probe.mess.store(3, SeqCst);
        node.may_tidy.store(id != 3, SeqCst);
    }

    cluster.write(SAVE);

    for node in [1, 2] {
        wait_until("it is tidy", || mess(&cluster.nodes[&node].probe) == 0);
    }
    assert_eq!(mess(&cluster.nodes[&3].probe), 3);
    cluster.nodes[&3].may_tidy.store(true, SeqCst);
    wait_until("it is tidy", || mess(&cluster.nodes[&3].probe) == 0);
    cluster.kill(1);
    cluster.start(1);
    cluster.write("after");
    cluster.converge();
}

#[test]
fn a_nodes_groups_tidy_one_at_a_time_and_go_on_saving_meanwhile() {
    let cluster = Cluster::of(&[1], forgetful);
    let node = &cluster.nodes[&1];
    let start = |number, probe: &Arc<Probe>| {
        probe.mess.store(1, SeqCst);
        let open = toy::opener(Arc::new(node.disk.clone()), probe.clone());
        let dir = cluster.dir(1).join(format!("group-{number}"));
        let group = node.host.start(number, dir, open, Origin::Founder { members: vec![1] });
        node.runtime.block_on(group).unwrap()
    };
    let (first, second) = (Arc::<Probe>::default(), Arc::<Probe>::default());
    let gate = first.gate.blocking_lock();
    node.may_tidy.store(true, SeqCst);
    let _first_group = start(8, &first);
    wait_until("the first has begun", || mess(&first) == 0);

    // Only a quiet group is saved for so little, so by then the second has asked for a turn.
    let group = start(9, &second);
    node.runtime.block_on(group.propose(vec![0; 100 << 10].into())).unwrap();
    wait_until("the second is saved", || second.checkpoints.load(SeqCst) > 0);
    assert_eq!(mess(&second), 1);

    drop(gate);
    wait_until("the second is tidy", || mess(&second) == 0);
}

#[test]
fn a_machine_that_a_command_has_tidied_is_still_saved_when_quiet() {
    let mut cluster = Cluster::of(&[1], forgetful);
    let probe = cluster.nodes[&1].probe.clone();
    probe.mess.store(1, SeqCst);
    cluster.write(SAVE);
    wait_until("it is saved", || probe.checkpoints.load(SeqCst) == 1);
    cluster.write("applied once the checkpoint is published as untidy");

    probe.mess.store(0, SeqCst);
    cluster.nodes[&1].may_tidy.store(true, SeqCst);
    cluster.write(vec![0; 100 << 10]);

    wait_until("it is saved again", || probe.checkpoints.load(SeqCst) > 1);
}
