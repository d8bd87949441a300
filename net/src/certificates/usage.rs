//! The extended key usages that a certificate needs at each end of a TLS connection.

use webpki::{ExtendedKeyUsageValidator, KeyPurposeId, KeyPurposeIdIter};
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::rfc5280::{ANY_EXTENDED_KEY_USAGE, ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH};

/// The role, TLS server or TLS client, in which a certificate is presented.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Usage {
    Server,
    Client,
}

impl Usage {
    pub const BOTH: &[Self] = &[Self::Server, Self::Client];

    /// The extended key usages that allow a certificate to be used in this role. Any one of them is enough.
    pub fn allowed_by(self) -> &'static [ObjectIdentifier] {
        match self {
            Self::Server => &[ID_KP_SERVER_AUTH, ANY_EXTENDED_KEY_USAGE],
            Self::Client => &[ID_KP_CLIENT_AUTH, ANY_EXTENDED_KEY_USAGE],
        }
    }
}

impl ExtendedKeyUsageValidator for Usage {
    fn validate(&self, listed: KeyPurposeIdIter<'_, '_>) -> Result<(), webpki::Error> {
        let listed = listed.collect::<Result<Vec<_>, _>>()?;
        let is_listed = |allowing: &ObjectIdentifier| listed.contains(&KeyPurposeId::new(allowing.as_bytes()));
        match listed.is_empty() || self.allowed_by().iter().any(is_listed) {
            true => Ok(()),
            // `webpki` does not let other crates build its error for a wrong usage, so return `EmptyEkuExtension`
            // instead. `translate` in `chain.rs` turns that into rustls's `InvalidPurpose`.
            false => Err(webpki::Error::EmptyEkuExtension),
        }
    }
}
