//! The flags that say who may use a server, and the file of tokens.
//!
//! No message here quotes a value or a line, since any of them may be a token in the wrong place.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, FromArgMatches};
use tercet_proto::auth::{Access, Digest, Role, Tokens};
use tracing::{info, warn};

use super::settings;
use crate::discreet;

const HEADING: &str = "Access";
/// In `cluster up`'s folder.
pub const MEMBERS_FILE: &str = "members.tokens";
const DIGEST_PREFIX: &str = "sha256:";
/// A shorter token gets a warning.
const SAFE_LENGTH: usize = 16;

// The tokens are checked after parsing, and may start with a hyphen, because clap's errors quote.
#[derive(Args)]
pub struct AccessFlags {
    /// A token that may do anything. Any token turns authentication on
    #[arg(long, value_name = "TOKEN", env = "TERCET_ADMIN_TOKEN", hide_env_values = true)]
    #[arg(allow_hyphen_values = true, help_heading = HEADING)]
    admin_token: Option<String>,
    /// A token that may read and change data
    #[arg(long, value_name = "TOKEN", env = "TERCET_WRITE_TOKEN", hide_env_values = true)]
    #[arg(allow_hyphen_values = true, help_heading = HEADING)]
    write_token: Option<String>,
    /// A token that may only read
    #[arg(long, value_name = "TOKEN", env = "TERCET_READ_TOKEN", hide_env_values = true)]
    #[arg(allow_hyphen_values = true, help_heading = HEADING)]
    read_token: Option<String>,
    /// A file of tokens, with a role (read, write or admin) and a token on each line
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    tokens_file: Option<PathBuf>,
    /// Names by which HTTP clients may call this server, beside localhost and IP addresses
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = parse_host)]
    #[arg(help_heading = HEADING)]
    allow_host: Vec<String>,
}

impl AccessFlags {
    /// Whether callers will need a token. If so, [`open`](Self::open) finds one or fails.
    pub fn is_on(&self) -> bool {
        self.tokens_file.is_some() || self.given().next().is_some()
    }

    pub fn open(&self) -> Result<Access> {
        let access = Access::new(self.tokens()?, self.allow_host.clone());
        self.announce();
        Ok(access)
    }

    /// Logs whether authentication is on, and each variable that seems meant to turn it on but does not.
    pub fn announce(&self) {
        let known = settings::variables();
        for (name, _) in std::env::vars_os() {
            let name = name.to_string_lossy().into_owned();
            let upper = name.to_uppercase();
            if name == "TERCET_TOKEN" {
                if !self.is_on() {
                    warn!("TERCET_TOKEN is for clients: a server takes TERCET_ADMIN_TOKEN");
                }
            } else if upper.starts_with("TERCET_")
                && upper.contains("TOK")
                && !known.contains(&name)
            {
                warn!(
                    "{} is ignored: a server takes TERCET_ADMIN_TOKEN, TERCET_WRITE_TOKEN, \
                     TERCET_READ_TOKEN and TERCET_TOKENS_FILE",
                    name.escape_debug()
                );
            }
        }
        if self.is_on() {
            info!("authentication is on");
        } else {
            info!("authentication is off, as no token is given");
        }
    }

    /// Saves the tokens' digests in `cluster up`'s folder, and returns the flag for its children.
    pub fn hand_down(&self, folder: &Path) -> Result<Vec<String>> {
        let (tokens, path) = (self.tokens()?, folder.join(MEMBERS_FILE));
        if tokens.is_empty() {
            return Ok(Vec::new());
        }
        save(&tokens, &path).with_context(|| format!("cannot write {}", path.display()))?;
        let path =
            path.to_str().context("the folder's name is not UTF-8, as cluster.json needs")?;
        Ok(vec!["--tokens-file".into(), path.into()])
    }

    fn given(&self) -> impl Iterator<Item = (Role, &str)> {
        let flags =
            Role::ALL.into_iter().zip([&self.read_token, &self.write_token, &self.admin_token]);
        flags.filter_map(|(role, token)| Some((role, token.as_deref()?)))
    }

    fn tokens(&self) -> Result<Tokens> {
        let mut tokens = Tokens::default();
        if let Some(path) = &self.tokens_file {
            let text = fs::read_to_string(path);
            let text = text
                .with_context(|| format!("cannot read --tokens-file {}", discreet::file(path)))?;
            for (line, number) in text.lines().zip(1..) {
                add_line(&mut tokens, line.trim())
                    .with_context(|| format!("{}:{number}", path.display()))?;
            }
            ensure!(
                !tokens.is_empty(),
                "{} has no token: add a line `admin TOKEN`",
                path.display()
            );
        }
        for (role, token) in self.given() {
            let variable = role.name().to_uppercase();
            add(&mut tokens, token, role)
                .with_context(|| format!("--{role}-token or TERCET_{variable}_TOKEN"))?;
        }
        Ok(tokens)
    }
}

/// Every command takes the clients' `--token`. Whoever gives a server only that thinks it protected.
pub fn refuse_client_token(server_command: &ArgMatches) -> Result<()> {
    if let Some((_, inner)) = server_command.subcommand() {
        return refuse_client_token(inner);
    }
    let is_typed = server_command.value_source("token") == Some(ValueSource::CommandLine);
    ensure!(
        !is_typed || AccessFlags::from_arg_matches(server_command)?.is_on(),
        "--token is for clients, and would leave this server open: give it --admin-token"
    );
    Ok(())
}

fn add_line(tokens: &mut Tokens, line: &str) -> Result<()> {
    if line.is_empty() || line.starts_with('#') {
        return Ok(());
    }
    let words: Vec<_> = line.split_whitespace().collect();
    let (Some(role), [_, token]) = (words.first().copied().and_then(Role::named), &words[..])
    else {
        bail!("expected read, write or admin, and then one token");
    };
    add(tokens, token, role)
}

/// Adds a token, given as itself or as its digest.
fn add(tokens: &mut Tokens, token: &str, role: Role) -> Result<()> {
    let digest = match token.strip_prefix(DIGEST_PREFIX) {
        None => digest_of(token, role)?,
        Some(digits) => {
            let digest = hex::decode(digits).ok().and_then(|bytes| Digest::try_from(bytes).ok());
            digest.context("expected 64 hexadecimal digits after sha256:")?
        }
    };
    // As `printf %s "$UNSET" | sha256sum` gives.
    ensure!(digest != Tokens::digest(b""), "this is the digest of an empty token");
    let taken = |other| anyhow!("this token already has the {other} role: give each role its own");
    tokens.add(digest, role).map_err(taken)
}

fn digest_of(token: &str, role: Role) -> Result<Digest> {
    ensure!(!token.is_empty(), "the token is empty: give one, or leave the setting out");
    // An unquoted empty variable leaves the next flag in the token's place.
    ensure!(!token.starts_with("--"), "the token is missing, or starts with -- like a flag");
    ensure!(
        token.bytes().all(|byte| byte.is_ascii_graphic()),
        "a token holds only printable ASCII characters, and no spaces"
    );
    if token.len() < SAFE_LENGTH {
        warn!("a short {role} token can be guessed: make one with `openssl rand -hex 32`");
    }
    Ok(Tokens::digest(token.as_bytes()))
}

/// Replaces the file durably, with one that only its owner has ever been able to read.
fn save(tokens: &Tokens, path: &Path) -> io::Result<()> {
    let draft = path.with_extension("tmp");
    // One that a crash left. If it cannot be removed, creating it fails below.
    fs::remove_file(&draft).ok();
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    writeln!(file, "# Written by `tercet cluster up` at each start, for its members.")?;
    for (digest, role) in tokens.iter() {
        writeln!(file, "{role} {DIGEST_PREFIX}{}", hex::encode(digest))?;
    }
    file.sync_all()?;
    fs::rename(&draft, path)?;
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}

fn parse_host(text: &str) -> Result<String, &'static str> {
    let name = text.trim().trim_end_matches('.');
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    let is_name = !name.is_empty() && name.bytes().all(is_plain);
    is_name.then(|| name.into()).ok_or("expected a name like db.example.org, with no port")
}
