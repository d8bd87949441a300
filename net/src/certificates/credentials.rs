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

/// The ALPN name of the protocol between members.
const PEER_PROTOCOL: &[u8] = b"epiraft";

/// All that a member needs to prove its identity to peers, and to check theirs.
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
    /// Reads three PEM files. `ca` may hold several CAs, and `certificate` may hold a chain.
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
        // Check this member's own certificate as a peer would. A bad certificate then fails here, on the machine that
        // must be fixed, and not only as a refusal in a peer's log.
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

    /// The earliest expiry in this member's own chain, labelled `member`, and the earliest among the trusted CAs,
    /// labelled `ca`.
    pub fn expiries(&self) -> [(&'static str, SystemTime); 2] {
        self.expiries
    }

    /// Whether this is the certificate of the member `name`.
    pub fn belongs_to(&self, name: &str) -> bool {
        self.member_names.check(&self.certificate, name).is_ok()
    }

    /// The TLS 1.2 and 1.3 settings for the client port. They require a client certificate from one of the trusted CAs.
    pub fn client_port(&self) -> Port {
        self.client_port.clone()
    }

    /// After a reload of the TLS files, checks whether an existing link to `member` may stay up under these new
    /// credentials. The peer presented `chain` at `time`, and the `earlier` credentials accepted that chain.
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

    /// Checks that a chain, which TLS has already verified, belongs to `member`.
    pub(crate) fn check_member(&self, chain: &[CertificateDer<'_>], member: &str) -> Result<(), Refusal> {
        self.member_names.check(chain.first().ok_or(Refusal::CERTIFICATE)?, member)
    }

    /// The TLS settings for accepting peers. Sessions are never resumed, so that every new link checks the certificate
    /// again.
    pub(crate) fn accepting_peers(&self) -> ServerConfig {
        let mut config = self.peer_server.clone();
        config.alpn_protocols = vec![PEER_PROTOCOL.to_vec()];
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        config
    }

    /// The TLS settings for dialling peers.
    pub(crate) fn dialling_peers(&self) -> ClientConfig {
        let mut config = self.peer_client.clone();
        config.alpn_protocols = vec![PEER_PROTOCOL.to_vec()];
        config.resumption = rustls::client::Resumption::disabled();
        config
    }
}
