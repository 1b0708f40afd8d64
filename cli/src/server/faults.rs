//! Lets the chaos suite fail a member's disk and clock. Release builds do not have it.
//!
//! If `TERCET_FAULTS` names a Unix socket, the member listens there. Each connection brings one line,
//! and is answered `ok` or with a complaint. `TERCET_FAULT_AT_START` is obeyed before all else.
//!
//! | Line | Effect |
//! |---|---|
//! | `cut LOSS` | Cuts the power. `LOSS` is `total`, or the seed of a torn disk |
//! | `cut LOSS SITE N` | The same, after `N` more steps at a [`Site`] |
//! | `slow MILLISECONDS` | Delays every fsync |
//! | `fail SITE` | Fails the next fsync there |
//! | `fill` | Fills the disk |
//! | `skew SECONDS` | Sets the wall clock ahead, or behind |
//! | `heal` | Calls all of that off |

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs, thread};

use anyhow::{Context, Result, bail};
use tercet_disk::faults::{FaultyDisk, Loss, Site};
use tercet_node::NodeConfig;
use tercet_proto::clock;
use tracing::warn;

/// Starts listening, if asked to. A node is then given the faulty disk.
pub fn listen(node: Option<&mut NodeConfig>) -> Result<()> {
    let Some(socket) = env::var_os("TERCET_FAULTS") else { return Ok(()) };
    let mut disk = None;
    if let Some(node) = node {
        node.disk = Arc::new(disk.insert(FaultyDisk::new(&node.data_dir)?).clone());
    }
    if let Ok(line) = env::var("TERCET_FAULT_AT_START") {
        obey(&line, disk.as_ref())?;
    }
    if fs::symlink_metadata(&socket).is_ok_and(|old| old.file_type().is_socket()) {
        fs::remove_file(&socket)?;
    }
    let listener = UnixListener::bind(&socket).context("cannot listen at TERCET_FAULTS")?;
    thread::spawn(move || {
        for caller in listener.incoming().flatten() {
            let outcome = serve(&caller, disk.as_ref());
            _ = writeln!(&caller, "{}", outcome.map_or_else(|e| e.to_string(), |()| "ok".into()));
        }
    });
    Ok(())
}

fn serve(caller: &UnixStream, disk: Option<&FaultyDisk>) -> Result<()> {
    let mut line = String::new();
    BufReader::new(caller).read_line(&mut line)?;
    obey(&line, disk)
}

fn obey(line: &str, disk: Option<&FaultyDisk>) -> Result<()> {
    let own_disk = || disk.context("a router has no disk");
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["cut", how] => own_disk()?.cut_power(loss(how)?),
        ["cut", how, at, steps] => own_disk()?.cut_power_at(site(at)?, steps.parse()?, loss(how)?),
        ["slow", millis] => own_disk()?.slow_syncs(Duration::from_millis(millis.parse()?)),
        ["fail", at] => own_disk()?.fail_sync(site(at)?),
        ["fill"] => own_disk()?.fill(),
        ["skew", seconds] => {
            clock::skew(seconds.parse::<i64>()?.saturating_mul(1_000_000));
            warn!("fault: the clock is off by {seconds} s");
        }
        ["heal"] => {
            clock::skew(0);
            disk.into_iter().for_each(FaultyDisk::heal);
        }
        _ => bail!("{line:?} is not a fault"),
    }
    Ok(())
}

fn loss(word: &str) -> Result<Loss> {
    Ok(if word == "total" { Loss::Total } else { Loss::Torn(word.parse()?) })
}

fn site(word: &str) -> Result<Site> {
    Ok(match word {
        "anywhere" => Site::Anywhere,
        "wal" => Site::Wal,
        "wal-roll" => Site::WalRoll,
        "checkpoint" => Site::Checkpoint,
        // The name of a dataset that only a segment with a value list has.
        "promotion" => Site::SegmentWith("list_index".into()),
        "cleaning" => Site::Cleaning,
        "snapshot" => Site::Snapshot,
        "swap" => Site::Swap,
        _ => bail!("{word:?} is not a site"),
    })
}
