//! A TLS client that can pause in the middle of its handshake, and that reports whether a session was resumed.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use api::client::Tls;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, HandshakeKind, RootCertStore, StreamOwned, SupportedProtocolVersion};

use super::DEADLINE;

/// Opens TLS connections that share one session cache, so that a later connection can resume an earlier session.
pub struct TlsClient(Arc<ClientConfig>);

impl TlsClient {
    pub fn new(tls: &Tls) -> Self {
        Self::speaking(&rustls::version::TLS13, tls)
    }

    pub fn speaking(version: &'static SupportedProtocolVersion, tls: &Tls) -> Self {
        let certificates = |path| CertificateDer::pem_file_iter(path).unwrap().map(Result::unwrap);
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(tls.ca.as_ref().unwrap()));
        let builder = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let builder = builder.with_protocol_versions(&[version]).unwrap().with_root_certificates(roots);
        Self(Arc::new(match tls.cert.as_ref().zip(tls.key.as_ref()) {
            Some((cert, key)) => {
                let key = PrivateKeyDer::from_pem_file(key).unwrap();
                builder.with_client_auth_cert(certificates(cert).collect(), key).unwrap()
            }
            None => builder.with_no_client_auth(),
        }))
    }

    /// Starts a handshake, and returns once the server has answered the ClientHello. The client has not sent its
    /// certificate yet.
    pub fn begin(&self, endpoint: &str) -> Session {
        let address: SocketAddr = endpoint.parse().unwrap();
        let mut socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        let mut connection = ClientConnection::new(self.0.clone(), address.ip().into()).unwrap();
        connection.write_tls(&mut socket).unwrap();
        socket.peek(&mut [0]).unwrap();
        Session(StreamOwned::new(connection, socket))
    }

    pub fn is_served(&self, endpoint: &str) -> bool {
        self.begin(endpoint).is_served()
    }
}

pub struct Session(StreamOwned<ClientConnection, TcpStream>);

impl Session {
    /// Finishes the handshake if necessary, and returns whether the server answers a request that both the client port
    /// and the metrics port serve.
    pub fn is_served(&mut self) -> bool {
        let mut answer = [0; 4096];
        let asked = self.0.write_all(b"HEAD /version HTTP/1.1\r\nhost: member\r\n\r\n");
        asked.and_then(|()| self.0.read(&mut answer)).is_ok() && answer.starts_with(b"HTTP/1.1 ")
    }

    pub fn was_resumed(&self) -> bool {
        self.0.conn.handshake_kind() == Some(HandshakeKind::Resumed)
    }
}
