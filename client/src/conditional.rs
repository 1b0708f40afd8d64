//! Read, decide and write, as one serializable step.

use std::sync::Arc;
use std::time::Duration;

use tercet_model::{Cid, Pattern, Triple, TxId};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::retry::backoff;
use crate::{Client, Commit, ErrorKind, KeyContent, Outcome, Result, Snapshot, Transaction};

/// How long a client without a timeout goes on losing races.
const PATIENCE: Duration = Duration::from_secs(60);

/// The reads of one round of [`Client::transact_with`]. They all see one transaction's state, and
/// each pattern or raw key becomes a guard on the write.
#[derive(Debug, Clone)]
pub struct Reads {
    client: Client,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Debug, Default)]
struct Seen {
    tx: Option<TxId>,
    patterns: Vec<Pattern>,
    keys: Vec<Cid>,
}

impl Reads {
    /// The triples that match.
    pub async fn query(&self, pattern: &Pattern) -> Result<Vec<Triple>> {
        let read = |snapshot| async move {
            let answer = self.client.query(pattern).at(snapshot).all().await?;
            Ok((answer.tx, answer.triples))
        };
        self.record(std::slice::from_ref(pattern), read).await
    }

    /// How many triples match.
    pub async fn count(&self, pattern: &Pattern) -> Result<u64> {
        let read = |snapshot| async move {
            let answer = self.client.query(pattern).at(snapshot).count().await?;
            Ok((answer.tx, answer.count))
        };
        self.record(std::slice::from_ref(pattern), read).await
    }

    /// The triples that match each pattern, in one call.
    pub async fn query_many(&self, patterns: &[Pattern]) -> Result<Vec<Vec<Triple>>> {
        let read = |snapshot| async move {
            let answers = self.client.query_many(patterns).at(snapshot).all().await?;
            Ok((answers.tx, answers.each))
        };
        self.record(patterns, read).await
    }

    /// A raw key's values and metadata.
    pub async fn lookup(&self, key: Cid) -> Result<KeyContent> {
        let read = |snapshot| async move {
            let content = self.client.lookup(key).at(snapshot).all().await?;
            Ok((content.tx, content))
        };
        self.seen.lock().await.keys.push(key);
        self.record(&[], read).await
    }

    async fn record<T, F: Future<Output = Result<(TxId, T)>>>(
        &self,
        patterns: &[Pattern],
        read: impl FnOnce(Snapshot) -> F,
    ) -> Result<T> {
        let mut seen = self.seen.lock().await;
        seen.patterns.extend_from_slice(patterns);
        if let Some(tx) = seen.tx {
            drop(seen);
            return Ok(read(Snapshot::AsOf(tx)).await?.1);
        }
        // The first read picks the snapshot, so any that run beside it wait for the lock.
        let (tx, answer) = read(Snapshot::Strict).await?;
        seen.tx = Some(tx);
        Ok(answer)
    }

    async fn guard(&self, transaction: Transaction) -> Transaction {
        let Seen { tx, patterns, keys } = &mut *self.seen.lock().await;
        patterns.sort_unstable();
        patterns.dedup();
        keys.sort_unstable();
        keys.dedup();
        match tx {
            Some(tx) => transaction.guard(*tx, &*patterns).guard_keys(*tx, keys.iter().copied()),
            None => transaction,
        }
    }
}

impl Client {
    /// Commits the transaction that `decide` returns, provided that nothing it read has changed.
    /// If something has, it pauses and runs `decide` again, until the client's timeout or else for
    /// a minute. If `decide` returns an empty transaction, nothing is committed.
    ///
    /// ```no_run
    /// # use tercet_client::{Client, Pattern, Transaction, Triple};
    /// # async fn example(client: Client) -> tercet_client::Result<()> {
    /// let owner = &Pattern::new(Some("lock".parse()?), Some("owner".parse()?), None);
    /// let mine = &Triple::parse("lock", "owner", "alice")?;
    /// let commit = client
    ///     .transact_with(|reads| async move {
    ///         let free = reads.count(owner).await? == 0;
    ///         Ok(if free { Transaction::new().assert(mine) } else { Transaction::new() })
    ///     })
    ///     .await?;
    /// let won = commit.is_some();
    /// # Ok(())
    /// # }
    /// ```
    pub async fn transact_with<F: Future<Output = Result<Transaction>>>(
        &self,
        mut decide: impl FnMut(Reads) -> F,
    ) -> Result<Option<Commit>> {
        let give_up = Instant::now() + self.timeout().unwrap_or(PATIENCE);
        let mut conflicts = 0;
        loop {
            let reads = Reads { client: self.clone(), seen: Arc::default() };
            let transaction = decide(reads.clone()).await?;
            if transaction.is_empty() {
                return Ok(None);
            }
            let error = match self.transact(reads.guard(transaction).await).await {
                Ok(commit) => return Ok(Some(commit)),
                Err(error) => error,
            };
            conflicts += 1;
            let resume = Instant::now() + backoff(conflicts);
            let lost =
                (error.kind(), error.outcome()) == (ErrorKind::Aborted, Outcome::NotCommitted);
            if !lost || resume >= give_up {
                return Err(error);
            }
            tokio::time::sleep_until(resume).await;
        }
    }
}
