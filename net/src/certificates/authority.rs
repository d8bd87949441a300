//! A cluster's certificate authority, which issues member and client certificates, and revokes them.

use std::time::SystemTime;

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose, PublicKeyData, RevokedCertParams,
    SanType, SerialNumber,
};
use time::{Duration, OffsetDateTime};

use super::certificate::Certificate;
use super::error::CredentialsError;
use super::member_names::member_uri;
use super::revocation::Revoked;

const AUTHORITY_LIFETIME: Duration = Duration::days(3650);
const CERTIFICATE_LIFETIME: Duration = Duration::days(1825);
/// Certificates are backdated by this much, so that a machine whose clock is behind accepts them.
const CLOCK_ALLOWANCE: Duration = Duration::days(1);

/// The start of the common name of every CA that epiraft creates.
const NAME_PREFIX: &str = "epiraft cluster ";

/// A CA that epiraft has created, with its private key.
pub struct Authority {
    name: String,
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
    /// How long the certificates that this CA issues are valid.
    lifetime: Duration,
}

/// A certificate and its private key, as PEM text.
pub struct Issued {
    pub certificate: String,
    pub key: String,
}

#[derive(Debug, thiserror::Error)]
pub enum IssueError {
    #[error("cannot issue a certificate: {0}")]
    Failed(rcgen::Error),
    #[error(transparent)]
    Unreadable(#[from] CredentialsError),
    #[error("the CA's key belongs to none of the CA certificates; check that both files are from the same cluster")]
    KeyWithoutCertificate,
    #[error("epiraft did not make this CA; issue certificates with the tool that did")]
    Foreign,
}

impl From<rcgen::Error> for IssueError {
    fn from(cause: rcgen::Error) -> Self {
        Self::Failed(cause)
    }
}

impl Authority {
    /// Creates a CA with a new key, for the cluster with this id.
    pub fn generate(cluster: u64) -> Result<Self, IssueError> {
        Self::named(format!("{NAME_PREFIX}{cluster:016x}"))
    }

    /// Creates a CA to replace this one in the same cluster. The new CA has a different name, so that no TLS library
    /// confuses the two.
    pub fn successor(&self) -> Result<Self, IssueError> {
        let cluster = self.name.split_once(" #").map_or(self.name.as_str(), |(cluster, _)| cluster);
        Self::named(format!("{cluster} #{:08x}", rand::random::<u32>()))
    }

    fn named(name: String) -> Result<Self, IssueError> {
        let (parameters, key) = (authority_parameters(&name)?, new_key()?);
        let certificate = parameters.self_signed(&key)?.pem();
        Ok(Self { name, certificate, issuer: Issuer::new(parameters, key), lifetime: CERTIFICATE_LIFETIME })
    }

    /// Loads a CA that epiraft has created, from its certificate and key. If the PEM text holds several certificates,
    /// the one that matches the key is used.
    pub fn resume(own: Issued) -> Result<Self, IssueError> {
        let key = KeyPair::from_pem(&own.key)?;
        let mut candidates = Certificate::all_in(own.certificate.as_bytes())?.into_iter();
        let found = candidates
            .find(|one| one.public_key == key.subject_public_key_info())
            .ok_or(IssueError::KeyWithoutCertificate)?;
        if !found.common_name.starts_with(NAME_PREFIX) {
            return Err(IssueError::Foreign);
        }
        let issuer = Issuer::new(authority_parameters(&found.common_name)?, key);
        Ok(Self { certificate: found.pem(), name: found.common_name, issuer, lifetime: CERTIFICATE_LIFETIME })
    }

    /// Whether this CA was created for the cluster with this id.
    pub fn is_of(&self, cluster: u64) -> bool {
        self.name.starts_with(&format!("{NAME_PREFIX}{cluster:016x}"))
    }

    /// Sets how long the certificates issued from now on last.
    pub fn set_lifetime(&mut self, lifetime: std::time::Duration) {
        self.lifetime = Duration::seconds(u32::try_from(lifetime.as_secs()).unwrap_or(u32::MAX).into());
    }

    /// The authority's own certificate and key.
    pub fn own(&self) -> Issued {
        Issued { certificate: self.certificate.clone(), key: self.issuer.key().serialize_pem() }
    }

    /// Issues a member's certificate. Peers check `name`. Clients check `hosts`, which are DNS names or IP addresses.
    pub fn issue_member(&self, name: &str, hosts: &[&str]) -> Result<Issued, IssueError> {
        let mut parameters = parameters(name, hosts, self.lifetime)?;
        parameters.subject_alt_names.push(SanType::URI(member_uri(name).try_into()?));
        parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        self.sign(parameters)
    }

    /// Issues a certificate for a client. It names no member, so it cannot be used to link as a peer.
    pub fn issue_client(&self, name: &str) -> Result<Issued, IssueError> {
        self.sign(parameters(name, &[], self.lifetime)?)
    }

    /// Signs a revocation list, and returns it as PEM. The list is valid for as long as a CA is, because nothing renews
    /// it automatically.
    pub fn revoke(&self, revoked: &Revoked) -> Result<String, IssueError> {
        let entry = |(serial_number, time): (&Vec<u8>, &SystemTime)| RevokedCertParams {
            serial_number: SerialNumber::from_slice(serial_number),
            revocation_time: (*time).into(),
            reason_code: None,
            invalidity_date: None,
        };
        let now = OffsetDateTime::now_utc();
        let list = CertificateRevocationListParams {
            this_update: now - CLOCK_ALLOWANCE,
            next_update: now + AUTHORITY_LIFETIME,
            // RFC 5280 requires each new list to have a higher number. Entries are never removed from the list, so
            // their count serves as that number.
            crl_number: (revoked.len() as u64).into(),
            issuing_distribution_point: None,
            revoked_certs: revoked.iter().map(entry).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        Ok(list.signed_by(&self.issuer)?.pem()?)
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

impl Certificate {
    /// The cluster id in the name of this certificate's issuer, or `None` if epiraft did not create that CA.
    pub fn issuing_cluster(&self) -> Option<u64> {
        let issuer = String::from(self.issuer.common_name().ok()??);
        u64::from_str_radix(issuer.strip_prefix(NAME_PREFIX)?.get(..16)?, 16).ok()
    }
}

/// Generates a P-256 key. The library's default, P-384, makes handshakes too slow when a large cluster starts all at
/// once.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}

fn authority_parameters(name: &str) -> Result<CertificateParams, rcgen::Error> {
    let mut parameters = parameters(name, &[], AUTHORITY_LIFETIME)?;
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
