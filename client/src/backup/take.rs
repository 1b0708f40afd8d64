//! Adds one segment to a folder.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use tercet_model::TxId;
use tercet_proto::convert::Malformed;
use tercet_proto::v1::take_response::Part;
use tercet_proto::v1::{BackupSegment, BackupSpan, TakeRequest, TakeResponse};

use super::folder::Folder;
use super::frames::{Extent, Writer};
use super::{Backup, BackupError, Result, blocking};
use crate::client::Rpc;
use crate::responses::Responses;
use crate::retry::Tries;
use crate::{Client, Error, ErrorKind};

/// How often a segment is begun, if its router fails or the horizon or a move overtakes it.
const ATTEMPTS: usize = 3;

/// The folder's next segment. Unless it is listed, its file goes with it.
struct Draft {
    folder: Folder,
    /// File work that outlives a dropped call holds the draft, and so keeps other backups out.
    _lock: File,
}

impl Drop for Draft {
    fn drop(&mut self) {
        // What is left after a crash does no harm either: the next backup writes over it.
        fs::remove_file(self.folder.file(self.folder.segments.len())).ok();
    }
}

impl Draft {
    fn open(path: &Path) -> Result<Self> {
        let (folder, _lock) = Folder::lock(path)?;
        // A segment is worth nothing without those that it builds on.
        for at in folder.last().into_iter().flat_map(|last| folder.chain(last)) {
            folder.verify(at)?;
        }
        Ok(Self { folder, _lock })
    }

    fn finish(mut self, writer: Writer, span: BackupSpan) -> Result<Backup> {
        let (tx, since) = (TxId(span.end.unwrap_or_default().tx), span.since);
        let backup = Backup { tx, since: (since > 0).then_some(TxId(since)), bytes: 0 };
        let last = self.folder.last().map(|last| self.folder.span(last));
        if last.is_some_and(|last| BackupSpan { since, ..last } == span) {
            return Ok(backup);
        }
        let Extent { bytes, checksum } = writer.finish()?;
        self.folder.segments.push(BackupSegment { span: Some(span), bytes, checksum });
        self.folder.save().map(|()| Backup { bytes, ..backup })
    }
}

impl Client {
    /// Backs the whole store up as of its latest transaction, while it runs. If `folder` has an
    /// earlier backup of it, only what is new is copied. `progress` is shown the bytes written.
    ///
    /// The client's timeout limits only the time spent reconnecting. If the call fails or is
    /// dropped, the folder's earlier backups stay as they were.
    pub async fn backup(
        &self,
        folder: impl AsRef<Path>,
        mut progress: impl FnMut(u64),
    ) -> Result<Backup, BackupError> {
        let (path, mut attempt) = (folder.as_ref().to_owned(), 1);
        let draft = Arc::new(blocking(move || Draft::open(&path)).await?);
        let after = draft.folder.last().map(|last| draft.folder.end(last));
        let (writer, span) = loop {
            let send = |rpc: Rpc, request| async move { rpc.backup().take(request).await };
            let request = TakeRequest { after };
            let responses = Responses::open(Tries::of_stream(self), &request, send).await?;
            match copy(responses, &draft, &mut progress).await {
                Err(BackupError::Cluster(error)) if attempt < ATTEMPTS && may_pass(&error) => {
                    attempt += 1
                }
                outcome => break outcome?,
            }
        };
        let draft = Arc::into_inner(draft).expect("all file work has ended");
        blocking(move || draft.finish(writer, span)).await
    }
}

fn may_pass(error: &Error) -> bool {
    error.is_transient() || matches!(error.kind(), ErrorKind::Moved | ErrorKind::OutOfRange)
}

async fn copy(
    mut responses: Responses<TakeResponse>,
    draft: &Arc<Draft>,
    progress: &mut impl FnMut(u64),
) -> Result<(Writer, BackupSpan)> {
    let held = draft.clone();
    let create = move || Writer::create(&held.folder.file(held.folder.segments.len()));
    let mut writer = blocking(create).await?;
    while let Some(response) = responses.next().await? {
        let span = match &response.part {
            Some(Part::Summary(summary)) => summary.span,
            _ => None,
        };
        let held = draft.clone();
        let append = move || {
            let _held = held;
            writer.append(&response).map(|()| writer)
        };
        writer = blocking(append).await?;
        progress(writer.extent.bytes);
        if let Some(span) = span {
            return Ok((writer, span));
        }
    }
    Err(Error::malformed(Malformed::Message("a backup ended without its summary")).into())
}
