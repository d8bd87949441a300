//! The certificate chain and key with which a member proves who it is on one of its ports.

use std::sync::Arc;

use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::certificate::Certificate;
use super::error::CredentialsError;
use super::pem_file::{certificates, private_key, to_pem};
use super::provider::provider;

#[derive(Clone)]
pub struct Identity {
    /// Never empty, and the holder's own certificate comes first.
    chain: Vec<Certificate>,
    pub(crate) resolver: Arc<SingleCertAndKey>,
}

impl Identity {
    /// Checks that the key is the certificate's, but not who signed that.
    pub fn from_pem(chain: &[u8], key: &[u8]) -> Result<Self, CredentialsError> {
        let chain = Certificate::all_in(chain)?;
        let key = private_key(key).ok_or(CredentialsError::NotPem("private key"))?;
        let certified = CertifiedKey::from_der(encoded(&chain), key, &provider()).map_err(CredentialsError::Key)?;
        Ok(Self { chain, resolver: Arc::new(certified.into()) })
    }

    /// The certificates of a file as strict PEM, for a TLS library that would skip some of them as they are written.
    pub fn tidy_chain(chain: &[u8]) -> Result<String, CredentialsError> {
        Ok(certificates(chain, "certificate")?.iter().map(|der| to_pem("CERTIFICATE", der)).collect())
    }

    /// The private key of a file as strict PEM.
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

pub(crate) fn encoded(chain: &[Certificate]) -> Vec<CertificateDer<'static>> {
    chain.iter().map(|certificate| certificate.der.clone()).collect()
}
