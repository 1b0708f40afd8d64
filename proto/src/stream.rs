//! Streamed responses, written as plain async functions.

use futures::channel::mpsc;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, SinkExt, StreamExt};
use tonic::Status;

/// The body of a streamed response.
pub type Responses<T> = BoxStream<'static, Result<T, Status>>;

/// Where a producer puts its messages.
pub struct Outbox<T>(mpsc::Sender<Result<T, Status>>);

impl<T> Outbox<T> {
    /// Sends a message, and waits until the caller has room for it.
    pub async fn send(&mut self, message: T) -> Result<(), Status> {
        self.0.send(Ok(message)).await.map_err(|_| Status::cancelled("the caller has left"))
    }
}

/// Streams what `produce` sends, and then its error if it has one.
///
/// The producer runs only while the stream is read and is dropped with it. A slow caller therefore
/// slows it down, and one that leaves cancels it.
pub fn respond<T, F>(produce: impl FnOnce(Outbox<T>) -> F) -> Responses<T>
where
    T: Send + 'static,
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    let (mut errors, messages) = mpsc::channel(1);
    let producer = produce(Outbox(errors.clone())).map(move |outcome| {
        if let Err(status) = outcome {
            // Each sender has a slot of its own, so this fails only if the caller has left.
            errors.try_send(Err(status)).ok();
        }
        None
    });
    stream::select(messages.map(Some), producer.into_stream())
        .filter_map(std::future::ready)
        .boxed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_follows_every_message_sent_before_it() {
        let responses = respond(|mut outbox| async move {
            for number in 0..5 {
                outbox.send(number).await?;
            }
            Err(Status::unavailable("gone"))
        });
        let all = futures::executor::block_on_stream(responses).map(Result::ok);
        assert_eq!(all.collect::<Vec<_>>(), [Some(0), Some(1), Some(2), Some(3), Some(4), None]);
    }
}
