//! The ciphers, key exchanges and signatures that TLS may use, with peers and with clients.

use std::sync::LazyLock;

use rustls::crypto::aws_lc_rs::{cipher_suite, default_provider, kx_group};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};

/// The algorithms that TLS may use.
///
/// The preferred key exchange is a hybrid of X25519 and ML-KEM, so that traffic which is recorded today stays secret
/// from a future quantum computer. A dialler also sends the X25519 half as a separate key share, so a peer on an older
/// release needs no second round trip.
///
/// The P-384 key exchange is left out. A rustls server prefers it to X25519 whenever it is offered, in any order, and
/// it is so slow that the handshakes of 51 members on two cores time out.
pub(crate) fn provider() -> CryptoProvider {
    CryptoProvider {
        kx_groups: vec![kx_group::X25519MLKEM768, kx_group::X25519, kx_group::SECP256R1],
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
        ..default_provider()
    }
}

/// The signature algorithms that are accepted in certificates, revocation lists and TLS handshakes.
pub(crate) static SIGNATURES: LazyLock<WebPkiSupportedAlgorithms> =
    LazyLock::new(|| default_provider().signature_verification_algorithms);
