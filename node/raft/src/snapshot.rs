//! Streams a checkpoint's files from a leader to a replica that the log cannot bring up to date.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt};
use tercet_disk::{Disk, File};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::error::{At, blocking};
use crate::folder::Folder;
use crate::network::{Network, Standing, silent};
use crate::proto::SnapshotPart;
use crate::proto::snapshot_part::{self, Begin, Chunk, Part};
use crate::state_machine::{Snapshot, SnapshotFiles};
use crate::types::{Vote, decode_raft_state, encode_raft_state};
use crate::{Error, NodeId, wire};

const CHUNK_BYTES: u64 = 1 << 20;
/// How long one chunk may take. The receiver syncs each file before it reads on.
const CHUNK_PATIENCE: Duration = Duration::from_secs(30);
/// How long the receiver may take to finish its own checkpoint and open the new machine.
const INSTALL_PATIENCE: Duration = Duration::from_secs(120);

/// Sends a snapshot to `node`, and returns its vote once it has installed or refused it.
pub async fn send(
    network: &Network,
    node: NodeId,
    leader: Vote,
    snapshot: Snapshot,
) -> Result<Vote, Status> {
    let mut client = network.client(node)?;
    // openraft asks again and again for a replica that is down, and each try would read every file.
    if network.standing(node) == Some(Standing::Silent) {
        return Err(silent());
    }
    network.followers.lock().spare(node)?;
    let internal = |error| network.fail(&error);
    // Damage that nothing has read yet must not be passed on.
    let pin = snapshot.snapshot.pin.clone();
    blocking(move || pin.verify().map_err(Error::Machine)).await.map_err(internal)?;
    let (parts, body) = mpsc::channel(2);
    let feed = async {
        let put = async |part| {
            let sent = timeout(CHUNK_PATIENCE, parts.send(SnapshotPart { part: Some(part) })).await;
            // If the call has ended, its response says why.
            sent.map(|sent| sent.is_ok()).map_err(|_| silent())
        };
        let paths = snapshot.snapshot.files.clone();
        let listed = paths.clone();
        let files = blocking(move || listed.iter().map(|path| describe(path)).collect());
        let files: Vec<snapshot_part::File> = files.await.map_err(internal)?;
        let begin = Begin {
            group: network.group,
            leader: Some(wire::ballot(leader)),
            raft_state: encode_raft_state(&snapshot.meta).into(),
            files: files.clone(),
        };
        put(Part::Begin(begin)).await?;
        'files: for (path, file) in paths.into_iter().zip(files) {
            for offset in (0..file.size).step_by(CHUNK_BYTES as usize) {
                let (disk, path) = (network.disk.clone(), path.clone());
                let length = CHUNK_BYTES.min(file.size - offset);
                let chunk = blocking(move || read_chunk(&*disk, &path, offset, length));
                if !put(Part::Chunk(chunk.await.map_err(internal)?)).await? {
                    break 'files;
                }
            }
        }
        sleep(INSTALL_PATIENCE).await;
        Err(silent())
    };
    tokio::select! {
        reply = client.install_snapshot(ReceiverStream::new(body)) => {
            let vote = wire::vote(reply?.into_inner().ballot)?;
            tracing::info!(group = %network.name, node, "sent a snapshot");
            Ok(vote)
        }
        failure = feed => failure,
    }
}

fn describe(path: &Path) -> Result<snapshot_part::File, Error> {
    let name = path.file_name().and_then(|name| name.to_str());
    let name = name.ok_or_else(|| Error::Invalid(format!("{} has no name", path.display())))?;
    Ok(snapshot_part::File { name: name.to_owned(), size: path.metadata().at(path)?.len() })
}

fn read_chunk(disk: &dyn Disk, path: &Path, offset: u64, length: u64) -> Result<Chunk, Error> {
    let mut data = vec![0; length as usize];
    disk.open(path).and_then(|file| file.read_at(&mut data, offset)).at(path)?;
    Ok(Chunk { checksum: crc32fast::hash(&data), data: data.into() })
}

pub async fn next_part(
    parts: &mut (impl Stream<Item = Result<SnapshotPart, Status>> + Unpin),
) -> Result<Part, Status> {
    let part = timeout(CHUNK_PATIENCE, parts.next()).await.map_err(|_| silent())?.transpose()?;
    part.and_then(|part| part.part).ok_or_else(|| wire::malformed("the snapshot ends early"))
}

fn is_plain(name: &str) -> bool {
    // The file system would refuse a longer one, and that would pass for a failure of the disk.
    const MAX_BYTES: usize = 255;
    !matches!(name, "" | "." | "..") && !name.contains(['/', '\0']) && name.len() <= MAX_BYTES
}

/// Makes the files that follow `begin` durable in the folder's incoming sibling.
pub async fn receive(
    network: &Network,
    folder: &Folder,
    leader: Vote,
    begin: Begin,
    mut parts: impl Stream<Item = Result<SnapshotPart, Status>> + Unpin,
) -> Result<Snapshot, Status> {
    let internal = |error| network.fail(&error);
    let dir = folder.incoming();
    let meta = decode_raft_state(&begin.raft_state, &dir)
        .map_err(|error| Status::invalid_argument(error.to_string()))?;
    if meta.last_log_id.is_none_or(|last| last.leader_id.term > leader.leader_id.term) {
        return Err(wire::malformed("the snapshot is empty, or later than its leader"));
    }
    let mut names = BTreeSet::new();
    if !begin.files.iter().all(|file| is_plain(&file.name) && names.insert(&file.name)) {
        return Err(wire::malformed("a snapshot's file names must be plain and distinct"));
    }

    let (target, incoming) = (folder.clone(), dir.clone());
    let create = move || {
        target.discard_incoming()?;
        target.disk.create_dir(&incoming).at(&incoming)
    };
    blocking(create).await.map_err(internal)?;
    let mut files = Vec::new();
    for file in &begin.files {
        let path = dir.join(&file.name);
        receive_file(network, path.clone(), file.size, &mut parts).await?;
        files.push(path);
    }
    let (disk, incoming) = (folder.disk.clone(), dir.clone());
    blocking(move || disk.sync_dir(&incoming).at(&incoming)).await.map_err(internal)?;
    Ok(Snapshot { meta, snapshot: SnapshotFiles { dir, files, pin: Arc::new(()) } })
}

async fn receive_file(
    network: &Network,
    path: PathBuf,
    size: u64,
    parts: &mut (impl Stream<Item = Result<SnapshotPart, Status>> + Unpin),
) -> Result<(), Status> {
    let (disk, internal) = (network.disk.clone(), |error| network.fail(&error));
    let open = move || Ok(Arc::new((disk.open_for_write(&path).at(&path)?, path)));
    let target: Arc<(Box<dyn File>, PathBuf)> = blocking(open).await.map_err(internal)?;
    let mut offset = 0;
    while offset < size {
        let Part::Chunk(Chunk { data, checksum }) = next_part(parts).await? else {
            return Err(wire::malformed("a snapshot begins twice"));
        };
        let length = data.len() as u64;
        if length == 0 || length > size - offset {
            return Err(wire::malformed("a chunk does not fit its file"));
        }
        if crc32fast::hash(&data) != checksum {
            return Err(Status::data_loss("a snapshot's chunk fails its checksum"));
        }
        let target = target.clone();
        blocking(move || target.0.write_at(&data, offset).at(&target.1)).await.map_err(internal)?;
        offset += length;
    }
    blocking(move || target.0.sync().at(&target.1)).await.map_err(internal)
}
