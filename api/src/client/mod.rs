//! A gRPC client for a member's client port, used by the command line, the tests and the benchmarks.

mod token;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tonic::metadata::MetadataValue;
pub use tonic::transport::Channel;
use tonic::transport::{ClientTlsConfig, Endpoint, Identity};
pub use tonic::{Code, Status, Streaming};

pub use self::token::{Token, TokenChannel, Transport};
use crate::proto::{KvClient, WatchClient, WatchRequest, WatchResponse};

const CONNECT_DEADLINE: Duration = Duration::from_secs(3);
const PING_INTERVAL: Duration = Duration::from_secs(10);
/// The largest response that the client accepts. It is protobuf's own maximum, because a Range may return the whole
/// store.
pub const MAX_RESPONSE_BYTES: usize = i32::MAX as usize;

/// The paths of the client's PEM files. If none is set, the connection does not use TLS.
#[derive(Clone, Debug, Default)]
pub struct Tls {
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("cannot read {}: {cause}", path.display())]
    File { path: PathBuf, cause: std::io::Error },
    #[error("cannot use {}: {cause}", path.display())]
    Content { path: PathBuf, cause: net::CredentialsError },
    #[error(
        "the key in {} does not belong to the client certificate in {}; copy both files again, because each renewal \
         replaces both",
        key.display(),
        cert.display()
    )]
    KeyMismatch { cert: PathBuf, key: PathBuf },
    #[error("cannot use the endpoint `{endpoint}`: {reason}")]
    Unusable { endpoint: String, reason: String },
    #[error("cannot connect to {endpoint}: {reason}")]
    Unreachable { endpoint: String, reason: String },
}

/// Connects to `endpoint`, which is `HOST:PORT`, optionally preceded by `http://` or `https://`. The returned channel
/// reconnects when its connection breaks.
pub async fn connect(endpoint: &str, tls: &Tls) -> Result<Channel, ConnectError> {
    let unusable = |reason: &str| ConnectError::Unusable { endpoint: endpoint.to_owned(), reason: reason.to_owned() };
    let secure = tls.ca.is_some();
    let scheme = if secure { "https" } else { "http" };
    let address = match endpoint.split_once("://") {
        None => endpoint,
        Some((given, address)) if given == scheme => address,
        Some(("https", _)) => return Err(unusable("https needs the cluster's CA certificate")),
        Some(("http", _)) => return Err(unusable("a CA certificate was given, but http is not encrypted")),
        Some(_) => return Err(unusable("the scheme must be http or https")),
    };
    let mut target = Endpoint::from_shared(format!("{scheme}://{address}"))
        .ok()
        .filter(|target| target.uri().port().is_some())
        .ok_or_else(|| unusable("it is not of the form HOST:PORT"))?;

    let identity = match (&tls.cert, &tls.key) {
        (None, None) => None,
        (Some(cert), Some(key)) if secure => {
            Some(Identity::from_pem(read(cert, net::Identity::tidy_chain)?, read(key, net::Identity::tidy_key)?))
        }
        _ => return Err(unusable("a client certificate needs its key and the cluster's CA certificate")),
    };
    if let Some(ca) = &tls.ca {
        // A URL writes an IPv6 address in brackets, but a certificate has it without them.
        let host = target.uri().host().unwrap_or_default().trim_matches(['[', ']']);
        let mut config = ClientTlsConfig::new().domain_name(host);
        let verifier = Arc::new(read(ca, net::Verifier::from_pem)?);
        if let Some(identity) = identity {
            config = config.identity(identity);
        }
        let explain = |cause: String| match (&tls.cert, &tls.key) {
            (Some(cert), Some(key)) if cause.contains("KeyMismatch") => {
                ConnectError::KeyMismatch { cert: cert.clone(), key: key.clone() }
            }
            _ => unusable(&cause),
        };
        target = target.tls_config_with_verifier(config, verifier).map_err(|error| explain(root_cause(&error)))?;
    }

    // Send pings, because a client that only waits for watch events would otherwise never notice a dead member.
    target = target.http2_keep_alive_interval(PING_INTERVAL);
    let unreachable = |reason| ConnectError::Unreachable { endpoint: endpoint.to_owned(), reason };
    tokio::time::timeout(CONNECT_DEADLINE, target.connect_timeout(CONNECT_DEADLINE).connect())
        .await
        .map_err(|_| unreachable(format!("no answer in {CONNECT_DEADLINE:?}")))?
        .map_err(|error| unreachable(root_cause(&error)))
}

/// Returns a KV client that accepts responses of any size. tonic's default limit is 4 MiB.
pub fn kv<T: Transport>(channel: T) -> KvClient<T> {
    KvClient::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES)
}

/// Opens a watch stream and sends `first` on it. Returns a sender for further requests, and the responses. The stream
/// ends if the member loses its leader. Dropping the sender does not end it.
pub async fn watch(
    channel: impl Transport,
    first: WatchRequest,
) -> Result<(mpsc::Sender<WatchRequest>, Streaming<WatchResponse>), Status> {
    let (sender, mut later) = mpsc::channel(16);
    let later = stream::poll_fn(move |context| later.poll_recv(context));
    let mut request = tonic::Request::new(stream::iter([first]).chain(later));
    request.metadata_mut().insert("hasleader", MetadataValue::from_static("true"));
    let responses = WatchClient::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES).watch(request).await?;
    Ok((sender, responses.into_inner()))
}

/// Returns the text of the innermost source of `error`. The errors that wrap it say only "transport error".
pub fn root_cause(mut error: &(dyn std::error::Error + 'static)) -> String {
    while let Some(inner) = error.source() {
        error = inner;
    }
    error.to_string()
}

fn read<T>(path: &Path, parse: fn(&[u8]) -> Result<T, net::CredentialsError>) -> Result<T, ConnectError> {
    let bytes = std::fs::read(path).map_err(|cause| ConnectError::File { path: path.to_owned(), cause })?;
    parse(&bytes).map_err(|cause| ConnectError::Content { path: path.to_owned(), cause })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn settings_that_cannot_work_are_named_before_dialling() {
        let complaint = async |endpoint, tls| connect(endpoint, &tls).await.unwrap_err().to_string();
        let with_ca = || Tls { ca: Some("absent.pem".into()), ..Tls::default() };
        assert!(complaint("127.0.0.1", Tls::default()).await.contains("HOST:PORT"));
        assert!(complaint("https://127.0.0.1:1", Tls::default()).await.contains("needs the cluster's CA"));
        assert!(complaint("http://127.0.0.1:1", with_ca()).await.contains("not encrypted"));
        assert!(complaint("127.0.0.1:1", with_ca()).await.contains("cannot read absent.pem"));
        assert!(complaint("127.0.0.1:1", Tls { cert: Some("c.pem".into()), ..with_ca() }).await.contains("its key"));
    }
}
