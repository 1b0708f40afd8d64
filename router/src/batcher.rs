//! Lets concurrent requests share one call, and so one Raft entry, fsync or quorum check.
//!
//! A request goes at once if no call is under way, and otherwise with the next one, so batches grow
//! with the load. A call always starts after every request in it was made.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tercet_proto::observe::Trace;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::sleep;
use tonic::Status;

/// A batch takes no further request that would bring it past this.
const MAX_BATCH_BYTES: usize = 1 << 20;
/// The longest that a few requests wait for company while another call is under way. That one may
/// be stuck on a leader that has been replaced.
const MAX_HOLD: Duration = Duration::from_millis(10);

type Reply<R> = oneshot::Sender<Result<R, Status>>;

struct Waiting<T, R> {
    item: T,
    bytes: usize,
    trace: Trace,
    reply: Reply<R>,
}

struct Queue<T, R> {
    arrivals: mpsc::UnboundedReceiver<Waiting<T, R>>,
    /// Those that have been received, and that no call has taken yet.
    held: VecDeque<Waiting<T, R>>,
}

impl<T, R> Queue<T, R> {
    /// Waits until it holds `count` requests or a call's bytes, or says that it never will. It can
    /// be cancelled.
    async fn hold(&mut self, count: usize) -> bool {
        let mut bytes: usize = self.held.iter().take(count).map(|waiting| waiting.bytes).sum();
        while self.held.len() < count && bytes < MAX_BATCH_BYTES {
            let Some(next) = self.arrivals.recv().await else { return false };
            bytes += next.bytes;
            self.held.push_back(next);
        }
        true
    }

    /// One call's share of the requests whose callers are still waiting.
    fn take(&mut self, max_items: usize) -> (Vec<T>, Vec<Trace>, Vec<Reply<R>>) {
        self.held.extend(std::iter::from_fn(|| self.arrivals.try_recv().ok()));
        self.held.retain(|waiting| !waiting.reply.is_closed());
        let totals = self.held.iter().take(max_items).scan(0, |total, waiting| {
            *total += waiting.bytes;
            Some(*total)
        });
        let fitting = totals.take_while(|&total| total <= MAX_BATCH_BYTES).count();
        let taken = self.held.drain(..fitting.max(1).min(self.held.len()));
        taken.map(|waiting| (waiting.item, waiting.trace, waiting.reply)).collect()
    }
}

/// The queue needs no bound of its own: each entry has a caller that is waiting for it.
pub(crate) struct Batcher<T, R>(mpsc::UnboundedSender<Waiting<T, R>>);

impl<T: Send + 'static, R: Send + 'static> Batcher<T, R> {
    /// `send` makes one call, and returns a result for each item in order.
    pub fn new<F>(max_calls: usize, send: impl Fn(Vec<T>) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Vec<R>, Status>> + Send + 'static,
    {
        Self::limited(max_calls, || usize::MAX, send)
    }

    /// As [`Batcher::new`], and asks `max_items` how many items each call may take.
    pub fn limited<F>(
        max_calls: usize,
        max_items: impl Fn() -> usize + Send + 'static,
        send: impl Fn(Vec<T>) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Vec<R>, Status>> + Send + 'static,
    {
        Self::holding(MAX_HOLD, max_calls, max_items, send)
    }

    fn holding<F>(
        max_hold: Duration,
        max_calls: usize,
        max_items: impl Fn() -> usize + Send + 'static,
        send: impl Fn(Vec<T>) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Vec<R>, Status>> + Send + 'static,
    {
        let (sender, arrivals) = mpsc::unbounded_channel();
        let mut queue = Queue { arrivals, held: VecDeque::new() };
        tokio::spawn(async move {
            let (calls, mut last_items) = (Arc::new(Semaphore::new(max_calls)), 0);
            while let Ok(call) = calls.clone().acquire_owned().await
                && queue.hold(1).await
            {
                // A call costs as much as dozens of items, so a few do not follow hard on a crowd.
                tokio::select! {
                    biased;
                    _ = queue.hold(last_items / 2) => {}
                    _others_have_ended = calls.acquire_many(max_calls as u32 - 1) => {}
                    () = sleep(max_hold) => {}
                }
                // Callers are often woken together, and the rest are about to ask too.
                tokio::task::yield_now().await;
                let (items, traces, replies) = queue.take(max_items());
                last_items = items.len();
                if !items.is_empty() {
                    let answer = Trace::merge(&traces).scope(send(items));
                    tokio::spawn(async move {
                        let results = answer.await;
                        drop(call);
                        deliver(results, replies);
                    });
                }
            }
        });
        Self(sender)
    }

    pub async fn call(&self, item: T, bytes: usize) -> Result<R, Status> {
        let (reply, result) = oneshot::channel();
        // If the queue is gone, so is `reply`, and the wait below says so.
        self.0.send(Waiting { item, bytes, trace: Trace::current(), reply }).ok();
        result.await.unwrap_or_else(|_| Err(Status::unavailable("the call went unanswered")))
    }
}

fn deliver<R>(results: Result<Vec<R>, Status>, replies: Vec<Reply<R>>) {
    // A caller that has left needs no answer.
    match results {
        Ok(results) => {
            replies.into_iter().zip(results).for_each(|(to, one)| drop(to.send(Ok(one))))
        }
        Err(status) => replies.into_iter().for_each(|to| drop(to.send(Err(status.clone())))),
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use futures::future::join_all;
    use tokio::sync::Notify;
    use tokio::time::{Instant, timeout};

    use super::*;

    #[tokio::test]
    async fn waiting_requests_share_calls_up_to_the_byte_cap() {
        let batcher = Batcher::new(1, |items: Vec<u32>| async move {
            Ok(items.iter().map(|&item| (item, items.len())).collect())
        });
        let calls = (0..5).map(|item| batcher.call(item, MAX_BATCH_BYTES / 3));
        let results: Vec<_> = join_all(calls).await.into_iter().map(Result::unwrap).collect();
        assert_eq!(results, [(0, 3), (1, 3), (2, 3), (3, 2), (4, 2)]);
    }

    /// Makes requests of these sizes while a call of eight is under way, which `ends` or hangs, and
    /// gives the time until they are answered.
    async fn behind_a_crowd(max_hold: Duration, ends: bool, sizes: &[usize]) -> Duration {
        let ((begun, mut calls), end) = (mpsc::unbounded_channel(), Arc::new(Notify::new()));
        let ended = end.clone();
        let send = move |items: Vec<()>| {
            begun.send(items.len()).unwrap();
            let ended = ended.clone();
            async move {
                if items.len() == 8 {
                    ended.notified().await;
                }
                Ok(items)
            }
        };
        let batcher = Batcher::holding(max_hold, 2, || usize::MAX, send);
        let crowd = join_all((0..8).map(|_| batcher.call((), 0))).then(|_| std::future::pending());
        let later = async {
            assert_eq!(calls.recv().await, Some(8));
            let asked = Instant::now();
            let answers = join_all(sizes.iter().map(|&bytes| batcher.call((), bytes)));
            let (answers, _) = tokio::join!(answers, async { ends.then(|| end.notify_one()) });
            assert!(answers.iter().all(Result::is_ok));
            asked.elapsed()
        };
        tokio::select! {
            never = crowd => never,
            waited = timeout(Duration::from_secs(60), later) => waited.expect("they are answered"),
        }
    }

    #[tokio::test]
    async fn a_few_requests_are_held_behind_a_crowd_but_not_for_as_long_as_that_hangs() {
        assert!(behind_a_crowd(MAX_HOLD, false, &[0; 3]).await >= MAX_HOLD);
    }

    #[tokio::test]
    async fn a_hold_ends_with_half_as_many_requests_or_a_full_call_or_the_end_of_the_crowd() {
        let for_ever = Duration::from_secs(3600);
        for (ends, sizes) in [(false, &[0; 4][..]), (false, &[MAX_BATCH_BYTES]), (true, &[0])] {
            assert!(behind_a_crowd(for_ever, ends, sizes).await < for_ever);
        }
    }

    #[tokio::test]
    async fn a_call_takes_no_more_items_than_the_limit_and_none_is_lost() {
        let send = |items: Vec<u32>| async move {
            Ok(items.iter().map(|&item| (item, items.len())).collect())
        };
        let batcher = Batcher::limited(1, || 2, send);
        let calls = (0..5).map(|item| batcher.call(item, 0));
        let results: Vec<_> = join_all(calls).await.into_iter().map(Result::unwrap).collect();
        assert_eq!(results, [(0, 2), (1, 2), (2, 2), (3, 2), (4, 1)]);
    }
}
