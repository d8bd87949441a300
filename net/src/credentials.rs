//! A member's certificate, key and trusted authorities, and the TLS configurations made from them.
//! A certificate names its member by a URI among its alternative names, apart from any host name.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};
use std::{fmt, fs, io};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::Certificate;
use crate::provider::provider;
use crate::refusal::Refusal;
use crate::verifier::Verifier;

const MEMBER_URI_PREFIX: &str = "urn:epiraft:member:";
const PEER_PROTOCOL: &[u8] = b"epiraft";

/// The name is percent-encoded, because certificates hold URIs in ASCII.
pub fn member_uri(name: &str) -> String {
    name.bytes().fold(MEMBER_URI_PREFIX.to_owned(), |uri, byte| match byte {
        b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'-' | b'.' | b'_' => format!("{uri}{}", char::from(byte)),
        _ => format!("{uri}%{byte:02X}"),
    })
}

/// Checks whom a certificate names. That a trusted authority signed it is checked by TLS.
pub(crate) fn check_member(certificate: &CertificateDer<'_>, name: &str) -> Result<(), Refusal> {
    let parsed = webpki::EndEntityCert::try_from(certificate).map_err(|_| Refusal::CERTIFICATE)?;
    let members: Vec<&str> = parsed.valid_uri_names().filter(|uri| uri.starts_with(MEMBER_URI_PREFIX)).collect();
    match members[..] {
        [] => Err(Refusal::NOT_A_MEMBER),
        [only] if only == member_uri(name) => Ok(()),
        _ => Err(Refusal::WRONG_NAME),
    }
}

/// Whether a certificate is a member's, but of none of `members`.
pub fn is_former_member<'a>(certificate: &[u8], mut members: impl Iterator<Item = &'a str>) -> bool {
    let certificate = CertificateDer::from(certificate);
    !members.any(|name| matches!(check_member(&certificate, name), Ok(()) | Err(Refusal::NOT_A_MEMBER)))
}

#[derive(Clone)]
pub struct Credentials {
    expiries: [(&'static str, SystemTime); 2],
    certificate: CertificateDer<'static>,
    client_port: ServerConfig,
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
    #[error("a certificate cannot be read: {0}")]
    Malformed(String),
    #[error("the CA certificate cannot be used: {0}")]
    Authority(String),
    #[error("the private key cannot be used with the certificate: {0}")]
    Key(rustls::Error),
    #[error("the CA does not vouch for the certificate: {0}")]
    Untrusted(rustls::Error),
    #[error("TLS cannot be set up: {0}")]
    Tls(#[from] rustls::Error),
}

impl CredentialsError {
    /// Whether the certificate will do once the clock has reached its start.
    pub fn is_early(&self) -> bool {
        use rustls::CertificateError::{NotValidYet, NotValidYetContext};

        matches!(self, Self::Untrusted(rustls::Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. })))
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
        let provider = Arc::new(provider());
        let mut roots = RootCertStore::empty();
        for authority in certificates(ca, "CA certificate")? {
            roots.add(authority).map_err(|cause| CredentialsError::Authority(cause.to_string()))?;
        }
        let takes_intermediates = Certificate::all_in(ca)?.iter().any(|authority| authority.may_delegate);
        let verifier = Verifier::new(roots, takes_intermediates, provider.clone());
        let verifier = Arc::new(verifier.map_err(|cause| CredentialsError::Authority(cause.to_string()))?);

        let chain = certificates(certificate, "certificate")?;
        let expiries = [("member", first_expiry(certificate)?), ("ca", first_expiry(ca)?)];
        let certificate = chain[0].clone();
        // Peers would refuse us anyway; failing here names the cause on the machine that has it.
        verifier.verify_client_cert(&certificate, &chain[1..], UnixTime::now()).map_err(CredentialsError::Untrusted)?;
        let key = PrivateKeyDer::from_pem_slice(unmarked(key)).map_err(|_| CredentialsError::NotPem("private key"))?;
        let identity = CertifiedKey::from_der(chain, key, &provider).map_err(CredentialsError::Key)?;
        let identity = Arc::new(SingleCertAndKey::from(identity));

        let server = |versions| {
            let builder = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(versions);
            builder
                .map(|builder| builder.with_client_cert_verifier(verifier.clone()).with_cert_resolver(identity.clone()))
        };
        let (any_version, newest) = ([&TLS13, &TLS12], [&TLS13]);
        let (client_port, peer_server) = (server(&any_version[..])?, server(&newest)?);
        let peer_client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&newest)?
            .dangerous()
            .with_custom_certificate_verifier(verifier)
            .with_client_cert_resolver(identity);
        Ok(Self { expiries, certificate, client_port, peer_server, peer_client })
    }

    /// When the first certificate of the member's chain expires, and when the first of the authorities does.
    pub fn expiries(&self) -> [(&'static str, SystemTime); 2] {
        self.expiries
    }

    /// Whether this is the certificate of the member `name`.
    pub fn names(&self, name: &str) -> bool {
        check_member(&self.certificate, name).is_ok()
    }

    /// TLS 1.2 and 1.3 for the client port. It demands a certificate from one of the trusted authorities.
    pub fn client_port(&self) -> Arc<ServerConfig> {
        let mut config = self.client_port.clone();
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Arc::new(config)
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

/// Drops the byte-order mark that some editors put first.
fn unmarked(pem: &[u8]) -> &[u8] {
    pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem)
}

fn first_expiry(pem: &[u8]) -> Result<SystemTime, CredentialsError> {
    Ok(Certificate::all_in(pem)?.iter().map(|certificate| certificate.expires).min().unwrap_or(UNIX_EPOCH))
}

/// Returns at least one certificate.
pub(crate) fn certificates(pem: &[u8], what: &'static str) -> Result<Vec<CertificateDer<'static>>, CredentialsError> {
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(unmarked(pem)).collect();
    parsed.ok().filter(|all| !all.is_empty()).ok_or(CredentialsError::NotPem(what))
}
