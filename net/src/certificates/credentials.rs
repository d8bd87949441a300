//! A member's certificate, key and trusted authorities, and the TLS configurations made from them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fmt, fs, io};

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::version::TLS13;
use rustls::{CertificateError, ClientConfig, ServerConfig};

use crate::certificates::identity::encoded;
use crate::certificates::pem_file::PemFile;
use crate::certificates::provider::provider;
use crate::refusal::Refusal;
use crate::{
    Certificate, ClientCertificates, Identity, IssuerFault, MemberNames, PemError, Port, RevocationError, Verifier,
};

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

#[derive(Debug, thiserror::Error)]
pub enum CredentialsError {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("the {0} is missing from its file or is not valid PEM")]
    NotPem(&'static str),
    #[error(transparent)]
    Pem(#[from] PemError),
    #[error(transparent)]
    Lists(#[from] RevocationError),
    #[error("a certificate cannot be read: {0}")]
    Malformed(String),
    #[error("the CA certificate cannot be used: {0}")]
    Authority(String),
    #[error("the private key cannot be used with the certificate: {0}")]
    Key(rustls::Error),
    #[error("the CA does not vouch for the certificate: {0}")]
    Untrusted(rustls::Error),
    #[error("the CA does not vouch for the certificate: {0}")]
    Issuer(IssuerFault),
    #[error("the certificate, or that of a CA above it, has been revoked")]
    Revoked,
    #[error("TLS cannot be set up: {0}")]
    Tls(#[from] rustls::Error),
}

impl CredentialsError {
    /// Whether the certificate will do once the clock has reached its start.
    pub fn is_early(&self) -> bool {
        use rustls::CertificateError::{NotValidYet, NotValidYetContext};

        matches!(self, Self::Untrusted(rustls::Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. })))
            || matches!(self, Self::Issuer(IssuerFault::NotValidYet))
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

/// Returns at least one certificate.
pub(crate) fn certificates(pem: &[u8], what: &'static str) -> Result<Vec<CertificateDer<'static>>, CredentialsError> {
    Some(PemFile::parse(pem)?.certificates).filter(|all| !all.is_empty()).ok_or(CredentialsError::NotPem(what))
}
