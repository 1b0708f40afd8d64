//! Lets concurrent requests share one call, and so one Raft entry, fsync or quorum check.
//!
//! There is no timer. A request goes at once if a call is free, and otherwise with the next one, so
//! batches grow with the load. A call always starts after every request in it was made.

use std::sync::Arc;

use tercet_proto::observe::Trace;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tonic::Status;

/// A batch takes no further request that would bring it past this.
const MAX_BATCH_BYTES: usize = 1 << 20;

struct Waiting<T, R> {
    item: T,
    bytes: usize,
    trace: Trace,
    reply: oneshot::Sender<Result<R, Status>>,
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
        let (sender, mut queue) = mpsc::unbounded_channel::<Waiting<T, R>>();
        tokio::spawn(async move {
            let calls = Arc::new(Semaphore::new(max_calls));
            let mut left_over = None;
            loop {
                let Ok(call) = calls.clone().acquire_owned().await else { return };
                let first = if left_over.is_some() { left_over.take() } else { queue.recv().await };
                let Some(first) = first else { return };
                // Callers are often woken together, and the rest are about to ask too.
                tokio::task::yield_now().await;
                let (mut items, mut replies, mut bytes) = (Vec::new(), Vec::new(), 0);
                let mut traces = Vec::new();
                let queued =
                    std::iter::once(first).chain(std::iter::from_fn(|| queue.try_recv().ok()));
                for waiting in queued.filter(|waiting| !waiting.reply.is_closed()).take(max_items())
                {
                    bytes += waiting.bytes;
                    if bytes > MAX_BATCH_BYTES && !items.is_empty() {
                        left_over = Some(waiting);
                        break;
                    }
                    items.push(waiting.item);
                    traces.push(waiting.trace);
                    replies.push(waiting.reply);
                }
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

fn deliver<R>(results: Result<Vec<R>, Status>, replies: Vec<oneshot::Sender<Result<R, Status>>>) {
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
    use futures::future::join_all;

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
