//! `certs`, which fills a `folder` with what an `authority` issues, and the `flags` that read it.

mod authority;
mod flags;
mod folder;

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

pub use self::flags::{MemberFlags, read_pem};
use self::folder::Folder;
use crate::console::say;

/// Ten years.
const MAX_DAYS: u32 = 3650;
const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

#[derive(Args)]
pub struct Certs {
    /// The folder, which is created if need be. Files that are there are kept
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// A name or IP address by which clients reach the servers, besides localhost. May be repeated
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    host: Vec<String>,
    /// How long the servers' and the members' certificates last
    #[arg(long, value_name = "N", default_value_t = 825)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_DAYS)))]
    days: u32,
    /// Also write `tokens`, for --tokens-file, with a random token of each role
    #[arg(long)]
    tokens: bool,
}

impl Certs {
    pub fn run(mut self) -> Result<()> {
        self.host.extend(LOOPBACK.map(String::from));
        let mut folder = Folder::open(self.folder)?;
        folder.server(&self.host, self.days)?;
        folder.member(self.days)?;
        if self.tokens {
            folder.tokens()?;
        }
        let written = folder.save()?;
        if written.is_empty() {
            say("nothing is missing, so nothing was written");
        }
        written.iter().for_each(|path| say(&format!("wrote {}", path.display())));
        Ok(())
    }
}

/// The members' certificates in a folder, which are made if they are not there.
pub fn for_members(path: PathBuf) -> Result<MemberFlags> {
    let mut folder = Folder::open(path)?;
    let flags = folder.member(MAX_DAYS)?;
    folder.save().map(|_| flags)
}
