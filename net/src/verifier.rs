//! Checks the certificate of a client or a peer. rustls does the checking; this file chooses what it is given.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, VerifierBuilderError, WebPkiClientVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};

#[derive(Debug)]
pub(crate) struct Verifier {
    roots: Arc<RootCertStore>,
    /// rustls ignores a root's limit on the length of a chain. Were the limit not kept here, a client whose certificate
    /// is marked `CA:TRUE` could issue itself a member's.
    takes_intermediates: bool,
    provider: Arc<CryptoProvider>,
    standard: Arc<dyn ClientCertVerifier>,
}

impl Verifier {
    pub fn new(
        roots: RootCertStore,
        takes_intermediates: bool,
        provider: Arc<CryptoProvider>,
    ) -> Result<Self, VerifierBuilderError> {
        let roots = Arc::new(roots);
        let standard = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
        Ok(Self { roots, takes_intermediates, provider, standard })
    }

    fn usable<'a>(&self, intermediates: &'a [CertificateDer<'a>]) -> &'a [CertificateDer<'a>] {
        if self.takes_intermediates { intermediates } else { &[] }
    }
}

/// The methods that the two traits share, and that check the handshake's own signature.
macro_rules! standard_signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            transcript: &[u8],
            signer: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.standard.verify_tls12_signature(transcript, signer, signature)
        }

        fn verify_tls13_signature(
            &self,
            transcript: &[u8],
            signer: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.standard.verify_tls13_signature(transcript, signer, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.standard.supported_verify_schemes()
        }
    };
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.standard.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.standard.verify_client_cert(certificate, self.usable(intermediates), now)
    }

    standard_signature_checks!();
}

/// Checks the chain of a peer that we dial, but not its host, so that a member can move.
/// The handshake checks the member's name before it sends anything.
impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        let algorithms = self.provider.signature_verification_algorithms.all;
        verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, self.usable(intermediates), now, algorithms)?;
        Ok(ServerCertVerified::assertion())
    }

    standard_signature_checks!();
}
