//! The errors from reading and checking certificates, keys and revocation lists.
//!
//! Most of these errors describe the content of one file. The caller knows the file's path and prints it first.

use std::path::PathBuf;
use std::{fmt, io};

use rustls::CertificateError;
use x509_cert::der;

/// Why a certificate, a key or a file of CAs cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum CredentialsError {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("the {0} is missing from its file or is not valid PEM")]
    NotPem(&'static str),
    #[error(transparent)]
    Pem(#[from] PemError),
    #[error(transparent)]
    Lists(#[from] RevocationError),
    #[error("a certificate cannot be read: {0}")]
    Malformed(String),
    #[error("the CA certificate cannot be used: {0}")]
    Authority(String),
    #[error("the private key cannot be used with the certificate: {0}")]
    Key(rustls::Error),
    #[error("the CA does not vouch for the certificate: {0}")]
    Untrusted(rustls::Error),
    #[error("the CA does not vouch for the certificate: {0}")]
    Issuer(IssuerFault),
    #[error("the certificate, or that of a CA above it, has been revoked")]
    Revoked,
    #[error("TLS cannot be set up: {0}")]
    Tls(#[from] rustls::Error),
}

impl CredentialsError {
    /// Whether the error is that a certificate is not valid yet. Waiting, or setting this machine's clock, fixes that.
    pub fn is_early(&self) -> bool {
        use rustls::CertificateError::{NotValidYet, NotValidYetContext};

        matches!(self, Self::Untrusted(rustls::Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. })))
            || matches!(self, Self::Issuer(IssuerFault::NotValidYet))
    }
}

/// Why a file is not valid PEM. The numbers are line numbers, counted from 1.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PemError {
    #[error("the `{0}` block on line {1} is not valid PEM: it holds text that is not base64")]
    Garbled(String, usize),
    #[error(
        "line {0} is not valid PEM: a certificate or revocation list there is cut short, commented out, in UTF-16, or \
         has a damaged BEGIN or END line; repair it or take it out"
    )]
    Broken(usize),
    #[error("the `TRUSTED CERTIFICATE` on line {0} is in OpenSSL's own format; convert it with `openssl x509 -in`")]
    Trusted(usize),
    #[error("it is not valid PEM: it holds DER, whole or cut short; convert that with `openssl x509` or `openssl crl`")]
    Der,
}

/// Why a file of revocation lists cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum RevocationError {
    #[error("the file holds no revocation list, as PEM (`BEGIN X509 CRL`) or DER, or it is cut short")]
    Missing,
    #[error(transparent)]
    Pem(#[from] PemError),
    #[error(
        "the file holds the certificate of `{0}`, which is not from a trusted CA; move that to `ca`, or take it out"
    )]
    UntrustedCertificate(String),
    #[error("a revocation list in the file cannot be read: {0}")]
    Malformed(#[from] der::Error),
    #[error(
        "no trusted CA has signed its revocation list from `{0}`; add that CA to the file that `ca` names, even if it \
         is an intermediate one, or take the list out"
    )]
    Untrusted(String),
    #[error("its revocation list has the unsupported extension {0}; use the CA's full list, and not a delta")]
    Unsupported(String),
}

/// Why a CA in a chain is not allowed to issue the certificates below it, although its signature is correct.
#[derive(Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{}", self.explanation())]
pub enum IssuerFault {
    NotCa,
    MayNotSign,
    Expired,
    NotValidYet,
    WrongUsage,
    PathTooLong,
    UnknownExtension,
    Unreadable,
}

impl IssuerFault {
    /// The fault that a rustls error wraps, if any.
    pub(crate) fn of(error: &CertificateError) -> Option<Self> {
        if let CertificateError::Other(other) = error { other.0.downcast_ref().copied() } else { None }
    }

    /// A message for the operator that gives the cause and what to do.
    pub(crate) fn explanation(self) -> &'static str {
        match self {
            Self::NotCa => "an issuer in the certificate's chain is not a CA; it needs `basicConstraints=CA:TRUE`",
            Self::MayNotSign => "a CA in the certificate's chain may not sign certificates; it needs `keyCertSign`",
            Self::Expired => "a CA in the certificate's chain has expired; replace that CA, or check the clock",
            Self::NotValidYet => "a CA in the certificate's chain is not valid yet; check the clock",
            Self::WrongUsage => {
                "a CA in the certificate's chain does not allow this use; its `extendedKeyUsage` needs `clientAuth` \
                 for clients, `serverAuth` for servers, and both for members"
            }
            Self::PathTooLong => "the certificate's chain has more intermediate CAs than the `pathlen` of a CA allows",
            Self::UnknownExtension => "a CA in the certificate's chain has an unsupported critical extension",
            Self::Unreadable => "the certificate of an intermediate CA in the chain is malformed",
        }
    }
}

/// Prints the explanation, because rustls uses `Debug` when it shows another crate's error in its own messages.
impl fmt::Debug for IssuerFault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}
