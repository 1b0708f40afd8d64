//! Replicas that are removed from a running host.

use std::fs;

use super::cluster::{Cluster, GROUP, wait_until};
use super::replication::forgetful;
use crate::wal::Wal;
use crate::{Config, GroupError};

fn folders(cluster: &Cluster) -> Vec<String> {
    let entries = fs::read_dir(cluster.dir(1)).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn a_removed_group_fails_its_callers_and_leaves_nothing_behind() {
    let mut cluster = Cluster::of(&[1], |config| config.segment_bytes = 1 << 20);
    cluster.write_many(3, 500_000);
    for leftover in ["machine.incoming", "machine.new"] {
        fs::create_dir(cluster.dir(1).join(leftover)).unwrap();
    }
    let node = &cluster.nodes[&1];
    let mut status = node.group.status();
    let waiter = node.runtime.spawn(async move { status.wait_for(|_| false).await.is_err() });
    assert_eq!(node.host.groups(), [GROUP]);

    cluster.remove(1).unwrap();

    wait_until("the waiter is told", || waiter.is_finished());
    assert!(node.runtime.block_on(waiter).unwrap());
    assert!(matches!(node.propose("a"), Err(GroupError::Stopped(_))));
    assert!(matches!(node.read(), Err(GroupError::Stopped(_))));
    assert!(matches!(node.reconfigure(&[1]), Err(GroupError::Stopped(_))));
    assert!(node.host.groups().is_empty());
    assert_eq!(folders(&cluster), ["wal"]);
    wait_until("the WAL is given back", || cluster.wal_bytes(1) < 400 << 10);
    cluster.remove(1).unwrap();

    cluster.kill(1);
    cluster.start(1);
    assert!(cluster.nodes[&1].read().unwrap().is_empty());
}

#[test]
fn a_crash_at_any_step_of_a_removal_leaves_a_group_that_starts_and_can_be_removed() {
    let mut cluster = Cluster::of(&[1, 2], forgetful);
    for steps in 0.. {
        cluster.write_many(1, 300_000);
        cluster.converge();
        wait_until("the log is purged", || cluster.wal_bytes(1) < 280_000);
        cluster.reconfigure(&[2]);

        cluster.nodes[&1].disk.die_after(steps);
        let finished = cluster.remove(1).is_ok();
        cluster.kill(1);

        let config = Config::new(1, cluster.dir(1).join("wal"));
        let listed = Wal::open(&config).unwrap().groups() == [GROUP];
        assert!(listed || folders(&cluster) == ["wal"], "after {steps} steps");
        assert!(!(listed && finished));
        cluster.join(1, &[1, 2]);
        if steps % 2 == 1 {
            cluster.remove(1).unwrap();
            assert_eq!(folders(&cluster), ["wal"]);
            cluster.join(1, &[1, 2]);
        }
        cluster.reconfigure(&[1, 2]);
        cluster.converge();
        if finished {
            break;
        }
    }
}
