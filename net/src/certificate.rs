//! Reads what a certificate says about itself. Nothing here says whether to trust it.

use std::net::IpAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use rustls::pki_types::CertificateDer;
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::oid::db::rfc5280;
use x509_cert::der::{Decode, Encode, Tag};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAltName};
use x509_cert::name::Name;

use crate::chain::Usage;
use crate::credentials::{CredentialsError, certificates};
use crate::pem_file::to_pem;
use crate::signed::Signed;

/// The extensions that a CA may mark as critical. As in Go when no policy is asked for, policies restrict nothing.
const KNOWN_EXTENSIONS: [ObjectIdentifier; 10] = [
    rfc5280::ID_CE_BASIC_CONSTRAINTS,
    rfc5280::ID_CE_KEY_USAGE,
    rfc5280::ID_CE_EXT_KEY_USAGE,
    rfc5280::ID_CE_SUBJECT_ALT_NAME,
    rfc5280::ID_CE_NAME_CONSTRAINTS,
    rfc5280::ID_CE_CRL_DISTRIBUTION_POINTS,
    rfc5280::ID_CE_CERTIFICATE_POLICIES,
    rfc5280::ID_CE_POLICY_MAPPINGS,
    rfc5280::ID_CE_POLICY_CONSTRAINTS,
    rfc5280::ID_CE_INHIBIT_ANY_POLICY,
];

#[derive(Clone, Debug)]
pub struct Certificate {
    pub common_name: String,
    /// The DNS names and IP addresses that clients may dial.
    pub hosts: Vec<String>,
    pub(crate) starts: SystemTime,
    pub expires: SystemTime,
    /// As a revocation list's entries are keyed.
    pub serial_number: Vec<u8>,
    /// Empty if it lists none, which allows every use.
    extended_usages: Vec<ObjectIdentifier>,
    pub(crate) subject: Name,
    pub(crate) issuer: Name,
    /// A certificate of version 1 cannot say. It counts as a CA, which matters only where it is trusted itself.
    pub(crate) is_ca: bool,
    /// Whether its key usages, if it lists any, include `keyCertSign`.
    pub(crate) may_sign_certificates: bool,
    /// How many intermediate CAs it allows beneath it.
    pub(crate) max_intermediates: Option<u8>,
    pub(crate) has_unknown_critical_extension: bool,
    pub(crate) public_key: Vec<u8>,
    pub(crate) der: CertificateDer<'static>,
}

impl Certificate {
    /// Every certificate in a PEM file, of which there is at least one.
    pub fn all_in(pem: &[u8]) -> Result<Vec<Self>, CredentialsError> {
        Self::all_of(pem, "certificate")
    }

    /// Likewise, for a file of trusted authorities.
    pub fn authorities_in(pem: &[u8]) -> Result<Vec<Self>, CredentialsError> {
        Self::all_of(pem, "CA certificate")
    }

    fn all_of(pem: &[u8], what: &'static str) -> Result<Vec<Self>, CredentialsError> {
        let parse = |der: &[u8]| Self::parse(der).map_err(|cause| CredentialsError::Malformed(cause.to_string()));
        certificates(pem, what)?.iter().map(|der| parse(der)).collect()
    }

    pub(crate) fn parse(der: &[u8]) -> x509_cert::der::Result<Self> {
        let parsed = x509_cert::Certificate::from_der(der)?;
        let fields = parsed.tbs_certificate();
        let names = fields.get_extension::<SubjectAltName>()?.map(|(_, names)| names.0).unwrap_or_default();
        let constraints = fields.get_extension::<BasicConstraints>()?.map(|(_, constraints)| constraints);
        let usages = fields.get_extension::<KeyUsage>()?;
        let mut critical = fields.extensions().into_iter().flatten().filter(|extension| extension.critical);
        Ok(Self {
            common_name: fields.subject().common_name().ok().flatten().map(String::from).unwrap_or_default(),
            hosts: names.iter().filter_map(host).collect(),
            starts: UNIX_EPOCH + fields.validity().not_before.to_unix_duration(),
            expires: UNIX_EPOCH + fields.validity().not_after.to_unix_duration(),
            serial_number: serial_number(fields.serial_number().as_bytes()).to_vec(),
            extended_usages: fields.get_extension::<ExtendedKeyUsage>()?.map(|(_, list)| list.0).unwrap_or_default(),
            subject: fields.subject().clone(),
            issuer: fields.issuer().clone(),
            is_ca: constraints.as_ref().map_or(fields.version() != x509_cert::Version::V3, |given| given.ca),
            may_sign_certificates: usages.is_none_or(|(_, usages)| usages.0.is_empty() || usages.key_cert_sign()),
            max_intermediates: constraints.and_then(|given| given.path_len_constraint),
            has_unknown_critical_extension: critical.any(|extension| !KNOWN_EXTENSIONS.contains(&extension.extn_id)),
            public_key: fields.subject_public_key_info().to_der()?,
            der: der.to_vec().into(),
        })
    }

    pub(crate) fn allows(&self, usage: Usage) -> bool {
        self.extended_usages.is_empty() || usage.allowed_by().iter().any(|one| self.extended_usages.contains(one))
    }

    /// Whether it may be shown at both ends of a connection, as a member's must be.
    pub fn serves_and_dials(&self) -> bool {
        Usage::BOTH.iter().all(|&usage| self.allows(usage))
    }

    pub fn pem(&self) -> String {
        to_pem("CERTIFICATE", &self.der)
    }

    pub fn is_signed_by(&self, issuer: &Self) -> bool {
        Signed::parse(&self.der).is_ok_and(|signed| signed.is_by(issuer))
    }

    /// Adds to `family` each of `candidates` that one of the family has signed, directly or through other candidates.
    pub fn with_descendants(mut family: Vec<Self>, candidates: &[Self]) -> Vec<Self> {
        let is_child = |family: &[Self], candidate: &Self| {
            !family.contains(candidate) && family.iter().any(|parent| candidate.is_signed_by(parent))
        };
        while let Some(child) = candidates.iter().find(|candidate| is_child(&family, candidate)) {
            family.push(child.clone());
        }
        family
    }

    pub fn first_expiry(certificates: &[Self]) -> SystemTime {
        certificates.iter().map(|certificate| certificate.expires).min().unwrap_or(UNIX_EPOCH)
    }
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.der == other.der
    }
}

/// Drops the zeros that DER puts before a number whose first bit is set.
pub(crate) fn serial_number(integer: &[u8]) -> &[u8] {
    &integer[integer.iter().take_while(|byte| **byte == 0).count()..]
}

/// Libraries differ on which of several common names counts, so none does.
pub(crate) fn only_common_name(certificate: &CertificateDer<'_>) -> Option<String> {
    let parsed = webpki::EndEntityCert::try_from(certificate).ok()?;
    let subject: Name = AnyRef::new(Tag::Sequence, parsed.subject()).ok()?.decode_as().ok()?;
    let name = String::from(subject.common_name().ok()??);
    (subject.iter().filter(|part| part.oid == COMMON_NAME).count() == 1 && !name.is_empty()).then_some(name)
}

fn host(name: &GeneralName) -> Option<String> {
    match name {
        GeneralName::DnsName(name) => Some(name.to_string()),
        GeneralName::IpAddress(octets) => {
            let octets = octets.as_bytes();
            let short = <[u8; 4]>::try_from(octets).map(IpAddr::from);
            short.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok().map(|ip| ip.to_string())
        }
        _ => None,
    }
}
