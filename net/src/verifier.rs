//! Checks the certificate of a client or a peer. rustls checks the chain; this file chooses what it is given, and
//! adds the revocation lists.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};

use crate::provider::provider;
use crate::{Certificate, CredentialsError, RevocationList};

/// Whom one port trusts.
#[derive(Clone, Debug)]
pub struct Verifier {
    authorities: Arc<[Certificate]>,
    lists: Vec<Arc<RevocationList>>,
    demands_certificate: bool,
    roots: Arc<RootCertStore>,
    /// The names of the roots that forbid other CAs beneath them. rustls ignores that limit. Were it not kept here, a
    /// client whose certificate is marked `CA:TRUE` could issue itself a member's, or root's.
    leaf_issuers: Vec<Vec<u8>>,
    provider: Arc<CryptoProvider>,
    standard: Arc<dyn ClientCertVerifier>,
}

impl Verifier {
    pub fn new(authorities: &[Certificate], lists: Vec<Arc<RevocationList>>) -> Result<Self, CredentialsError> {
        // A chain may end at an intermediate CA that is trusted itself, and then it does not show that one.
        let revoked = authorities.iter().filter(|one| lists.iter().any(|list| list.revokes(&one.der)));
        let revoked = Certificate::with_descendants(revoked.cloned().collect(), authorities);
        let authorities: Arc<[_]> = authorities.iter().filter(|one| !revoked.contains(one)).cloned().collect();

        let mut roots = RootCertStore::empty();
        for authority in authorities.iter() {
            roots.add(authority.der.clone()).map_err(|cause| CredentialsError::Authority(cause.to_string()))?;
        }
        let (roots, provider) = (Arc::new(roots), Arc::new(provider()));
        let standard = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let standard = standard.map_err(|cause| CredentialsError::Authority(cause.to_string()))?;
        let limited = authorities.iter().zip(&roots.roots).filter(|(authority, _)| !authority.may_delegate);
        let leaf_issuers = limited.map(|(_, root)| root.subject.to_vec()).collect();
        Ok(Self { authorities, lists, demands_certificate: true, roots, leaf_issuers, provider, standard })
    }

    pub(crate) fn authorities(&self) -> &[Certificate] {
        &self.authorities
    }

    pub(crate) fn demanding(&self, demands_certificate: bool) -> Self {
        Self { demands_certificate, ..self.clone() }
    }

    pub(crate) fn verify(&self, chain: &[CertificateDer<'_>], time: UnixTime) -> Result<(), Error> {
        let (certificate, intermediates) = chain.split_first().ok_or(Error::NoCertificatesPresented)?;
        self.verify_client_cert(certificate, intermediates, time).map(drop)
    }

    /// Judges a chain that `earlier` has accepted. It is judged as of the `time` of its handshake, so that a reload
    /// ends no connection merely because a certificate has expired since.
    pub(crate) fn readmit(&self, earlier: &Self, chain: &[CertificateDer<'_>], time: UnixTime) -> Result<(), Error> {
        match earlier.authorities.iter().all(|authority| self.authorities.contains(authority)) {
            true => self.check_lists(chain),
            false => self.verify(chain, time),
        }
    }

    fn check_lists<'a>(&self, chain: impl IntoIterator<Item = &'a CertificateDer<'a>>) -> Result<(), Error> {
        match chain.into_iter().any(|certificate| self.lists.iter().any(|list| list.revokes(certificate))) {
            true => Err(CertificateError::Revoked.into()),
            false => Ok(()),
        }
    }

    /// A chain is built by comparing these same bytes, so none can lead through an intermediate to such a root.
    fn usable<'a>(&self, intermediates: &[CertificateDer<'a>]) -> Vec<CertificateDer<'a>> {
        let is_allowed =
            |parsed: webpki::EndEntityCert<'_>| self.leaf_issuers.iter().all(|name| name != parsed.issuer());
        intermediates.iter().filter(|&der| der.try_into().is_ok_and(is_allowed)).cloned().collect()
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
    fn client_auth_mandatory(&self) -> bool {
        self.demands_certificate
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.standard.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verified = self.standard.verify_client_cert(certificate, &self.usable(intermediates), now)?;
        self.check_lists(intermediates.iter().chain([certificate])).map(|()| verified)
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
        verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, &self.usable(intermediates), now, algorithms)?;
        self.check_lists(intermediates.iter().chain([certificate])).map(|()| ServerCertVerified::assertion())
    }

    standard_signature_checks!();
}
