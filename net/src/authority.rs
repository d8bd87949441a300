//! A cluster's certificate authority, which issues member and client certificates.

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, SanType,
};
use time::{Duration, OffsetDateTime};

use crate::credentials::member_uri;

const AUTHORITY_LIFETIME: Duration = Duration::days(3650);
const CERTIFICATE_LIFETIME: Duration = Duration::days(1825);
/// Certificates are dated back, so that a machine whose clock is behind accepts them.
const CLOCK_ALLOWANCE: Duration = Duration::days(1);

pub struct Authority {
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

/// A certificate and its private key, as PEM text.
pub struct Issued {
    pub certificate: String,
    pub key: String,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot issue a certificate: {0}")]
pub struct IssueError(#[from] rcgen::Error);

impl Authority {
    pub fn generate(cluster: u64) -> Result<Self, IssueError> {
        let (parameters, key) = (authority_parameters(cluster)?, new_key()?);
        Ok(Self { certificate: parameters.self_signed(&key)?.pem(), issuer: Issuer::new(parameters, key) })
    }

    /// Takes up an authority that `generate` made. If the parts do not belong together, what it issues fails to load
    /// as [`crate::Credentials`].
    pub fn resume(cluster: u64, own: Issued) -> Result<Self, IssueError> {
        let issuer = Issuer::new(authority_parameters(cluster)?, KeyPair::from_pem(&own.key)?);
        Ok(Self { certificate: own.certificate, issuer })
    }

    /// The authority's own certificate and key.
    pub fn own(&self) -> Issued {
        Issued { certificate: self.certificate.clone(), key: self.issuer.key().serialize_pem() }
    }

    /// Peers check the name. Clients check `hosts`, which are DNS names or IP addresses.
    pub fn issue_member(&self, name: &str, hosts: &[&str]) -> Result<Issued, IssueError> {
        let mut parameters = parameters(name, hosts, CERTIFICATE_LIFETIME)?;
        parameters.subject_alt_names.push(SanType::URI(member_uri(name).try_into()?));
        parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        self.sign(parameters)
    }

    /// A certificate for the client port. It names no member, so it admits no peer.
    pub fn issue_client(&self, name: &str) -> Result<Issued, IssueError> {
        self.sign(parameters(name, &[], CERTIFICATE_LIFETIME)?)
    }

    fn sign(&self, mut parameters: CertificateParams) -> Result<Issued, IssueError> {
        parameters.is_ca = IsCa::ExplicitNoCa;
        parameters.key_usages.push(KeyUsagePurpose::DigitalSignature);
        parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ClientAuth);
        parameters.use_authority_key_identifier_extension = true;
        let key = new_key()?;
        Ok(Issued { certificate: parameters.signed_by(&key, &self.issuer)?.pem(), key: key.serialize_pem() })
    }
}

/// P-256 by name: the library's default, P-384, is too slow for the handshakes of a large cluster that starts at once.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}

fn authority_parameters(cluster: u64) -> Result<CertificateParams, rcgen::Error> {
    let mut parameters = parameters(&format!("epiraft cluster {cluster:016x}"), &[], AUTHORITY_LIFETIME)?;
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    Ok(parameters)
}

fn parameters(common_name: &str, hosts: &[&str], lifetime: Duration) -> Result<CertificateParams, rcgen::Error> {
    let mut parameters = CertificateParams::new(hosts.iter().map(|&host| host.to_owned()).collect::<Vec<_>>())?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    let now = OffsetDateTime::now_utc();
    parameters.not_before = now - CLOCK_ALLOWANCE;
    parameters.not_after = now + lifetime;
    Ok(parameters)
}
