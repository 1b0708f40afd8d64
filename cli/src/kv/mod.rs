//! `kv`: the raw key space. `edit` has its writes and their file format, and `read` its reads.

mod edit;
mod read;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Args, Subcommand};
use tercet_client::{Cid, Client};

use self::edit::{Edit, commit};
use crate::console::print_bytes;
use crate::input::{Text, read_bytes};
use crate::options::ReadFlags;
use crate::write::CommitFlags;

pub const KEY_HELP: &str =
    "A key or a value is 64 hexadecimal digits, or 32 that are zero-extended.";

#[derive(Subcommand)]
pub enum Command {
    /// Add values to a key, and print the transaction
    Insert {
        #[command(flatten)]
        key: Key,
        /// The values, none of them equal to the key
        #[arg(required = true, value_parser = parse_cid)]
        value: Vec<Cid>,
        #[command(flatten)]
        flags: CommitFlags,
    },
    /// Remove values or a whole key, and print the transaction
    Delete {
        #[command(flatten)]
        key: Key,
        /// The values
        #[arg(required_unless_present = "all", value_parser = parse_cid)]
        value: Vec<Cid>,
        /// Remove all of the key's values, and its metadata
        #[arg(long, conflicts_with = "value")]
        all: bool,
        #[command(flatten)]
        flags: CommitFlags,
    },
    /// Commit a file of edits as one transaction, and print it
    #[command(after_help = edit::HELP)]
    Batch {
        /// The file, or - for standard input
        #[arg(default_value = "-")]
        file: PathBuf,
        #[command(flatten)]
        flags: CommitFlags,
    },
    #[command(flatten)]
    Read(read::Command),
    /// Print a key's metadata, or change it and print the transaction
    Metadata(Metadata),
}

#[derive(Args)]
pub struct Key {
    /// The key: 32 or 64 hexadecimal digits
    #[arg(id = "key", value_name = "KEY", value_parser = parse_cid)]
    cid: Cid,
}

fn parse_cid(text: &str) -> Result<Cid> {
    Ok(text.strip_prefix("cid:").unwrap_or(text).parse()?)
}

impl Command {
    pub async fn run(self, client: &Client) -> Result<()> {
        let (key, edit, flags) = match self {
            Self::Insert { key, value, flags } => (key, Edit::Insert(value), flags),
            Self::Delete { key, all: true, flags, .. } => (key, Edit::DeleteKey, flags),
            Self::Delete { key, value, flags, .. } => (key, Edit::Delete(value), flags),
            Self::Batch { file, flags } => {
                return commit(client, edit::parse(&Text::read(&file)?)?, flags).await;
            }
            Self::Read(command) => return command.run(client).await,
            Self::Metadata(command) => return command.run(client).await,
        };
        commit(client, vec![(key.cid, edit)], flags).await
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("change").conflicts_with_all(["snapshot", "show_tx"]))]
pub struct Metadata {
    #[command(flatten)]
    key: Key,
    /// Set it to this text
    #[arg(long, group = "change", value_name = "TEXT", allow_hyphen_values = true)]
    set: Option<String>,
    /// Set it to the bytes of this file, up to 1 MiB, or of standard input for -
    #[arg(long, group = "change", value_name = "FILE")]
    set_file: Option<PathBuf>,
    /// Remove it
    #[arg(long, group = "change")]
    delete: bool,
    #[command(flatten)]
    read: ReadFlags,
    #[command(flatten)]
    flags: CommitFlags,
}

impl Metadata {
    async fn run(self, client: &Client) -> Result<()> {
        let key = self.key.cid;
        let edit = match (self.set, self.set_file) {
            (Some(text), _) => Edit::SetMetadata(text.into()),
            (_, Some(file)) => Edit::SetMetadata(read_bytes(&file)?),
            _ if self.delete => Edit::DeleteMetadata,
            _ => {
                ensure!(self.flags.is_empty(), "a write needs --set, --set-file or --delete");
                let content = client.lookup(key).at(self.read.snapshot()).limit(0).all().await?;
                self.read.show(content.tx);
                let metadata =
                    content.metadata.with_context(|| format!("{key} has no metadata"))?;
                return print_bytes(&metadata);
            }
        };
        commit(client, vec![(key, edit)], self.flags).await
    }
}
