//! The outer structure that certificates and revocation lists share: a body, and the issuer's signature of that body.

use rustls::pki_types::SubjectPublicKeyInfoDer;
use x509_cert::der::asn1::{AnyRef, BitStringRef};
use x509_cert::der::{self, Decode, Encode, Tag};

use super::provider::SIGNATURES;

/// A certificate or a revocation list, split into its body and the signature of that body.
pub(crate) struct Signed<'a> {
    pub body: AnyRef<'a>,
    algorithm: AnyRef<'a>,
    signature: BitStringRef<'a>,
}

impl<'a> Signed<'a> {
    pub fn parse(der: &'a [u8]) -> der::Result<Self> {
        match Vec::<AnyRef>::from_der(der)?[..] {
            [body, algorithm, signature] => Ok(Self { body, algorithm, signature: signature.decode_as()? }),
            _ => Err(Tag::Sequence.value_error().into()),
        }
    }

    /// Whether the signature verifies with `public_key`, which is a DER `SubjectPublicKeyInfo`.
    pub fn is_by(&self, public_key: &[u8]) -> bool {
        let key = SubjectPublicKeyInfoDer::from(public_key);
        let (Ok(key), Ok(body)) = (webpki::RawPublicKeyEntity::try_from(&key), self.body.to_der()) else {
            return false;
        };
        let mut fitting = SIGNATURES.all.iter().filter(|known| *known.signature_alg_id() == *self.algorithm.value());
        fitting.any(|algorithm| key.verify_signature(*algorithm, &body, self.signature.raw_bytes()).is_ok())
    }
}
