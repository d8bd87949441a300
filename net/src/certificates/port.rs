//! TLS for the client port and the metrics port, and the check of open connections after the TLS files are reloaded.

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

/// Whether a client of a port must show a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCertificates {
    Required,
    /// A client may connect without a certificate, but a certificate that it shows must be valid.
    Optional,
    /// The server does not ask for a certificate.
    None,
}

/// The TLS 1.2 and 1.3 settings of one TCP port. A reload creates a new `Port` with an empty session cache, so no
/// session from before the reload is resumed.
#[derive(Clone)]
pub struct Port {
    config: Arc<ServerConfig>,
    verifier: Arc<Verifier>,
    certificates: ClientCertificates,
}

impl Port {
    /// The protocols that the client port offers by ALPN.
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

    /// Records the certificate chain with which a client has connected. Call it right after a successful handshake that
    /// used this port's settings. For a resumed TLS session, the chain is the one from the session's first handshake.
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

/// The certificate with which a client was admitted, kept so that its open connection can be checked again after a
/// reload.
pub struct Admission {
    /// The client's certificate chain, which is empty if the client showed no certificate.
    chain: Vec<CertificateDer<'static>>,
    is_resumed: bool,
    time: UnixTime,
    /// The most recent verifier that has accepted the chain.
    verifier: Arc<Verifier>,
}

impl Admission {
    /// The common name of the client's certificate, if it has exactly one and that name is not empty.
    pub fn common_name(&self) -> Option<String> {
        only_common_name(self.chain.first()?)
    }

    /// Waits until this client must be disconnected, and returns the reason. There are two causes:
    ///
    /// - The port's latest TLS settings, which arrive on `ports`, reject the client.
    /// - The future that `until_removed` returns has completed. That function gets the client's DER certificate, and
    ///   waits until the certificate belongs to a removed member.
    ///
    /// Poll this before serving the connection, because either cause may hold from the start.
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

    /// Waits until the port's latest settings reject this client, and returns the reason.
    async fn until_untrusted(mut self, mut ports: watch::Receiver<Port>) -> &'static str {
        // TLS checks no certificate when it resumes a session, and each resumption gives the client a ticket for the
        // next one, so a client could outlive its certificate. Check the chain here instead. The same settings accepted
        // the chain at the first handshake, so a failure can only mean that a certificate has expired.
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

    /// Checks the client against the settings of `port`. If they accept the client, the next reload is compared with
    /// those settings.
    fn renew(&mut self, port: Port) -> Result<(), &'static str> {
        if self.chain.is_empty() {
            return match port.certificates {
                ClientCertificates::Required => Err("the client showed no certificate, and one is now required"),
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
