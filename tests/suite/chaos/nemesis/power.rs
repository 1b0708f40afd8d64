//! Power cuts, which lose what was not synced.

use std::ops::Range;
use std::time::Duration;

use futures::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tercet_client::{Cid, Transaction};
use tokio::time::sleep;

use super::{Evidence, Nemesis};
use crate::chaos::rig::POWER_CUT;
use crate::harness::*;

/// Raw keys with more values than the promotion threshold, and fewer than the spread threshold.
/// There are enough of them to overflow a leaf in each shard.
fn keys_to_promote(rng: &mut StdRng) -> Transaction {
    let mut cid = || format!("{:032x}", rng.random::<u128>()).parse::<Cid>().unwrap();
    (0..32)
        .fold(Transaction::new(), |write, _| write.insert_values(cid(), [(); 40].map(|()| cid())))
}

impl Nemesis<'_> {
    fn loss(&mut self) -> String {
        if self.rng.random_bool(0.3) {
            "total".into()
        } else {
            self.rng.random::<u32>().to_string()
        }
    }

    /// The command for a cut after one of these numbers of steps.
    fn cut_command(&mut self, site: &str, steps: Range<u32>) -> String {
        format!("cut {} {site} {}", self.loss(), self.rng.random_range(steps))
    }

    pub(super) async fn cut_in(&mut self, site: &str, steps: Range<u32>) -> Evidence {
        let (node, command) = (self.victim(), self.cut_command(site, steps));
        let (evidence, mut rng) =
            (self.watch_log(node, POWER_CUT), StdRng::from_rng(&mut self.rng));
        self.rig.command(node, &command).await;
        let extra =
            || if site == "promotion" { keys_to_promote(&mut rng) } else { Transaction::new() };
        self.press(evidence, extra).await
    }

    /// Keeps a node down until the others have purged the log that it needs.
    pub(super) async fn cut_in_a_snapshot(&mut self, site: &str, steps: Range<u32>) -> Evidence {
        let node = self.victim();
        self.rig.kill(&[node]).await;
        let mut written = 0;
        for _ in 0..6 {
            written += usize::from(self.write_ballast(Transaction::new()).await.is_ok());
            // Logs are purged at a supervisor's next tick.
            sleep(Duration::from_millis(150)).await;
            if written == 2 {
                break;
            }
        }
        self.restart_into_a_cut(node, site, steps).await
    }

    /// One cut, and another among the first steps of the recovery from it.
    pub(super) async fn cut_in_recovery(&mut self) -> Evidence {
        let (node, loss) = (self.victim(), self.loss());
        self.rig.command(node, &format!("cut {loss}")).await;
        self.restart_into_a_cut(node, "anywhere", 0..8).await
    }

    async fn restart_into_a_cut(
        &mut self,
        node: Member,
        site: &str,
        steps: Range<u32>,
    ) -> Evidence {
        let (evidence, command) = (self.watch_log(node, POWER_CUT), self.cut_command(site, steps));
        self.rig.restart(node, Some(&command));
        self.press(evidence, Transaction::new).await
    }

    /// With slow fsyncs every node has writes at stake, so any that was acknowledged early is lost.
    pub(super) async fn black_out(&mut self) -> Evidence {
        let nodes = self.nodes();
        for &node in &nodes {
            self.rig.command(node, "slow 150").await;
        }
        let evidence = self.watch_log(Member::Node(self.groups[0].leader), POWER_CUT);
        let loss =
            if self.rng.random_bool(0.7) || self.is_calm { "total".into() } else { self.loss() };
        // The cut follows an acknowledgement at once. Without one there is nothing to wait for.
        sleep(self.millis(150..400)).await;
        self.write_a_keepsake().await;
        self.rig.note(format!("every node: cut {loss}"));
        let cut = format!("cut {loss}");
        let running: Vec<_> = nodes.into_iter().filter(|&node| self.rig.is_running(node)).collect();
        join_all(running.iter().map(|&node| self.rig.send(node, &cut))).await;
        evidence
    }
}
