//! Cuts an answer into chunks, at its reader's pace.

use std::io;

use bytes::Bytes;
use tercet_model::TxId;
use tercet_sparql::Format;
use tonic::Status;

use super::Job;

/// An answer that fails before it has this much gets a status of its own.
const CHUNK_BYTES: usize = 64 << 10;

pub(super) struct Chunk {
    pub tx: TxId,
    pub format: Option<Format>,
    pub data: Bytes,
    pub is_last: bool,
}

pub(super) struct Writer<'a> {
    job: &'a Job,
    tx: TxId,
    format: Format,
    buffer: Vec<u8>,
}

impl<'a> Writer<'a> {
    pub fn new(job: &'a Job, tx: TxId, format: Format) -> Self {
        Self { job, tx, format, buffer: Vec::new() }
    }

    fn send(&mut self, is_last: bool) -> Result<(), Status> {
        let next = Vec::with_capacity(if is_last { 0 } else { CHUNK_BYTES });
        let data = std::mem::replace(&mut self.buffer, next).into();
        let chunk = Chunk { tx: self.tx, format: Some(self.format), data, is_last };
        let left = |_| Status::cancelled("the caller has left");
        self.job.wait(async { self.job.sender.send(Ok(chunk)).await.map_err(left) })
    }

    pub fn finish(mut self) -> Result<(), Status> {
        self.send(true)
    }
}

impl io::Write for Writer<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() == CHUNK_BYTES {
            self.send(false).map_err(io::Error::other)?;
        }
        let taken = bytes.len().min(CHUNK_BYTES - self.buffer.len());
        self.buffer.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
