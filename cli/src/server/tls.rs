//! A server's flags for TLS, on its front doors and between members.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use tercet_proto::door::Door;
use tercet_proto::link::Transport;
use tercet_proto::tls::{Certificates, Key, ServerTls};
use tokio::net::TcpListener;
use tracing::warn;

use super::exposure::Exposure;
use crate::certs::{self, MemberFlags, read_pem};

#[derive(Args)]
#[command(next_help_heading = "TLS (`tercet certs` makes the files)")]
pub struct TlsFlags {
    /// Serve gRPC and HTTP over TLS, with this certificate and its issuers, as PEM
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    #[command(flatten)]
    member: MemberFlags,
    /// Allow unguarded ports beyond loopback, and open a store that has had tokens without them
    #[arg(long)]
    pub insecure: bool,
}

/// A process's certificates.
pub struct Tls {
    pub server: Option<ServerTls>,
    pub transport: Transport,
}

impl Tls {
    /// A front door.
    pub fn door(&self, listener: TcpListener) -> Door {
        Door::new(listener, self.server.clone())
    }
}

impl TlsFlags {
    /// Reads the certificates, and refuses to leave anything open without `--insecure`.
    pub fn load(&self, exposure: Exposure) -> Result<Tls> {
        let tls = Tls { server: self.server()?, transport: self.member.load()? };
        match exposure.gap(self.member.is_given()) {
            Some((gap, _)) if self.insecure => warn!("--insecure: {gap}"),
            Some((gap, remedy)) => bail!("{gap}\n{remedy}, or accept that with --insecure."),
            None => {}
        }
        if self.member.is_given() && exposure.has_router() && !exposure.authenticated {
            warn!(
                "this router has a member's certificate and no tokens, so anyone who reaches it \
                 can use the cluster: give --admin-token or --tokens-file"
            );
        }
        for (flag, address) in exposure.public_doors().filter(|_| exposure.authenticated) {
            if flag.starts_with("--zmq") {
                warn!("tokens reach {flag} {address} unencrypted, since ZeroMQ never uses TLS");
            } else if tls.server.is_none() {
                warn!("tokens reach {flag} {address} unencrypted, since there is no --tls-cert");
            }
        }
        Ok(tls)
    }

    /// Uses member certificates in `folder`, made if need be, unless others are given.
    pub fn certify_members(&mut self, folder: PathBuf) -> Result<()> {
        if !self.member.is_given() {
            self.member = certs::for_members(folder)?;
        }
        Ok(())
    }

    /// The flags that name the members' certificates.
    pub fn member_flags(&self) -> impl Iterator<Item = (&'static str, &Path)> {
        self.member.given()
    }

    fn server(&self) -> Result<Option<ServerTls>> {
        let (cert, key) = match (&self.tls_cert, &self.tls_key) {
            (None, None) => return Ok(None),
            (Some(cert), Some(key)) => (cert, key),
            _ => bail!("--tls-cert and --tls-key go together: give both"),
        };
        let tls = ServerTls::new(
            read_pem("--tls-cert", cert, Certificates::from_pem)?,
            read_pem("--tls-key", key, Key::from_pem)?,
        );
        tls.map(Some)
            .with_context(|| format!("cannot use {} with {}", cert.display(), key.display()))
    }
}
