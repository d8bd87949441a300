//! A member's certificate, key and trusted authorities, and the TLS configurations made from them.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;
use std::{fmt, fs};

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::version::TLS13;
use rustls::{CertificateError, ClientConfig, ServerConfig};

use super::certificate::Certificate;
use super::error::{CredentialsError, IssuerFault};
use super::identity::{Identity, encoded};
use super::member_names::MemberNames;
use super::port::{ClientCertificates, Port};
use super::provider::provider;
use super::verifier::Verifier;
use crate::refusal::Refusal;

const PEER_PROTOCOL: &[u8] = b"epiraft";

#[derive(Clone)]
pub struct Credentials {
    expiries: [(&'static str, SystemTime); 2],
    certificate: CertificateDer<'static>,
    verifier: Arc<Verifier>,
    pub(crate) member_names: MemberNames,
    client_port: Port,
    peer_server: ServerConfig,
    peer_client: ClientConfig,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Credentials").finish_non_exhaustive()
    }
}

impl Credentials {
    /// Reads three PEM files. The first may hold several authorities, and the second a chain.
    pub fn load(ca: &Path, certificate: &Path, key: &Path) -> Result<Self, CredentialsError> {
        let read =
            |path: &Path| fs::read(path).map_err(|cause| CredentialsError::Unreadable { path: path.into(), cause });
        Self::from_pem(&read(ca)?, &read(certificate)?, &read(key)?)
    }

    pub fn from_pem(ca: &[u8], certificate: &[u8], key: &[u8]) -> Result<Self, CredentialsError> {
        Self::new(&Identity::from_pem(certificate, key)?, Verifier::from_pem(ca)?, MemberNames::default())
    }

    pub fn new(identity: &Identity, verifier: Verifier, member_names: MemberNames) -> Result<Self, CredentialsError> {
        let chain = encoded(identity.chain());
        let client_port = Port::new(identity, &verifier, ClientCertificates::Required, Port::HTTP)?;
        let verifier = verifier.for_peers();
        // Peers would refuse us anyway; failing here names the cause on the machine that has it.
        verifier.verify(&chain, UnixTime::now()).map_err(|error| match error {
            rustls::Error::InvalidCertificate(CertificateError::Revoked) => CredentialsError::Revoked,
            rustls::Error::InvalidCertificate(error) => match IssuerFault::of(&error) {
                Some(fault) => CredentialsError::Issuer(fault),
                None => CredentialsError::Untrusted(error.into()),
            },
            error => CredentialsError::Untrusted(error),
        })?;
        let expiries = [("member", identity.chain()), ("ca", verifier.authorities())]
            .map(|(label, certificates)| (label, Certificate::first_expiry(certificates)));

        let (provider, verifier) = (Arc::new(provider()), Arc::new(verifier));
        let peer_server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(identity.resolver.clone());
        let peer_client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(identity.resolver.clone());
        let certificate = chain[0].clone();
        Ok(Self { expiries, certificate, verifier, member_names, client_port, peer_server, peer_client })
    }

    /// When the first certificate of the member's chain expires, and when the first of the authorities does.
    pub fn expiries(&self) -> [(&'static str, SystemTime); 2] {
        self.expiries
    }

    /// Whether this is the certificate of the member `name`.
    pub fn names(&self, name: &str) -> bool {
        self.member_names.check(&self.certificate, name).is_ok()
    }

    /// TLS 1.2 and 1.3 for the client port. It demands a certificate from one of the trusted authorities.
    pub fn client_port(&self) -> Port {
        self.client_port.clone()
    }

    /// Whether the link to `member` may go on. Its `chain` was shown at `time`, and `earlier` found it good.
    pub(crate) fn readmit(
        &self,
        earlier: &Self,
        member: &str,
        (chain, time): (&[CertificateDer<'_>], UnixTime),
    ) -> Result<(), Refusal> {
        self.verifier.readmit(&earlier.verifier, chain, time).map_err(|error| match error {
            rustls::Error::InvalidCertificate(CertificateError::Revoked) => Refusal::REVOKED,
            _ => Refusal::CERTIFICATE,
        })?;
        self.check_member(chain, member)
    }

    pub(crate) fn check_member(&self, chain: &[CertificateDer<'_>], member: &str) -> Result<(), Refusal> {
        self.member_names.check(chain.first().ok_or(Refusal::CERTIFICATE)?, member)
    }

    /// Sessions are not resumed, so that every link checks a certificate that is valid now.
    pub(crate) fn accepting_peers(&self) -> ServerConfig {
        let mut config = self.peer_server.clone();
        config.alpn_protocols = vec![PEER_PROTOCOL.to_vec()];
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        config
    }

    pub(crate) fn dialling_peers(&self) -> ClientConfig {
        let mut config = self.peer_client.clone();
        config.alpn_protocols = vec![PEER_PROTOCOL.to_vec()];
        config.resumption = rustls::client::Resumption::disabled();
        config
    }
}
