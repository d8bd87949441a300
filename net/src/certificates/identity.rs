//! The certificate chain and key with which a member proves who it is on one of its ports.

use std::sync::Arc;

use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::certificate::Certificate;
use super::error::CredentialsError;
use super::pem_file::{certificates, private_key, to_pem};
use super::provider::provider;

/// A certificate chain, with the private key of its first certificate.
#[derive(Clone)]
pub struct Identity {
    /// The certificates, starting with the one that the private key belongs to. There is always at least one.
    chain: Vec<Certificate>,
    /// The chain and its key, in the form in which rustls asks for them during a handshake.
    pub(crate) resolver: Arc<SingleCertAndKey>,
}

impl Identity {
    /// Reads a chain and its key. Checks that the key belongs to the first certificate, but not that a trusted CA has
    /// signed the chain.
    pub fn from_pem(chain: &[u8], key: &[u8]) -> Result<Self, CredentialsError> {
        let chain = Certificate::all_in(chain)?;
        let key = private_key(key).ok_or(CredentialsError::NotPem("private key"))?;
        let certified = CertifiedKey::from_der(encoded(&chain), key, &provider()).map_err(CredentialsError::Key)?;
        Ok(Self { chain, resolver: Arc::new(certified.into()) })
    }

    /// Rewrites the certificates of a file as strict PEM. Use it before giving a file to a TLS library, which might
    /// silently skip a certificate that is indented or otherwise loosely formatted.
    pub fn tidy_chain(chain: &[u8]) -> Result<String, CredentialsError> {
        Ok(certificates(chain, "certificate")?.iter().map(|der| to_pem("CERTIFICATE", der)).collect())
    }

    /// Rewrites the private key of a file as strict PEM.
    pub fn tidy_key(key: &[u8]) -> Result<String, CredentialsError> {
        let key = private_key(key).ok_or(CredentialsError::NotPem("private key"))?;
        let label = match key {
            PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
            PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
            _ => "PRIVATE KEY",
        };
        Ok(to_pem(label, key.secret_der()))
    }

    pub fn chain(&self) -> &[Certificate] {
        &self.chain
    }
}

/// The DER encoding of each certificate in a chain.
pub(crate) fn encoded(chain: &[Certificate]) -> Vec<CertificateDer<'static>> {
    chain.iter().map(|certificate| certificate.der.clone()).collect()
}
