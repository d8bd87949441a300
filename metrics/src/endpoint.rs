//! The HTTP server of the metrics port. It serves `/metrics`, the cluster page at `/`, and the health probes.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;

use crate::{Metrics, Overview, page};

/// The media type of Prometheus's text format.
const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const NOT_FOUND: &str = "this port serves only /, /metrics, /health, /livez, /readyz and /version\n";
/// The most open connections. A further one closes the oldest, so that idle clients cannot lock out a health probe.
pub const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 * 1024;
/// The longest that a connection may stay open. Each connection carries one request, so this one deadline also ends
/// stalled TLS handshakes and idle connections.
const SCRAPE_DEADLINE: Duration = Duration::from_secs(10);
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);

/// The information that the metrics port needs from the running member.
pub trait Member: Clone + Send + Sync + 'static {
    fn overview(&self) -> impl Future<Output = Overview> + Send;

    /// Answers a health or version probe with a status, a media type and a body. It returns `None` if `target` is not a
    /// probe's path.
    fn probe(&self, target: &Uri) -> impl Future<Output = Option<(StatusCode, &'static str, String)>> + Send;
}

/// A step that each connection must pass before its request is read, such as a TLS handshake.
pub trait Gate: Clone + Send + Sync + 'static {
    type Stream: AsyncRead + AsyncWrite + Send + Unpin;

    /// Admits a connection. Returns the stream to serve, and a future that resolves if the connection must be closed
    /// early.
    fn open(
        self,
        stream: TcpStream,
    ) -> impl Future<Output = io::Result<(Self::Stream, impl Future<Output = ()> + Send)>> + Send;
}

/// The gate for plain HTTP, which admits every connection.
#[derive(Clone)]
struct Plain;

impl Gate for Plain {
    type Stream = TcpStream;

    async fn open(self, stream: TcpStream) -> io::Result<(TcpStream, impl Future<Output = ()> + Send)> {
        Ok((stream, std::future::pending()))
    }
}

/// Serves scrapes over plain HTTP until the future is dropped.
pub async fn serve(listener: TcpListener, metrics: Arc<Metrics>, member: impl Member) {
    serve_behind(Plain, listener, metrics, member).await;
}

/// Serves the connections that `gate` admits, until the future is dropped.
pub async fn serve_behind(gate: impl Gate, listener: TcpListener, metrics: Arc<Metrics>, member: impl Member) {
    let mut open = VecDeque::<AbortHandle>::new();
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection on the metrics port; retrying shortly");
                tokio::time::sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
                continue;
            }
        };
        open.retain(|connection| !connection.is_finished());
        open.drain(..(open.len() + 1).saturating_sub(MAX_CONNECTIONS)).for_each(|oldest| oldest.abort());
        let scrape = scrape(gate.clone(), stream, metrics.clone(), member.clone());
        let connection = tokio::spawn(async move {
            if let Ok(Err(error)) = tokio::time::timeout(SCRAPE_DEADLINE, scrape).await {
                tracing::debug!(%error, "a connection to the metrics port ended with an error");
            }
        });
        open.push_back(connection.abort_handle());
        // Yield before the next accept, so that the new connection can read its request and an aborted one can close
        // its socket.
        tokio::task::yield_now().await;
    }
}

async fn scrape(gate: impl Gate, stream: TcpStream, metrics: Arc<Metrics>, member: impl Member) -> io::Result<()> {
    let (stream, must_close) = gate.open(stream).await?;
    let service = service_fn(|request| async { Ok::<_, Infallible>(answer(request, &metrics, &member).await) });
    let connection = http1::Builder::new()
        .keep_alive(false)
        // Allow half-closed connections, because a probe made with `nc` closes its sending side after the request.
        .half_close(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    tokio::select! {
        biased;
        () = must_close => Ok(()),
        served = connection => served.map_err(io::Error::other),
    }
}

async fn answer(request: Request<Incoming>, metrics: &Metrics, member: &impl Member) -> Response<Full<Bytes>> {
    let (status, kind, text) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => (StatusCode::OK, MEDIA_TYPE, metrics.render()),
        (&Method::GET | &Method::HEAD, "/") => (StatusCode::OK, HTML, page::render(&member.overview().await)),
        (_, "/" | "/metrics") => (StatusCode::METHOD_NOT_ALLOWED, MEDIA_TYPE, "use GET\n".to_owned()),
        _ => member.probe(request.uri()).await.unwrap_or((StatusCode::NOT_FOUND, MEDIA_TYPE, NOT_FOUND.to_owned())),
    };
    let mut response = Response::new(Full::from(text));
    *response.status_mut() = status;
    let headers = [
        (CONTENT_TYPE, kind),
        (CONTENT_SECURITY_POLICY, page::POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
