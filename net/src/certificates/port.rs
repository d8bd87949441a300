//! TLS on the TCP ports, for clients and for scrapers, and what a reload means for a connection that is open.

use std::ops::Deref;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::version::{TLS12, TLS13};
use rustls::{CertificateError, Error, HandshakeKind, ServerConfig, ServerConnection};
use tokio::sync::watch;

use super::certificate::only_common_name;
use super::error::CredentialsError;
use super::identity::Identity;
use super::provider::provider;
use super::verifier::Verifier;

/// Whether those who connect must show a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCertificates {
    Required,
    /// One that is shown must be good.
    Optional,
    /// None is asked for.
    None,
}

/// TLS 1.2 and 1.3 for one port. Each `Port` has its own cache of sessions, so none is resumed after a reload.
#[derive(Clone)]
pub struct Port {
    config: Arc<ServerConfig>,
    verifier: Arc<Verifier>,
    certificates: ClientCertificates,
}

impl Port {
    /// What the client port offers by ALPN.
    pub const HTTP: &[&str] = &["h2", "http/1.1"];
    pub const HTTP_1: &[&str] = &["http/1.1"];

    pub fn new(
        identity: &Identity,
        verifier: &Verifier,
        certificates: ClientCertificates,
        protocols: &[&str],
    ) -> Result<Self, CredentialsError> {
        let verifier = Arc::new(verifier.demanding(certificates == ClientCertificates::Required));
        let builder =
            ServerConfig::builder_with_provider(provider().into()).with_protocol_versions(&[&TLS13, &TLS12])?;
        let builder = match certificates {
            ClientCertificates::None => builder.with_no_client_auth(),
            _ => builder.with_client_cert_verifier(verifier.clone()),
        };
        let mut config = builder.with_cert_resolver(identity.resolver.clone());
        config.alpn_protocols = protocols.iter().map(|protocol| protocol.as_bytes().to_vec()).collect();
        Ok(Self { config: config.into(), verifier, certificates })
    }

    /// Takes note of a handshake that was made with this port's settings, and has just ended well.
    /// A session that was resumed has the chain of its first handshake.
    pub fn admission(&self, session: &ServerConnection) -> Admission {
        let chain = session.peer_certificates().unwrap_or_default().to_vec();
        let is_resumed = session.handshake_kind() == Some(HandshakeKind::Resumed);
        Admission { chain, is_resumed, time: UnixTime::now(), verifier: self.verifier.clone() }
    }
}

impl Deref for Port {
    type Target = ServerConfig;

    fn deref(&self) -> &ServerConfig {
        &self.config
    }
}

impl From<Port> for Arc<ServerConfig> {
    fn from(port: Port) -> Self {
        port.config
    }
}

/// The grounds on which a connection was let in.
pub struct Admission {
    /// Empty if the client showed no certificate.
    chain: Vec<CertificateDer<'static>>,
    is_resumed: bool,
    time: UnixTime,
    /// The last that found the chain good.
    verifier: Arc<Verifier>,
}

impl Admission {
    /// That of the client's certificate, if it has exactly one, and that is not empty.
    pub fn common_name(&self) -> Option<String> {
        only_common_name(self.chain.first()?)
    }

    /// Resolves, with the reason, once this client is no longer admitted: by the port's latest settings, or because
    /// `until_removed` resolves for its certificate, as DER. Poll it before the connection, since either may hold already.
    pub async fn withdrawn<F: Future<Output = ()>>(
        self,
        ports: watch::Receiver<Port>,
        until_removed: impl FnOnce(Vec<u8>) -> F,
    ) -> &'static str {
        let Some(certificate) = self.chain.first().map(|own| own.to_vec()) else {
            return self.until_untrusted(ports).await;
        };
        tokio::select! {
            biased;
            reason = self.until_untrusted(ports) => reason,
            () = until_removed(certificate) => "the certificate is a removed member's, or names several members",
        }
    }

    async fn until_untrusted(mut self, mut ports: watch::Receiver<Port>) -> &'static str {
        // TLS checks no certificate when it resumes a session, and each resumption earns the ticket for another.
        // The chain was good under these same settings, so only a date can be wrong with it.
        if self.is_resumed && !self.chain.is_empty() && self.verifier.verify(&self.chain, self.time).is_err() {
            return "its certificate has expired, or that of a CA above it has";
        }
        loop {
            let port = ports.borrow_and_update().clone();
            if let Err(reason) = self.renew(port) {
                return reason;
            }
            if ports.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    fn renew(&mut self, port: Port) -> Result<(), &'static str> {
        if self.chain.is_empty() {
            return match port.certificates {
                ClientCertificates::Required => Err("it showed no certificate, and one is now required"),
                _ => Ok(()),
            };
        }
        port.verifier.readmit(&self.verifier, &self.chain, self.time).map_err(|error| match error {
            Error::InvalidCertificate(CertificateError::Revoked) => "its certificate has been revoked",
            _ => "the CA of its certificate is no longer trusted",
        })?;
        self.verifier = port.verifier;
        Ok(())
    }
}
