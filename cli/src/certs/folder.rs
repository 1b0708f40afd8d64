//! A folder of certificates. What is missing is drafted and checked first, and written last.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use rcgen::{CertificateParams, KeyPair, PKCS_ECDSA_P256_SHA256};
use tercet_proto::tls::{Certificates, Key, MEMBER_NAME, MemberTls, ServerTls, is_host};

use super::{MemberFlags, authority};

pub struct Folder {
    path: PathBuf,
    /// Names and contents. A key comes before its certificate, so a run that is cut short can go on.
    drafts: Vec<(String, String)>,
}

impl Folder {
    /// Drafts an authority, if there is none.
    pub fn open(path: PathBuf) -> Result<Self> {
        let mut folder = Self { path, drafts: Vec::new() };
        if folder.read("ca.pem")?.is_none() {
            let key = folder.key("ca")?;
            let root = authority::root(&key)?.self_signed(&key)?;
            folder.drafts.push(("ca.pem".into(), root.pem()));
        }
        Ok(folder)
    }

    pub fn server(&mut self, hosts: &[String], days: u32) -> Result<()> {
        // A wildcard is checked by a name that it covers.
        let samples = hosts.iter().map(|host| match host.strip_prefix("*.") {
            Some(domain) => (host, format!("a.{domain}")),
            None => (host, host.clone()),
        });
        for (host, sample) in samples.clone() {
            ensure!(is_host(&sample), "{host:?} is not a host name or an IP address");
            let is_reserved = sample.to_lowercase().trim_end_matches('.') == MEMBER_NAME;
            ensure!(!is_reserved, "{MEMBER_NAME} is the members' name, and no server may have it");
        }
        let (chain, key, ca) = self.pair("server", authority::server(hosts, days)?)?;
        for (_, sample) in samples {
            chain.verify(&sample, &ca).with_context(|| self.unfit("server"))?;
        }
        ServerTls::new(chain, key).map(drop).with_context(|| self.unfit("server"))
    }

    /// Returns the flags that will name the files.
    pub fn member(&mut self, days: u32) -> Result<MemberFlags> {
        let (chain, key, ca) = self.pair("member", authority::member(days)?)?;
        MemberTls::new(chain, key, &ca).with_context(|| self.unfit("member"))?;
        Ok(MemberFlags::new(
            ["member.pem", "member.key", "ca.pem"].map(|name| self.path.join(name)),
        ))
    }

    pub fn tokens(&mut self) -> Result<()> {
        if self.read("tokens")?.is_none() {
            let line = |role| format!("{role} {}\n", hex::encode(rand::random::<[u8; 32]>()));
            self.drafts.push(("tokens".into(), ["admin", "write", "read"].map(line).concat()));
        }
        Ok(())
    }

    /// Returns the files that it wrote.
    pub fn save(self) -> Result<Vec<PathBuf>> {
        let write = |name: &str, text: &str| -> io::Result<()> {
            fs::create_dir_all(&self.path)?;
            // It starts with mode 0600, so a key is never open to others.
            let mut file = tempfile::NamedTempFile::new_in(&self.path)?;
            if name.ends_with(".pem") {
                file.as_file().set_permissions(Permissions::from_mode(0o644))?;
            }
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist_noclobber(self.path.join(name))?;
            File::open(&self.path)?.sync_all()
        };
        let saved = self.drafts.iter().map(|(name, text)| {
            let path = self.path.join(name);
            write(name, text).with_context(|| format!("cannot write {}", path.display()))?;
            Ok(path)
        });
        saved.collect()
    }

    /// A holder's certificate and key, which are drafted if need be, and the authority's certificate.
    fn pair(
        &mut self,
        holder: &str,
        params: CertificateParams,
    ) -> Result<(Certificates, Key, Certificates)> {
        let name = format!("{holder}.pem");
        if self.read(&name)?.is_none() {
            let authority = self.parse("ca.key", KeyPair::from_pem)?;
            let certificate = authority::issue(params, &self.key(holder)?, &authority)?;
            self.drafts.push((name.clone(), certificate));
        }
        let certificates = |pem: &str| Certificates::from_pem(pem.as_bytes());
        Ok((
            self.parse(&name, certificates)?,
            self.parse(&format!("{holder}.key"), |pem| Key::from_pem(pem.as_bytes()))?,
            self.parse("ca.pem", certificates)?,
        ))
    }

    fn key(&mut self, holder: &str) -> Result<KeyPair> {
        let name = format!("{holder}.key");
        if self.read(&name)?.is_none() {
            let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
            self.drafts.push((name.clone(), key.serialize_pem()));
        }
        self.parse(&name, KeyPair::from_pem)
    }

    fn unfit(&self, holder: &str) -> String {
        let name = format!("{holder}.pem");
        let path = self.path.join(&name);
        match self.drafts.iter().any(|(draft, _)| *draft == name) {
            true => format!("cannot issue {} with this ca.pem and ca.key", path.display()),
            false => format!("{} does not fit (remove it to have another issued)", path.display()),
        }
    }

    fn parse<T, E: Into<anyhow::Error>>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T> {
        let path = self.path.join(name);
        let text = self.read(name)?.with_context(|| format!("{} is missing", path.display()))?;
        let parsed: Result<T> = parse(&text).map_err(Into::into);
        parsed.with_context(|| format!("cannot use {}", path.display()))
    }

    fn read(&self, name: &str) -> Result<Option<String>> {
        if let Some((_, text)) = self.drafts.iter().find(|(draft, _)| draft == name) {
            return Ok(Some(text.clone()));
        }
        let path = self.path.join(name);
        match fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            text => text.map(Some).with_context(|| format!("cannot read {}", path.display())),
        }
    }
}
