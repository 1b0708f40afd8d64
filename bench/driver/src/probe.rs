//! The latency of a trickle of reads and writes, while the store does something else.
//!
//! Calls go out by the clock, whether or not earlier ones have been answered. A stall therefore
//! counts once for each call that it holds up, and not just once.

use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use futures::future::try_join;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tercet_client::Client;
use tokio::signal::unix::{SignalKind, signal};

use crate::commits::Notes;
use crate::graph::Graph;
use crate::measure::{Latency, timed};
use crate::reads::read_name;
use crate::store::Store;

#[derive(Serialize)]
pub struct Probed {
    read: Latency,
    write: Latency,
}

pub async fn run(client: &Client, graph: &Graph, period: Duration) -> Result<Probed> {
    let (notes, seed, store) = (&Notes::fresh(), rand::random(), || Store::Tercet(client.clone()));
    let mut stop = signal(SignalKind::terminate())?;
    read_name(&mut store(), graph, seed, u64::MAX).await?;
    println!("ready");

    let mut clock = tokio::time::interval(period);
    let ticks = stream::poll_fn(|context| clock.poll_tick(context).map(Some));
    let both = |(number, _)| async move {
        let (mut reader, mut writer, note) = (store(), store(), [notes.triple(number)]);
        let read = timed(read_name(&mut reader, graph, seed, number));
        let (((), read), ((), write)) = try_join(read, timed(writer.write(&note))).await?;
        anyhow::Ok((read, write))
    };
    let calls = stream::iter(0..).zip(ticks).take_until(stop.recv()).map(both);
    let (reads, writes): (Vec<f64>, Vec<f64>) =
        pin!(calls.buffer_unordered(usize::MAX)).try_collect().await?;
    notes.check(&mut store(), writes.len() as u64).await?;
    Ok(Probed { read: Latency::of(reads)?, write: Latency::of(writes)? })
}
