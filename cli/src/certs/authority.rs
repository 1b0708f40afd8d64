//! What goes into each certificate.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use tercet_proto::tls::MEMBER_NAME;
use xxhash_rust::xxh3::xxh3_64;

const DAY: Duration = Duration::from_secs(24 * 3600);
const AUTHORITY_DAYS: u32 = 2 * super::MAX_DAYS;

/// The authority's certificate. Its name follows from its key, so the key alone can issue more.
pub fn root(key: &KeyPair) -> Result<CertificateParams> {
    let name = format!("Tercet CA {:016x}", xxh3_64(key.public_key_raw()));
    let mut params = base(&name, Vec::new(), AUTHORITY_DAYS)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    Ok(params)
}

/// A front door's, which cannot be shown by a caller.
pub fn server(hosts: &[String], days: u32) -> Result<CertificateParams> {
    let mut params = base("Tercet server", hosts.to_vec(), days)?;
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    Ok(params)
}

pub fn member(days: u32) -> Result<CertificateParams> {
    let mut params = base("Tercet member", vec![MEMBER_NAME.into()], days)?;
    params.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    Ok(params)
}

/// The certificate for `key`, as PEM.
pub fn issue(mut params: CertificateParams, key: &KeyPair, authority: &KeyPair) -> Result<String> {
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.use_authority_key_identifier_extension = true;
    Ok(params.signed_by(key, &Issuer::new(root(authority)?, authority))?.pem())
}

fn base(name: &str, hosts: Vec<String>, days: u32) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, name);
    // The default follows from the key, and browsers refuse a renewal that repeats a number.
    params.serial_number = Some((rand::random::<u64>() | 1).into());
    let now = rcgen::date_time_ymd(1970, 1, 1) + SystemTime::now().duration_since(UNIX_EPOCH)?;
    // From yesterday, for machines whose clocks are behind.
    (params.not_before, params.not_after) = (now - DAY, now + DAY * days);
    Ok(params)
}
