//! The HTTP endpoint that answers `GET /metrics`, `GET /` with the page, and the probes.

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
/// Past this the oldest is closed, so that silent clients cannot keep a probe out.
pub const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 * 1024;
/// A connection carries one scrape, so this one deadline also ends handshakes, and frees the places of silent clients.
const SCRAPE_DEADLINE: Duration = Duration::from_secs(10);
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);

/// What the endpoint asks of the running member.
pub trait Member: Clone + Send + Sync + 'static {
    fn overview(&self) -> impl Future<Output = Overview> + Send;

    /// The status, media type and body of the answer, if `target` is a probe's.
    fn probe(&self, target: &Uri) -> impl Future<Output = Option<(StatusCode, &'static str, String)>> + Send;
}

/// What a connection passes before its request is read, such as a TLS handshake.
pub trait Gate: Clone + Send + Sync + 'static {
    type Stream: AsyncRead + AsyncWrite + Send + Unpin;

    /// Gives the stream to serve, and a future that resolves if it must be closed early.
    fn open(
        self,
        stream: TcpStream,
    ) -> impl Future<Output = io::Result<(Self::Stream, impl Future<Output = ()> + Send)>> + Send;
}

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

/// Serves the scrapes that pass `gate`, until the future is dropped.
pub async fn serve_behind(gate: impl Gate, listener: TcpListener, metrics: Arc<Metrics>, member: impl Member) {
    let mut open = VecDeque::<AbortHandle>::new();
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a metrics connection");
                tokio::time::sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
                continue;
            }
        };
        open.retain(|connection| !connection.is_finished());
        open.drain(..(open.len() + 1).saturating_sub(MAX_CONNECTIONS)).for_each(|oldest| oldest.abort());
        let scrape = scrape(gate.clone(), stream, metrics.clone(), member.clone());
        let connection = tokio::spawn(async move {
            if let Ok(Err(error)) = tokio::time::timeout(SCRAPE_DEADLINE, scrape).await {
                tracing::debug!(%error, "a scrape failed");
            }
        });
        open.push_back(connection.abort_handle());
        // The new connection reads its request, and the oldest closes its socket, before the next is taken.
        tokio::task::yield_now().await;
    }
}

async fn scrape(gate: impl Gate, stream: TcpStream, metrics: Arc<Metrics>, member: impl Member) -> io::Result<()> {
    let (stream, must_close) = gate.open(stream).await?;
    let service = service_fn(|request| async { Ok::<_, Infallible>(answer(request, &metrics, &member).await) });
    let connection = http1::Builder::new()
        .keep_alive(false)
        // A probe made with `nc` closes its sending side after the request.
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
        _ => member.probe(request.uri()).await.unwrap_or_else(|| {
            (
                StatusCode::NOT_FOUND,
                MEDIA_TYPE,
                "this port serves only /, /metrics, /health, /livez, /readyz and /version\n".to_owned(),
            )
        }),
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
