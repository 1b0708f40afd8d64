//! What a node shows over HTTP: its readiness, and the figures that are read at each scrape.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock, Weak};

use axum::http::StatusCode;
use axum::routing::get;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tercet_btree::Cache;
use tercet_disk::{Disk, PatientDisk};
use tercet_proto::internal::ReplicaReport;
use tercet_proto::observe::{self, Sheet, Source};
use tercet_proto::topology::Group;

use crate::NodeConfig;
use crate::folder::Folder;
use crate::replicas::Replicas;

pub(crate) static REBUILDS: LazyLock<IntCounter> = LazyLock::new(|| {
    observe::counter("tercet_replica_rebuilds_total", "Damaged replicas put in quarantine.")
});

pub(crate) struct Monitor {
    /// Not the [`Folder`] itself, whose lock must end with the node.
    folder: PathBuf,
    wal: PathBuf,
    quarantine: PathBuf,
    disk: PatientDisk,
    cache_bytes: usize,
    serving: Mutex<Option<(Weak<Replicas>, Cache)>>,
}

impl Monitor {
    pub fn new(folder: &Folder, config: &NodeConfig) -> Arc<Self> {
        LazyLock::force(&REBUILDS);
        let monitor = Self {
            folder: folder.path().into(),
            wal: folder.wal(),
            quarantine: folder.quarantine(),
            disk: folder.disk.clone(),
            cache_bytes: config.cache_bytes,
            serving: Mutex::default(),
        };
        monitor.publish()
    }

    /// The node has begun to serve these replicas.
    pub fn serving(&self, replicas: &Arc<Replicas>, cache: &Cache) {
        *self.serving.lock() = Some((Arc::downgrade(replicas), cache.clone()));
    }

    pub fn stopped(&self) {
        *self.serving.lock() = None;
    }

    pub fn pages(self: Arc<Self>) -> axum::Router {
        let ready = move || {
            std::future::ready(match self.readiness() {
                Ok(()) => (StatusCode::OK, "ready".to_owned()),
                Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {cause}")),
            })
        };
        observe::pages().route("/health", get("ok")).route("/ready", get(ready))
    }

    fn current(&self) -> Option<(Arc<Replicas>, Cache)> {
        let (replicas, cache) = self.serving.lock().clone()?;
        Some((replicas.upgrade()?, cache))
    }

    /// It needs no quorum. The page is public, so the cause names no file.
    fn readiness(&self) -> Result<(), String> {
        let (replicas, _) = self.current().ok_or("the node is not serving its cluster")?;
        let failed = replicas.failed.read().keys().next().copied();
        failed.map_or(Ok(()), |group| Err(format!("its replica of {group} has stopped")))
    }

    async fn read_disk(&self, sheet: &mut Sheet) {
        let is_full = u8::from(self.disk.full().load(Ordering::Relaxed));
        sheet.put("tercet_disk_full", "1 while there is too little room for writes.", "", is_full);
        let (disk, folder) = (self.disk.clone(), self.folder.clone());
        let (wal, quarantine) = (self.wal.clone(), self.quarantine.clone());
        let measure = move || (disk.room(&folder), [folder, wal, quarantine].map(|at| size(&at)));
        let Ok((room, [all, wal, quarantine])) = tokio::task::spawn_blocking(measure).await else {
            return;
        };
        sheet.put("tercet_data_bytes", "The size of the whole data folder.", "", all);
        sheet.put("tercet_wal_bytes", "The size of the write-ahead log.", "", wal);
        sheet.put("tercet_quarantine_bytes", "Damaged files that are kept aside.", "", quarantine);
        if let Ok(room) = room {
            sheet.put("tercet_disk_free_bytes", "Room on the data's file system.", "", room.free);
            sheet.put("tercet_disk_size_bytes", "The size of that file system.", "", room.total);
        }
    }
}

impl Source for Monitor {
    fn read<'a>(&'a self, sheet: &'a mut Sheet) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let is_ready = u8::from(self.readiness().is_ok());
            sheet.put("tercet_node_ready", "1 while it serves all of its replicas.", "", is_ready);
            self.read_disk(sheet).await;
            let Some((replicas, cache)) = self.current() else { return };
            let (hits, misses) = cache.hits_and_misses();
            sheet.put("tercet_cache_hits_total", "Reads that the cache answered.", "", hits);
            sheet.put("tercet_cache_misses_total", "Reads that it did not.", "", misses);
            sheet.put("tercet_cache_bytes", "What the cache holds.", "", cache.used_bytes());
            sheet.put("tercet_cache_limit_bytes", "The most it may hold.", "", self.cache_bytes);

            // By group, since a replica that has just failed can be in two of these.
            let mut reports = std::collections::BTreeMap::new();
            for (id, shard) in replicas.shards() {
                reports.insert(id, shard.report(0, false).await);
            }
            if let Ok(catalog) = replicas.catalog() {
                reports.insert(Group::Catalog.number(), catalog.report(false, u64::MAX).await.0);
            }
            reports.extend(replicas.failure_reports().into_iter().map(|it| (it.group, it)));
            reports.values().for_each(|report| read_replica(&replicas, report, sheet));
        })
    }
}

fn read_replica(replicas: &Replicas, report: &ReplicaReport, sheet: &mut Sheet) {
    let group = Group::from_number(report.group);
    let label = match group {
        Group::Catalog => "group=\"catalog\"".to_owned(),
        Group::Shard(shard) => format!("group=\"{shard}\""),
    };
    let mut put = |name, help, value: u64| sheet.put(name, help, &label, value);
    put("tercet_replica_failed", "1 if it has stopped.", report.failure.is_some().into());
    put("tercet_replica_recovering", "1 while others fill it.", report.recovering.into());
    put("tercet_raft_leader", "1 if it leads its group.", report.leads.into());
    let Ok(raft) = replicas.raft(group) else { return };
    let (term, lag) = (raft.status().borrow().term, raft.lag());
    put("tercet_raft_term", "The Raft term, which each election raises.", term);
    put("tercet_raft_unapplied_entries", "Entries logged and not yet applied.", lag.unapplied);
    put("tercet_replica_tx", "The last transaction that it has applied.", report.through);
    if group != Group::Catalog {
        put("tercet_replica_triples", "Its current triples.", report.triples);
        put("tercet_replica_staged_bytes", "Staged writes, not yet applied.", report.staged_bytes);
    }
    for (follower, entries) in lag.followers {
        let (help, labels) =
            ("Entries that a follower lacks.", format!("{label},follower=\"{follower}\""));
        sheet.put("tercet_raft_follower_lag_entries", help, &labels, entries);
    }
}

/// Files come and go meanwhile, and one that cannot be read counts as empty.
fn size(folder: &Path) -> u64 {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let sizes = entries.filter_map(|entry| {
        let metadata = entry.metadata().ok()?;
        Some(if metadata.is_dir() { size(&entry.path()) } else { metadata.len() })
    });
    sizes.sum()
}
