//! Reads what a certificate says about itself. Nothing here says whether to trust it.

use std::net::IpAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use rustls::pki_types::CertificateDer;
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::oid::db::rfc5280::{ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH};
use x509_cert::der::{Decode, Encode, Tag};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, SubjectAltName};
use x509_cert::name::Name;

use crate::credentials::{CredentialsError, certificates};
use crate::signed::Signed;

#[derive(Clone, Debug)]
pub struct Certificate {
    pub common_name: String,
    /// The DNS names and IP addresses that clients may dial.
    pub hosts: Vec<String>,
    pub expires: SystemTime,
    /// As a revocation list's entries are keyed.
    pub serial_number: Vec<u8>,
    /// Whether its extended key usages, if it lists any, allow both ends of a connection.
    pub serves_and_dials: bool,
    pub(crate) subject: Name,
    /// False for a CA that forbids other CAs beneath it.
    pub(crate) may_delegate: bool,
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
        let constraints = fields.get_extension::<BasicConstraints>()?;
        let allows_both = |(_, usages): (bool, ExtendedKeyUsage)| {
            [ID_KP_SERVER_AUTH, ID_KP_CLIENT_AUTH].iter().all(|usage| usages.0.contains(usage))
        };
        Ok(Self {
            common_name: fields.subject().common_name().ok().flatten().map(String::from).unwrap_or_default(),
            hosts: names.iter().filter_map(host).collect(),
            expires: UNIX_EPOCH + fields.validity().not_after.to_unix_duration(),
            serial_number: serial_number(fields.serial_number().as_bytes()).to_vec(),
            serves_and_dials: fields.get_extension().is_ok_and(|usages| usages.is_none_or(allows_both)),
            subject: fields.subject().clone(),
            may_delegate: constraints.is_none_or(|(_, constraints)| constraints.path_len_constraint != Some(0)),
            public_key: fields.subject_public_key_info().to_der()?,
            der: der.to_vec().into(),
        })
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

pub(crate) fn to_pem(label: &str, der: &[u8]) -> String {
    pem::encode_config(&pem::Pem::new(label, der), pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF))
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
