//! The certificate chain and key with which a member proves who it is on one of its ports.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::Certificate;
use crate::credentials::{CredentialsError, unmarked};
use crate::provider::provider;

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
        let key = PrivateKeyDer::from_pem_slice(unmarked(key)).map_err(|_| CredentialsError::NotPem("private key"))?;
        let certified = CertifiedKey::from_der(encoded(&chain), key, &provider()).map_err(CredentialsError::Key)?;
        Ok(Self { chain, resolver: Arc::new(certified.into()) })
    }

    pub fn chain(&self) -> &[Certificate] {
        &self.chain
    }
}

pub(crate) fn encoded(chain: &[Certificate]) -> Vec<CertificateDer<'static>> {
    chain.iter().map(|certificate| certificate.der.clone()).collect()
}
