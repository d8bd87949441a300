//! Reads the content of a certificate. Whether to trust a certificate is decided in `chain.rs` and `verifier.rs`.

use std::net::IpAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use rustls::pki_types::{CertificateDer, ServerName};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::oid::db::rfc5280;
use x509_cert::der::{Decode, Encode, Tag};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::name::Name;
use x509_cert::time::Validity;

use super::fields::{Extension, Fields};
use super::signed::Signed;
use super::usage::Usage;

/// The extensions that a CA's certificate may mark as critical. The policy extensions are accepted but not enforced, as
/// in Go up to 1.23. Later releases of Go enforce an intermediate CA's `requireExplicitPolicy`.
const KNOWN_EXTENSIONS: [ObjectIdentifier; 13] = [
    rfc5280::ID_CE_SUBJECT_KEY_IDENTIFIER,
    rfc5280::ID_CE_AUTHORITY_KEY_IDENTIFIER,
    rfc5280::ID_PE_AUTHORITY_INFO_ACCESS,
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

/// A parsed X.509 certificate. Parsing does not show that it is valid or trusted.
#[derive(Clone, Debug)]
pub struct Certificate {
    pub common_name: String,
    /// The DNS names and IP addresses that clients may dial.
    pub hosts: Vec<String>,
    pub starts: SystemTime,
    pub expires: SystemTime,
    /// The serial number without leading zeros, which is the form that [`Revoked`](crate::Revoked) uses as its key.
    pub serial_number: Vec<u8>,
    /// The OIDs of the extended key usages, as bytes. A certificate that lists none allows every usage.
    extended_usages: Vec<Vec<u8>>,
    pub(crate) subject: Name,
    pub(crate) issuer: Name,
    /// Whether this is a CA's certificate. An X.509 version 1 certificate has no field for that, and counts as a CA.
    /// That default has an effect only if the version 1 certificate is itself in the file of trusted CAs.
    pub(crate) is_ca: bool,
    /// Whether the key usages include `keyCertSign`, or none are listed.
    pub(crate) may_sign_certificates: bool,
    /// How many intermediate CAs may follow this CA in a chain, or `None` for no limit.
    pub(crate) max_intermediates: Option<usize>,
    pub(crate) has_unknown_critical_extension: bool,
    pub(crate) public_key: Vec<u8>,
    pub(crate) der: CertificateDer<'static>,
}

impl Certificate {
    pub(crate) fn parse(der: &[u8]) -> x509_cert::der::Result<Self> {
        let fields = Fields::parse(der)?;
        let validity: Validity = Validity::from_der(&fields.validity.to_der()?)?;
        // A name that cannot be decoded is treated as empty. The chain can still be valid, because `webpki` compares
        // names by their bytes.
        let [subject, issuer] =
            [fields.subject, fields.issuer].map(|name| name.decode_as::<Name>().unwrap_or_default());
        let names = fields.items(rfc5280::ID_CE_SUBJECT_ALT_NAME)?.unwrap_or_default();
        let usages = fields.items(rfc5280::ID_CE_EXT_KEY_USAGE)?.unwrap_or_default();
        let constraints = fields.basic_constraints()?;
        let is_known = |extension: &Extension<'_>| KNOWN_EXTENSIONS.iter().any(|id| id.as_bytes() == extension.id);
        Ok(Self {
            common_name: subject.common_name().ok().flatten().map(String::from).unwrap_or_default(),
            hosts: names.iter().filter_map(host).collect(),
            starts: UNIX_EPOCH + validity.not_before.to_unix_duration(),
            expires: UNIX_EPOCH + validity.not_after.to_unix_duration(),
            serial_number: serial_number(fields.serial_number.value()).to_vec(),
            extended_usages: usages.iter().map(|id| id.value().to_vec()).collect(),
            subject,
            issuer,
            is_ca: constraints.as_ref().map_or(!fields.is_version_3, |given| given.is_ca),
            may_sign_certificates: fields.may_sign_certificates()?,
            max_intermediates: constraints.and_then(|given| given.max_intermediates),
            has_unknown_critical_extension: fields.extensions.iter().any(|one| one.is_critical && !is_known(one)),
            public_key: fields.public_key.to_der()?,
            der: der.to_vec().into(),
        })
    }

    pub(crate) fn allows(&self, usage: Usage) -> bool {
        let is_listed = |id: &ObjectIdentifier| self.extended_usages.iter().any(|listed| listed == id.as_bytes());
        self.extended_usages.is_empty() || usage.allowed_by().iter().any(is_listed)
    }

    /// Whether the certificate's extended key usages allow both serverAuth and clientAuth, as a member's certificate
    /// must.
    pub fn serves_and_dials(&self) -> bool {
        Usage::BOTH.iter().all(|&usage| self.allows(usage))
    }

    /// Whether a client that dials `host`, a DNS name or an IP address, finds that host in this certificate.
    pub fn covers(&self, host: &str) -> bool {
        let Ok(host) = ServerName::try_from(host) else { return false };
        webpki::EndEntityCert::try_from(&self.der).is_ok_and(|own| own.verify_is_valid_for_subject_name(&host).is_ok())
    }

    pub fn is_signed_by(&self, issuer: &Self) -> bool {
        Signed::parse(&self.der).is_ok_and(|signed| signed.is_by(&issuer.public_key))
    }

    /// Returns `family` plus its descendants among `candidates`: every candidate that was signed by a certificate in
    /// `family`, either directly or through other candidates.
    pub fn with_descendants(mut family: Vec<Self>, candidates: &[Self]) -> Vec<Self> {
        let is_child = |family: &[Self], candidate: &Self| {
            !family.contains(candidate) && family.iter().any(|parent| candidate.is_signed_by(parent))
        };
        while let Some(child) = candidates.iter().find(|candidate| is_child(&family, candidate)) {
            family.push(child.clone());
        }
        family
    }

    /// The earliest time at which any of the certificates expires.
    pub fn first_expiry(certificates: &[Self]) -> SystemTime {
        certificates.iter().map(|certificate| certificate.expires).min().unwrap_or(UNIX_EPOCH)
    }
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.der == other.der
    }
}

/// Returns the bytes of a DER integer without leading zeros. DER adds a zero byte before a number whose first bit is
/// set.
pub(crate) fn serial_number(integer: &[u8]) -> &[u8] {
    &integer[integer.iter().take_while(|byte| **byte == 0).count()..]
}

/// The subject's common name, if there is exactly one and it is not empty. Libraries disagree on which of several
/// common names counts, so a certificate with several is treated as having none.
pub(crate) fn only_common_name(certificate: &CertificateDer<'_>) -> Option<String> {
    let parsed = webpki::EndEntityCert::try_from(certificate).ok()?;
    let subject: Name = AnyRef::new(Tag::Sequence, parsed.subject()).ok()?.decode_as().ok()?;
    let name = String::from(subject.common_name().ok()??);
    (subject.iter().filter(|part| part.oid == COMMON_NAME).count() == 1 && !name.is_empty()).then_some(name)
}

/// The text of a subject alternative name, if it is a DNS name or an IP address.
fn host(name: &AnyRef<'_>) -> Option<String> {
    match GeneralName::from_der(&name.to_der().ok()?).ok()? {
        GeneralName::DnsName(name) => Some(name.to_string()),
        GeneralName::IpAddress(octets) => {
            let octets = octets.as_bytes();
            let short = <[u8; 4]>::try_from(octets).map(IpAddr::from);
            short.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok().map(|ip| ip.to_string())
        }
        _ => None,
    }
}
