//! The rule that a store which has had tokens does not open without them by accident.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tracing::warn;

/// An empty file in the folder of `serve`.
const MARKER: &str = "protected";

/// The file whose presence says that a store has had tokens, and whether it has them now.
pub struct Protection {
    marker: PathBuf,
    authenticated: bool,
}

impl Protection {
    /// For the folder of `serve`. Fails if that is protected, unless there are tokens or `--insecure`.
    pub fn of_store(folder: &Path, authenticated: bool, insecure: bool) -> Result<Self> {
        let protection = Self { marker: folder.join(MARKER), authenticated };
        protection.check(insecure, "Give --admin-token or --tokens-file")
    }

    /// The same for `cluster up`, whose marker is the file of tokens that it hands to its members.
    pub fn of_cluster(marker: PathBuf, authenticated: bool, insecure: bool) -> Result<Self> {
        let remedy = format!(
            "Give --admin-token, or keep its tokens with --tokens-file {}",
            marker.display()
        );
        Self { marker, authenticated }.check(insecure, &remedy)
    }

    fn check(self, insecure: bool, remedy: &str) -> Result<Self> {
        ensure!(
            self.authenticated || insecure || !self.marker.exists(),
            "the store in {} has had authentication on, and no token is given\n\
             {remedy}, or lift the protection with --insecure.",
            self.folder().display()
        );
        Ok(self)
    }

    /// Sets or lifts the protection. Call it with the folder locked, before anything is served.
    pub fn record(self) -> Result<()> {
        if self.marker.exists() == self.authenticated {
            return Ok(());
        }
        let change = || -> io::Result<()> {
            if self.authenticated {
                File::create(&self.marker)?.sync_all()?;
            } else {
                fs::remove_file(&self.marker)?;
                warn!("--insecure: this store has had authentication on, and now needs no token");
            }
            File::open(self.folder())?.sync_all()
        };
        change().with_context(|| format!("cannot change {}", self.marker.display()))
    }

    fn folder(&self) -> &Path {
        self.marker.parent().unwrap_or(&self.marker)
    }
}
