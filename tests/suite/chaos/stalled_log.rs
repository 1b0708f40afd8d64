//! A disk fills, reserve and all, under writes that the node has already taken.

use std::cell::Cell;
use std::fs;

use futures::future::join_all;
use tercet_client::{ErrorKind, Outcome, Transaction};

use super::rig::Rig;
use crate::harness::*;

const WRITERS: usize = 16;
/// A smaller write could fit in the room that the log has already taken.
const BEYOND_PADDING: usize = 300 << 10;

#[tokio::test]
async fn writes_that_wait_for_room_are_refused_and_hold_up_no_others() {
    let mut rig = Rig::found(Shape { nodes: 1, shards: 1, replicas: 1 }).await;
    // The first router sends its writes inline, and the second stages them.
    let clients = rig.routers().map(Router::client);
    let written = Cell::new(0);
    let write = async |writer: usize| {
        let bytes = [8, BEYOND_PADDING][writer % 2];
        let triples = bulky(&format!("by{writer}"), written.get()..written.get() + 1, bytes);
        let outcome = clients[writer % 2].transact(Transaction::new().assert_all(&triples)).await;
        outcome.map(|_| written.set(written.get() + 1))
    };
    let write_until_refused = async |writer| loop {
        if let Err(error) = write(writer).await {
            return error;
        }
    };
    let fill = async {
        let is_busy = async || (written.get() > 4 * WRITERS).then_some(()).ok_or(written.get());
        eventually("the writers are under way", is_busy).await;
        let reserve = rig.fleet.sandbox.path(Member::Node(1).to_string()).join("reserve");
        eventually("the reserve is made", async || fs::remove_file(&reserve)).await;
        rig.command(Member::Node(1), "fill").await;
    };

    let writers = soon("each writer is refused", join_all((0..WRITERS).map(write_until_refused)));
    for error in tokio::join!(writers, fill).0 {
        assert_eq!(error.kind(), ErrorKind::DiskFull, "{error}");
    }
    for writer in [0, 1] {
        let error = write(writer).await.unwrap_err();
        assert_eq!((error.kind(), error.outcome()), (ErrorKind::DiskFull, Outcome::NotCommitted));
    }

    rig.heal().await;
    for writer in [0, 1] {
        eventually("writes resume", async || write(writer).await).await;
    }
}
