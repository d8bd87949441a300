//! Reads certificate revocation lists, and checks certificates against them.
//!
//! rustls's own support for these lists is not used, for three reasons:
//!
//! - rustls notices a list's wrong signature only during a handshake.
//! - rustls uses only the first list of each CA.
//! - rustls cannot read version 1 lists, which `openssl ca -gencrl` makes unless it is given a `crlnumber`.

use std::collections::BTreeMap;
use std::time::SystemTime;

use rustls::pki_types::CertificateDer;
use x509_cert::crl::TbsCertList;
use x509_cert::der::asn1::Any;
use x509_cert::der::oid::db::rfc5280::ID_CE_ISSUING_DISTRIBUTION_POINT;
use x509_cert::der::{self, Tag};

use super::certificate::{Certificate, serial_number};
use super::error::RevocationError;
use super::pem_file::{PemFile, to_pem};
use super::signed::Signed;

/// When each certificate was revoked, by its serial number.
pub type Revoked = BTreeMap<Vec<u8>, SystemTime>;

/// A revocation list whose signature has been verified.
#[derive(Debug)]
pub struct RevocationList {
    pub signer: Certificate,
    pub revoked: Revoked,
    /// When the CA planned to publish the next list. This list stays in force after that time.
    pub next_update: Option<SystemTime>,
    der: Vec<u8>,
}

impl RevocationList {
    /// Reads a file that holds one list as DER, or any number of lists as PEM. Each list must be signed by one of
    /// `signers`, or by an intermediate CA below them whose certificate is in the same file.
    pub fn all_in(file: &[u8], signers: &[Certificate]) -> Result<Vec<Self>, RevocationError> {
        let PemFile { certificates, lists } = read(file)?;
        let enclosed = certificates.iter().map(|der| Certificate::parse(der)).collect::<Result<Vec<_>, _>>()?;
        let signers = Certificate::with_descendants(signers.to_vec(), &enclosed);
        if let Some(untrusted) = enclosed.iter().find(|certificate| !signers.contains(certificate)) {
            return Err(RevocationError::UntrustedCertificate(untrusted.subject.to_string()));
        }
        lists.iter().map(|der| Self::parse(der, &signers)).collect()
    }

    /// Reads the revocation lists in a PEM file of CA certificates, where users of OpenSSL often keep them. The file
    /// may hold no list.
    pub fn among_certificates(file: &[u8], signers: &[Certificate]) -> Result<Vec<Self>, RevocationError> {
        PemFile::parse(file)?.lists.iter().map(|der| Self::parse(der, signers)).collect()
    }

    /// All certificates that the lists in a file revoke. The lists' signatures are not checked.
    pub fn revoked_in(file: &[u8]) -> Result<Revoked, RevocationError> {
        let mut all = Revoked::new();
        for der in read(file)?.lists {
            all.extend(revoked_by(&fields(&Signed::parse(&der)?)?));
        }
        Ok(all)
    }

    /// Reads the lists in a file that `signer` has signed, and skips the others.
    pub fn those_of(file: &[u8], signer: &Certificate) -> Result<Vec<Self>, RevocationError> {
        let parsed = read(file)?.lists.into_iter().map(|der| Self::parse(&der, std::slice::from_ref(signer)));
        parsed.filter(|list| !matches!(list, Err(RevocationError::Untrusted(_)))).collect()
    }

    fn parse(der: &[u8], signers: &[Certificate]) -> Result<Self, RevocationError> {
        let signed = Signed::parse(der)?;
        let fields = fields(&signed)?;
        let signer = signers.iter().find(|signer| signer.subject == fields.issuer && signed.is_by(&signer.public_key));
        let signer = signer.ok_or_else(|| RevocationError::Untrusted(fields.issuer.to_string()))?.clone();

        // Reject a list that has a critical extension, except for the issuing distribution point. That extension only
        // says which of the CA's certificates the list covers, so it is safe to ignore.
        let of_entries = fields.revoked_certificates.iter().flatten().flat_map(|entry| &entry.crl_entry_extensions);
        let mut extensions = fields.crl_extensions.iter().chain(of_entries).flatten();
        if let Some(unknown) = extensions.find(|one| one.critical && one.extn_id != ID_CE_ISSUING_DISTRIBUTION_POINT) {
            return Err(RevocationError::Unsupported(unknown.extn_id.to_string()));
        }
        let next_update = fields.next_update.map(|time| SystemTime::UNIX_EPOCH + time.to_unix_duration());
        Ok(Self { signer, revoked: revoked_by(&fields).collect(), next_update, der: der.to_vec() })
    }

    /// Whether the same key has signed both lists.
    pub fn has_signer_of(&self, other: &Self) -> bool {
        self.signer.public_key == other.signer.public_key
    }

    pub fn pem(&self) -> String {
        to_pem("X509 CRL", &self.der)
    }

    /// Whether this list revokes the certificate. Two CAs may have the same name and use the same serial numbers, so
    /// the certificate's signature must show that the list's CA issued it.
    pub(crate) fn revokes(&self, certificate: &CertificateDer<'_>) -> bool {
        webpki::EndEntityCert::try_from(certificate)
            .is_ok_and(|parsed| self.revoked.contains_key(serial_number(parsed.serial())))
            && Signed::parse(certificate).is_ok_and(|signed| signed.is_by(&self.signer.public_key))
    }
}

/// Splits a DER or PEM file into its certificates and lists. Fails if it holds no list.
fn read(file: &[u8]) -> Result<PemFile, RevocationError> {
    if Signed::parse(file).is_ok() {
        return Ok(PemFile { certificates: Vec::new(), lists: vec![file.to_vec().into()] });
    }
    Some(PemFile::parse(file)?).filter(|read| !read.lists.is_empty()).ok_or(RevocationError::Missing)
}

fn fields(list: &Signed<'_>) -> der::Result<TbsCertList> {
    // A version 1 list omits its version field, but the decoder requires that field, so insert it.
    const VERSION_1: &[u8] = &[0x02, 0x01, 0x00];
    let body = list.body.value();
    let version = if body.first() == VERSION_1.first() { &[] } else { VERSION_1 };
    Any::new(Tag::Sequence, [version, body].concat())?.decode_as()
}

fn revoked_by(list: &TbsCertList) -> impl Iterator<Item = (Vec<u8>, SystemTime)> {
    list.revoked_certificates.iter().flatten().map(|entry| {
        let when = SystemTime::UNIX_EPOCH + entry.revocation_date.to_unix_duration();
        (serial_number(entry.serial_number.as_bytes()).to_vec(), when)
    })
}
