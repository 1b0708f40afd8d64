//! Sends a checked backup to a new cluster.

use std::path::Path;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tercet_model::TxId;
use tercet_proto::v1::take_response::Part;
use tercet_proto::v1::{RestorePieceRequest, TakeResponse};

use super::plan::Plan;
use super::{BackupError, RestoreOptions, RestoreProgress, Result, blocking};
use crate::Client;
use crate::client::Rpc;
use crate::retry::Tries;

/// Enough that a router prepares one piece while the shards store another.
const PIECES_AT_ONCE: usize = 3;

impl Client {
    /// Restores the backup in `folder` into a cluster that has had no transaction, and returns the
    /// transaction that the cluster is then at. The default options restore the backup's last.
    ///
    /// It checks every file that it needs before it touches the cluster. If it fails later, or is
    /// dropped, the cluster refuses reads and writes until the same restore is run again.
    pub async fn restore(
        &self,
        folder: impl AsRef<Path>,
        options: impl Into<RestoreOptions>,
        mut progress: impl FnMut(RestoreProgress),
    ) -> Result<TxId, BackupError> {
        progress(RestoreProgress::Checking);
        let (path, options) = (folder.as_ref().to_owned(), options.into());
        let plan = blocking(move || Plan::new(&path, options)).await?;
        let begin = |rpc: Rpc, request| async move { rpc.backup().begin_restore(request).await };
        let unfinished = |cause: BackupError| BackupError::Unfinished(cause.into());
        if !Tries::of_stream(self).run(&plan.begin, begin).await?.into_inner().sealed {
            self.store(&plan, &mut progress).await.map_err(unfinished)?;
        }
        let finish = |rpc: Rpc, request| async move { rpc.backup().finish_restore(request).await };
        let finished = Tries::of_stream(self).run(&plan.finish, finish).await;
        finished.map_err(|cause| unfinished(cause.into()))?;
        Ok(TxId(plan.begin.tx))
    }

    async fn store(&self, plan: &Plan, progress: &mut impl FnMut(RestoreProgress)) -> Result<()> {
        let size = |at: usize| plan.folder.segments[at].bytes;
        let (mut done, total) = (0, plan.segments.iter().map(|&(at, _)| size(at)).sum());
        for (at, superseded) in &plan.segments {
            let (mut reader, mut running) = (plan.folder.open(*at)?, FuturesUnordered::new());
            loop {
                progress(RestoreProgress::Storing { done: done + reader.extent.bytes, total });
                let frame;
                (frame, reader) = blocking(move || Ok((reader.next_message()?, reader))).await?;
                let Some(TakeResponse { part }) = frame else { break };
                let Some(Part::Piece(piece)) = part else { continue };
                let (id, piece, superseded) = (plan.begin.id, Some(piece), superseded.clone());
                running.push(self.store_piece(RestorePieceRequest { id, piece, superseded }));
                if running.len() == PIECES_AT_ONCE {
                    running.next().await.transpose()?;
                }
            }
            // A stay's end must arrive before an older segment's copy of its beginning. Otherwise
            // it would be current for a while, under a kind that it may not fit.
            while running.next().await.transpose()?.is_some() {}
            done += size(*at);
        }
        Ok(())
    }

    async fn store_piece(&self, request: RestorePieceRequest) -> crate::Result<()> {
        let send = |rpc: Rpc, request| async move { rpc.backup().restore_piece(request).await };
        Tries::of_stream(self).run(&request, send).await.map(drop)
    }
}
