//! Many clients at once, each of which makes its next call as soon as its last is answered.

use std::cell::{Cell, LazyCell};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use futures::future::try_join_all;
use serde::Serialize;

use crate::measure::{Latency, timed};
use crate::store::{Store, Target};

/// How much of the measured time is spent on warming up before it.
pub const WARM_UP_SHARE: f64 = 0.25;

#[derive(Args, Clone, Copy)]
pub struct Plan {
    /// How many calls are under way at once.
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    clients: u16,
    /// How many gRPC connections they share. Over HTTP/1.1 each client has its own.
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    connections: u16,
    /// How long to measure for, after a quarter as long of warming up.
    #[arg(long, default_value_t = 3.0)]
    seconds: f64,
}

#[derive(Serialize)]
pub struct Rate {
    per_second: f64,
    seconds: f64,
    #[serde(flatten)]
    latency: Latency,
    /// With those of the warm-up.
    pub all_calls: u64,
}

pub struct Crowd {
    clients: Vec<Store>,
    calls: Cell<u64>,
}

impl Plan {
    /// Each call is given a number of its own, from 0 up.
    pub async fn run(
        self,
        target: &Target,
        call: impl AsyncFn(&mut Store, u64) -> Result<()>,
    ) -> Result<Rate> {
        let mut crowd = Crowd::new(target.connect(self.clients, self.connections).await?);
        let mut run_for = async |seconds| {
            let length = Duration::try_from_secs_f64(seconds)?;
            crowd.run(|_, elapsed| elapsed < length, &call).await
        };
        run_for(self.seconds * WARM_UP_SHARE).await?;
        run_for(self.seconds).await
    }
}

impl Crowd {
    pub fn new(clients: Vec<Store>) -> Self {
        Self { clients, calls: Cell::new(0) }
    }

    /// Makes calls while `go_on` accepts the next one's number and the time so far. The clock runs
    /// until the store has applied them all, so it gains nothing by leaving work for later.
    pub async fn run(
        &mut self,
        go_on: impl Fn(u64, Duration) -> bool,
        call: impl AsyncFn(&mut Store, u64) -> Result<()>,
    ) -> Result<Rate> {
        // Setting up thousands of clients takes a while, so the first call starts the clock.
        let began = &LazyCell::new(Instant::now);
        let (calls, go_on, call) = (&self.calls, &go_on, &call);
        let clients = self.clients.iter_mut().map(|store| async move {
            let mut micros = Vec::new();
            while go_on(calls.get(), began.elapsed()) {
                micros.push(timed(call(store, calls.replace(calls.get() + 1))).await?.1);
            }
            anyhow::Ok(micros)
        });
        // The clients share one task, which Tokio would otherwise interrupt after every few calls.
        let micros = tokio::task::unconstrained(try_join_all(clients)).await?.concat();
        if let Some(store) = self.clients.first_mut() {
            store.wait_until_applied().await?;
        }
        let seconds = began.elapsed().as_secs_f64();
        let per_second = micros.len() as f64 / seconds;
        Ok(Rate { per_second, seconds, latency: Latency::of(micros)?, all_calls: calls.get() })
    }
}
