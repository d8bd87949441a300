//! The ciphers, key exchanges and signatures that TLS may use, with peers and with clients.

use std::sync::LazyLock;

use p521::ecdsa::signature::hazmat::PrehashVerifier;
use p521::ecdsa::{Signature, VerifyingKey};
use ring::digest;
use rustls::SignatureScheme;
use rustls::crypto::ring::{cipher_suite, kx_group};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id};

/// Key exchange leaves out P-384. A rustls server picks it whenever it is offered, in whatever order, and it costs so
/// much that the handshakes of 51 members on two cores time out before they finish.
pub(crate) fn provider() -> CryptoProvider {
    CryptoProvider {
        kx_groups: vec![kx_group::X25519, kx_group::SECP256R1],
        cipher_suites: vec![
            cipher_suite::TLS13_AES_128_GCM_SHA256,
            cipher_suite::TLS13_AES_256_GCM_SHA384,
            cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
            cipher_suite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
            cipher_suite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
            cipher_suite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
            cipher_suite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
            cipher_suite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
            cipher_suite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
        ],
        signature_verification_algorithms: *SIGNATURES,
        ..ring_provider()
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds with a C compiler alone")]
fn ring_provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Those of `ring`, and P-521. rustls wants lists that live for good, so they are made once and leaked.
pub(crate) static SIGNATURES: LazyLock<WebPkiSupportedAlgorithms> = LazyLock::new(|| {
    let WebPkiSupportedAlgorithms { all, mapping } = ring_provider().signature_verification_algorithms;
    let all = [all, &[&P521_SHA256, &P521_SHA384, &P521_SHA512]].concat().leak();
    // TLS 1.3 uses the first algorithm of a scheme. In TLS 1.2 a scheme names only the hash, so any curve may sign.
    let widen = |&(scheme, algorithms): &(SignatureScheme, Algorithms)| -> (SignatureScheme, Algorithms) {
        match scheme {
            SignatureScheme::ECDSA_NISTP256_SHA256 => (scheme, [algorithms, &[&P521_SHA256]].concat().leak()),
            SignatureScheme::ECDSA_NISTP384_SHA384 => (scheme, [algorithms, &[&P521_SHA384]].concat().leak()),
            _ => (scheme, algorithms),
        }
    };
    // It comes last, so that a key on another curve is never asked to sign with SHA-512, which `ring` cannot check.
    let own: (SignatureScheme, Algorithms) = (SignatureScheme::ECDSA_NISTP521_SHA512, P521_ONLY);
    WebPkiSupportedAlgorithms { all, mapping: mapping.iter().map(widen).chain([own]).collect::<Vec<_>>().leak() }
});

type Algorithms = &'static [&'static dyn SignatureVerificationAlgorithm];

static P521_SHA256: P521 = P521 { hash: &digest::SHA256, id: alg_id::ECDSA_SHA256 };
static P521_SHA384: P521 = P521 { hash: &digest::SHA384, id: alg_id::ECDSA_SHA384 };
static P521_SHA512: P521 = P521 { hash: &digest::SHA512, id: alg_id::ECDSA_SHA512 };
static P521_ONLY: Algorithms = &[&P521_SHA512];

/// ECDSA on P-521 with one hash. `ring` lacks the curve, so the `p521` crate checks these signatures.
#[derive(Debug)]
struct P521 {
    hash: &'static digest::Algorithm,
    id: AlgorithmIdentifier,
}

impl SignatureVerificationAlgorithm for P521 {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        let key = VerifyingKey::from_sec1_bytes(key).map_err(|_| InvalidSignature)?;
        let signature = Signature::from_der(signature).map_err(|_| InvalidSignature)?;
        key.verify_prehash(digest::digest(self.hash, message).as_ref(), &signature).map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::ECDSA_P521
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.id
    }
}
