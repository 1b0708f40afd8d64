//! Certificates, and the TLS settings made from them.
//!
//! A front door shows its certificate and asks for none. Members ask each other for one that their
//! authority has issued for [`MEMBER_NAME`]. So addresses play no part between members, and the same
//! authority can issue a front door's certificate without making it a member's.

mod pinned;

use std::sync::Arc;

use tokio_rustls::rustls::client::danger::ServerCertVerifier;
use tokio_rustls::rustls::client::{WebPkiServerVerifier, verify_server_name};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::version::TLS13;
use tokio_rustls::rustls::{self, CertificateError, ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// The DNS name in every member's certificate. No public authority issues names under `.invalid`,
/// and no wildcard covers this one.
pub const MEMBER_NAME: &str = "tercet-member.invalid";

/// HTTP/2's name in a handshake.
pub(crate) const HTTP2: &[u8] = b"h2";

/// Why certificates cannot be used. It never quotes a file, which may hold a key.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    /// A file that should hold certificates.
    #[error("it is not a certificate in PEM form")]
    NoCertificate,
    /// A file that should hold a key.
    #[error("it is not an unencrypted private key in PEM form")]
    NoKey,
    /// They can be read, but do not fit their purpose or each other.
    #[error("{}", explain(.0))]
    Unfit(rustls::Error),
}

impl From<rustls::Error> for TlsError {
    fn from(error: rustls::Error) -> Self {
        Self::Unfit(error)
    }
}

/// What went wrong, if it was TLS that failed a connection.
pub fn failure(error: &std::io::Error) -> Option<String> {
    error.get_ref()?.downcast_ref().map(explain)
}

/// A failure of TLS, in plain words where rustls has only a code.
fn explain(error: &rustls::Error) -> String {
    use CertificateError::{BadSignature, Other, UnknownIssuer};
    match error {
        rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature) => {
            "the certificate is from an authority that is not trusted".into()
        }
        // Only the name of this cause comes through rustls.
        rustls::Error::InvalidCertificate(Other(cause))
            if cause.to_string().contains("CaUsedAsEndEntity") =>
        {
            "the certificate is an authority's own (CA:TRUE), and not one issued to a server".into()
        }
        rustls::Error::AlertReceived(rustls::AlertDescription::NoApplicationProtocol) => {
            "it is not a gRPC port".into()
        }
        rustls::Error::InvalidCertificate(cause) => cause.to_string(),
        rustls::Error::InconsistentKeys(_) => "the key does not belong to the certificate".into(),
        rustls::Error::InvalidMessage(_) => "the other end does not speak TLS".into(),
        rustls::Error::AlertReceived(alert) => {
            format!("the other end refused the handshake ({alert:?})")
        }
        error => error.to_string(),
    }
}

/// One certificate or more: a holder's own and then its issuers', or else some authorities'.
#[derive(Debug, Clone)]
pub struct Certificates(Vec<CertificateDer<'static>>);

impl Certificates {
    /// Reads every certificate in a PEM file.
    pub fn from_pem(pem: &[u8]) -> Result<Self, TlsError> {
        let all = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
        let is_sound = |one: &CertificateDer<'_>| RootCertStore::empty().add(one.clone()).is_ok();
        let all = all.filter(|all| !all.is_empty() && all.iter().all(is_sound));
        all.map(Self).ok_or(TlsError::NoCertificate)
    }

    /// Checks that a client that trusts `authorities` would now accept this from `host`.
    pub fn verify(&self, host: &str, authorities: &Self) -> Result<(), TlsError> {
        let host = ServerName::try_from(host).map_err(|_| rustls::Error::UnsupportedNameType)?;
        let (verifier, now) = (authorities.server_verifier()?, UnixTime::now());
        verifier.verify_server_cert(&self.0[0], &self.0[1..], &host, &[], now)?;
        Ok(())
    }

    fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.0.iter().cloned());
        Arc::new(roots)
    }

    fn server_verifier(&self) -> Result<Arc<WebPkiServerVerifier>, TlsError> {
        let verifier = WebPkiServerVerifier::builder_with_provider(self.roots(), provider());
        verifier.build().map_err(|_| TlsError::NoCertificate)
    }

    fn client_verifier(&self) -> Result<Arc<dyn ClientCertVerifier>, TlsError> {
        let verifier = WebPkiClientVerifier::builder_with_provider(self.roots(), provider());
        verifier.build().map_err(|_| TlsError::NoCertificate)
    }
}

/// A certificate's private key.
pub struct Key(PrivateKeyDer<'static>);

impl Key {
    /// Reads the first key in a PEM file.
    pub fn from_pem(pem: &[u8]) -> Result<Self, TlsError> {
        PrivateKeyDer::from_pem_slice(pem).map(Self).map_err(|_| TlsError::NoKey)
    }
}

/// The listening side of TLS.
#[derive(Debug, Clone)]
pub struct ServerTls {
    config: Arc<ServerConfig>,
    chain: Certificates,
    is_for_members: bool,
}

impl ServerTls {
    /// For a front door, which speaks TLS 1.2 and 1.3 with anyone.
    pub fn new(chain: Certificates, key: Key) -> Result<Self, TlsError> {
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain.0.clone(), key.0)?;
        Ok(Self { config: Arc::new(config), chain, is_for_members: false })
    }

    pub(crate) fn is_for_members(&self) -> bool {
        self.is_for_members
    }

    pub(crate) fn acceptor(&self, protocol: &[u8]) -> TlsAcceptor {
        let mut config = ServerConfig::clone(&self.config);
        config.alpn_protocols = vec![protocol.to_vec()];
        Arc::new(config).into()
    }
}

/// Both sides of the mutual TLS between members.
#[derive(Debug, Clone)]
pub struct MemberTls {
    pub(crate) server: ServerTls,
    client: Arc<ClientConfig>,
}

impl MemberTls {
    /// Fails unless a member that trusts `authorities` would accept `chain` in both directions.
    pub fn new(
        chain: Certificates,
        key: Key,
        authorities: &Certificates,
    ) -> Result<Self, TlsError> {
        chain.verify(MEMBER_NAME, authorities)?;
        let callers = authorities.client_verifier()?;
        callers.verify_client_cert(&chain.0[0], &chain.0[1..], UnixTime::now())?;

        let mut server = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(callers)
            .with_single_cert(chain.0.clone(), key.0.clone_key())?;
        let mut client = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])?
            .with_webpki_verifier(authorities.server_verifier()?)
            .with_client_auth_cert(chain.0.clone(), key.0)?;
        client.alpn_protocols = vec![HTTP2.to_vec()];
        // A resumed session shows no certificate, and so would outlive an expired one.
        server.send_tls13_tickets = 0;
        let server = ServerTls { config: Arc::new(server), chain, is_for_members: true };
        Ok(Self { server, client: Arc::new(client) })
    }

    pub(crate) fn connector(&self) -> TlsConnector {
        self.client.clone().into()
    }
}

/// Whether a certificate can be issued for this name or IP address.
pub fn is_host(text: &str) -> bool {
    ServerName::try_from(text).is_ok()
}

pub(crate) fn member_name() -> ServerName<'static> {
    ServerName::try_from(MEMBER_NAME).expect("the members' name is a DNS name")
}

/// Whether a chain, which a handshake has verified, was issued to a member.
pub(crate) fn names_a_member(chain: &[CertificateDer<'_>]) -> bool {
    let own = chain.first().and_then(|own| ParsedCertificate::try_from(own).ok());
    own.is_some_and(|own| verify_server_name(&own, &member_name()).is_ok())
}

#[expect(deprecated, reason = "ring has no post-quantum exchange, but needs no CMake to build")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}
