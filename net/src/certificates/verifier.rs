//! Checks the other side's certificate in a TLS handshake, against the trusted CAs and the revocation lists.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::certificate::Certificate;
use super::chain::Roots;
use super::error::CredentialsError;
use super::provider::SIGNATURES;
use super::revocation::RevocationList;
use super::usage::Usage;

/// Checks certificate chains against a set of trusted CAs and revocation lists. A member has one verifier for each
/// port, and the command-line client has one for the member that it connects to.
#[derive(Clone, Debug)]
pub struct Verifier {
    roots: Arc<Roots>,
    /// The names of the trusted CAs. A server sends them to the client, which uses them to choose among its
    /// certificates.
    hints: Arc<[DistinguishedName]>,
    lists: Vec<Arc<RevocationList>>,
    demands_certificate: bool,
    /// Whether the other side is a member. A member both dials and accepts, so the CAs in its chain must allow both
    /// usages. Its host name is not checked, because members are identified by their member names and may move.
    is_for_peers: bool,
}

impl Verifier {
    pub fn new(authorities: &[Certificate], lists: Vec<Arc<RevocationList>>) -> Result<Self, CredentialsError> {
        // Stop trusting the revoked CAs and all CAs below them. A chain that ends at a trusted intermediate CA does not
        // include that CA's certificate, so checking the chain against the lists would miss its revocation.
        let revoked = authorities.iter().filter(|one| lists.iter().any(|list| list.revokes(&one.der)));
        let revoked = Certificate::with_descendants(revoked.cloned().collect(), authorities);
        let trusted = Vec::from_iter(authorities.iter().filter(|one| !revoked.contains(one)).cloned());
        if trusted.is_empty() {
            return Err(CredentialsError::Authority("every certificate in its file has been revoked".to_owned()));
        }
        let roots = Roots::new(trusted).map_err(|cause| CredentialsError::Authority(cause.to_string()))?;
        // A certificate that is not a CA can be trusted directly, which admits only the client that holds it. That
        // client looks for its issuer's name among the hints, so for such a certificate send the issuer and not the
        // subject.
        let names = roots.certificates.iter().map(|root| if root.is_ca { &root.subject } else { &root.issuer });
        let hints = names.filter_map(|name| Some(x509_cert::der::Encode::to_der(name).ok()?.into())).collect();
        Ok(Self { roots: roots.into(), hints, lists, demands_certificate: true, is_for_peers: false })
    }

    /// Builds a client's verifier from its PEM file of CAs. Any revocation lists in that file are applied too.
    pub fn from_pem(ca: &[u8]) -> Result<Self, CredentialsError> {
        let authorities = Certificate::authorities_in(ca)?;
        let lists = RevocationList::among_certificates(ca, &authorities)?;
        Self::new(&authorities, lists.into_iter().map(Arc::new).collect())
    }

    pub(crate) fn authorities(&self) -> &[Certificate] {
        &self.roots.certificates
    }

    /// A copy that requires a client certificate, or makes it optional.
    pub(crate) fn demanding(&self, demands_certificate: bool) -> Self {
        Self { demands_certificate, ..self.clone() }
    }

    /// Makes this a verifier for the certificates of members. Such a verifier requires the CAs in a chain to allow both
    /// client and server usage, and does not check the host name.
    pub(crate) fn for_peers(self) -> Self {
        Self { is_for_peers: true, ..self }
    }

    /// Checks the chain of a client, or of a peer that dials.
    pub(crate) fn verify(&self, chain: &[CertificateDer<'_>], time: UnixTime) -> Result<(), Error> {
        self.verify_for(Usage::Client, chain.split_first().ok_or(Error::NoCertificatesPresented)?, time)
    }

    fn verify_for(
        &self,
        usage: Usage,
        chain @ (leaf, intermediates): (&CertificateDer<'_>, &[CertificateDer<'_>]),
        time: UnixTime,
    ) -> Result<(), Error> {
        let issuer_usages = if self.is_for_peers { Usage::BOTH } else { std::slice::from_ref(&usage) };
        self.roots.verify(chain, usage, issuer_usages, time)?;
        self.check_lists(intermediates.iter().chain([leaf]))
    }

    /// After a reload of the TLS files, checks again a chain that the `earlier` verifier accepted at `time`.
    ///
    /// A revoked chain always fails. Any other chain passes if every CA that `earlier` trusted is still trusted. If a
    /// CA was dropped, the chain must be valid either as of `time` or now. Checking as of `time` keeps a reload from
    /// closing a connection only because its certificate has expired since the handshake. Checking as of now allows for
    /// a renewed CA certificate that was not valid yet at `time`.
    pub(crate) fn readmit(&self, earlier: &Self, chain: &[CertificateDer<'_>], time: UnixTime) -> Result<(), Error> {
        self.check_lists(chain)?;
        match earlier.authorities().iter().all(|authority| self.authorities().contains(authority)) {
            true => Ok(()),
            false => self.verify(chain, time).or_else(|_| self.verify(chain, UnixTime::now())),
        }
    }

    fn check_lists<'a>(&self, chain: impl IntoIterator<Item = &'a CertificateDer<'a>>) -> Result<(), Error> {
        match chain.into_iter().any(|certificate| self.lists.iter().any(|list| list.revokes(certificate))) {
            true => Err(CertificateError::Revoked.into()),
            false => Ok(()),
        }
    }
}

/// Implements the methods that rustls's client and server verifier traits have in common. They check the signature on
/// the handshake itself.
macro_rules! standard_signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            transcript: &[u8],
            signer: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls12_signature(transcript, signer, signature, &SIGNATURES)
        }

        fn verify_tls13_signature(
            &self,
            transcript: &[u8],
            signer: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(transcript, signer, signature, &SIGNATURES)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            SIGNATURES.supported_schemes()
        }
    };
}

impl ClientCertVerifier for Verifier {
    fn client_auth_mandatory(&self) -> bool {
        self.demands_certificate
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.hints
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify_for(Usage::Client, (certificate, intermediates), now).map(|()| ClientCertVerified::assertion())
    }

    standard_signature_checks!();
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify_for(Usage::Server, (certificate, intermediates), now)?;
        // A peer's host name is not checked. Instead, `mesh::handshake` checks that the certificate has the expected
        // member name, before it sends the peer anything.
        if !self.is_for_peers {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, host)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    standard_signature_checks!();
}
