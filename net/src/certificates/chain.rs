//! Checks a certificate chain by the rules of Go's `crypto/x509`, so that certificates that work with etcd work here
//! too.
//!
//! `webpki` builds the paths, and checks signatures, name constraints and most rules for intermediate CAs. But it uses
//! only the name and key of a trusted certificate, and it ignores key usages. This file adds the missing checks.

use std::cell::Cell;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use rustls::{CertificateError, OtherError};
use webpki::{EndEntityCert, VerifiedPath};

use super::certificate::Certificate;
use super::error::IssuerFault;
use super::provider::SIGNATURES;
use super::usage::Usage;

/// The trusted certificates. A valid chain ends at one of them.
#[derive(Debug)]
pub(crate) struct Roots {
    pub certificates: Vec<Certificate>,
    /// The same certificates in `webpki`'s form, in the same order.
    pub anchors: Vec<TrustAnchor<'static>>,
}

impl Roots {
    pub fn new(certificates: Vec<Certificate>) -> Result<Self, webpki::Error> {
        let anchor = |root: &Certificate| webpki::anchor_from_trusted_cert(&root.der).map(|anchor| anchor.to_owned());
        Ok(Self { anchors: certificates.iter().map(anchor).collect::<Result<_, _>>()?, certificates })
    }

    /// Looks for a valid path from the certificate `leaf` to a trusted certificate. `leaf` must allow `usage`, and each
    /// issuer on the path must allow all of `issuer_usages`.
    pub fn verify(
        &self,
        (leaf, intermediates): (&CertificateDer<'_>, &[CertificateDer<'_>]),
        usage: Usage,
        issuer_usages: &[Usage],
        time: UnixTime,
    ) -> Result<(), CertificateError> {
        let parsed = EndEntityCert::try_from(leaf).map_err(translate)?;
        // A certificate that is itself among the trusted ones needs no issuer.
        if let Some(trusted) = self.certificates.iter().find(|root| root.der == *leaf) {
            check_dates(trusted, time)?;
            return if trusted.allows(usage) { Ok(()) } else { Err(CertificateError::InvalidPurpose) };
        }
        let fault = Cell::new(None);
        // When this check fails, `webpki` tries the next path, such as a path to a renewed CA with the same name and
        // key.
        let check_path = |path: &VerifiedPath<'_>| {
            let check = |(intermediates_below, issuer): (_, Certificate)| {
                check_issuer(&issuer, intermediates_below, issuer_usages, time)
            };
            let issuers = self.issuers(path).ok_or(IssuerFault::Unreadable);
            issuers.and_then(|issuers| issuers.into_iter().enumerate().try_for_each(check)).map_err(|found| {
                fault.set(Some(found));
                webpki::Error::UnknownIssuer
            })
        };
        let (algorithms, anchors) = (SIGNATURES.all, &self.anchors);
        match parsed.verify_for_usage(algorithms, anchors, intermediates, time, usage, None, Some(&check_path)) {
            Ok(_) => Ok(()),
            Err(error) => Err(fault.get().map_or_else(|| translate(error), other)),
        }
    }

    /// The certificates of the issuers on a path, from the leaf certificate's issuer up to the root. Returns `None` if
    /// any of them cannot be parsed.
    fn issuers(&self, path: &VerifiedPath<'_>) -> Option<Vec<Certificate>> {
        // Find the anchor by its address in memory. Two roots can have equal anchors and still differ, for example in
        // their dates.
        let root = self.anchors.iter().position(|anchor| std::ptr::eq(anchor, path.anchor()))?;
        let intermediates = path.intermediate_certificates().map(|issuer| Certificate::parse(&issuer.der()).ok());
        intermediates.chain([Some(self.certificates[root].clone())]).collect()
    }
}

fn check_dates(certificate: &Certificate, time: UnixTime) -> Result<(), CertificateError> {
    let [not_before, not_after] = [certificate.starts, certificate.expires]
        .map(|date| UnixTime::since_unix_epoch(date.duration_since(UNIX_EPOCH).unwrap_or_default()));
    match time {
        _ if time < not_before => Err(CertificateError::NotValidYetContext { time, not_before }),
        _ if time > not_after => Err(CertificateError::ExpiredContext { time, not_after }),
        _ => Ok(()),
    }
}

/// Checks that `issuer` may issue certificates for `usages` at `time`. `intermediates_below` is the number of
/// intermediate CAs between this issuer and the leaf certificate.
fn check_issuer(
    issuer: &Certificate,
    intermediates_below: usize,
    usages: &[Usage],
    time: UnixTime,
) -> Result<(), IssuerFault> {
    let require = |holds: bool, fault| if holds { Ok(()) } else { Err(fault) };
    require(issuer.is_ca, IssuerFault::NotCa)?;
    require(issuer.may_sign_certificates, IssuerFault::MayNotSign)?;
    require(!issuer.has_unknown_critical_extension, IssuerFault::UnknownExtension)?;
    require(issuer.max_intermediates.is_none_or(|most| intermediates_below <= most), IssuerFault::PathTooLong)?;
    require(usages.iter().all(|&usage| issuer.allows(usage)), IssuerFault::WrongUsage)?;
    check_dates(issuer, time).map_err(|error| match error {
        CertificateError::NotValidYetContext { .. } => IssuerFault::NotValidYet,
        _ => IssuerFault::Expired,
    })
}

/// Converts an error of `webpki` into one of rustls. The chosen variant decides which TLS alert the other side
/// receives.
fn translate(error: webpki::Error) -> CertificateError {
    use webpki::Error::*;

    match error {
        CertNotValidYet { time, not_before } => CertificateError::NotValidYetContext { time, not_before },
        CertExpired { time, not_after } => CertificateError::ExpiredContext { time, not_after },
        UnknownIssuer => CertificateError::UnknownIssuer,
        InvalidSignatureForPublicKey => CertificateError::BadSignature,
        EmptyEkuExtension => CertificateError::InvalidPurpose,
        EndEntityUsedAsCa => other(IssuerFault::NotCa),
        PathLenConstraintViolated => other(IssuerFault::PathTooLong),
        error => other(error),
    }
}

fn other(error: impl std::error::Error + Send + Sync + 'static) -> CertificateError {
    CertificateError::Other(OtherError(Arc::new(error)))
}
