//! Reading the certificates that flags name.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use tercet_proto::link::Transport;
use tercet_proto::tls::{Certificates, Key, MEMBER_NAME, MemberTls, TlsError};

use crate::discreet;

/// Several times a system's whole set of authorities.
const MAX_PEM_BYTES: u64 = 4 << 20;

/// What members know each other by.
#[derive(Args, Default)]
pub struct MemberFlags {
    /// The certificate to show to other members, as PEM
    #[arg(long, value_name = "FILE", env = "TERCET_MEMBER_CERT")]
    member_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", env = "TERCET_MEMBER_KEY", hide_env_values = true)]
    member_key: Option<PathBuf>,
    /// The authorities that issue members' certificates
    #[arg(long, value_name = "FILE", env = "TERCET_MEMBER_CA")]
    member_ca: Option<PathBuf>,
}

impl MemberFlags {
    /// From the certificate, the key and the authority.
    pub(super) fn new(paths: [PathBuf; 3]) -> Self {
        let [member_cert, member_key, member_ca] = paths.map(Some);
        Self { member_cert, member_key, member_ca }
    }

    /// Each flag that is given, with its file.
    pub fn given(&self) -> impl Iterator<Item = (&'static str, &Path)> {
        let flags = ["--member-cert", "--member-key", "--member-ca"].into_iter();
        let paths = [&self.member_cert, &self.member_key, &self.member_ca];
        flags.zip(paths).filter_map(|(flag, path)| Some((flag, path.as_deref()?)))
    }

    pub fn is_given(&self) -> bool {
        self.given().next().is_some()
    }

    pub fn load(&self) -> Result<Transport> {
        let (cert, key, ca) = match (&self.member_cert, &self.member_key, &self.member_ca) {
            (None, None, None) => return Ok(Transport::default()),
            (Some(cert), Some(key), Some(ca)) => (cert, key, ca),
            _ => bail!("--member-cert, --member-key and --member-ca go together: give all three"),
        };
        let tls = MemberTls::new(
            read_pem("--member-cert", cert, Certificates::from_pem)?,
            read_pem("--member-key", key, Key::from_pem)?,
            &read_pem("--member-ca", ca, Certificates::from_pem)?,
        );
        tls.map(Transport::mutual).with_context(|| {
            let (cert, ca) = (cert.display(), ca.display());
            format!("cannot use {cert} as a member's certificate (for {MEMBER_NAME}, from {ca})")
        })
    }
}

pub fn read_pem<T>(
    flag: &str,
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, TlsError>,
) -> Result<T> {
    let read = || -> Result<T> {
        let mut pem = Vec::new();
        File::open(path)?.take(MAX_PEM_BYTES).read_to_end(&mut pem)?;
        Ok(parse(&pem)?)
    };
    read().with_context(|| format!("cannot use {flag} {}", discreet::file(path)))
}
