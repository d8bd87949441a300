//! Accepts client connections, with or without TLS, and speaks HTTP/1.1 or HTTP/2 on each.

use std::convert::Infallible;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use actors::Node;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use metrics::Metrics;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::calls::service::Service;
use crate::connections::cork::cork;
use crate::connections::header_repair::Mended;
use crate::faces::router::Router;
use crate::limits::{self, Limits};

/// Accepting fails when file descriptors run out, and trying again at once would spin.
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);

type Ended = Result<(), Box<dyn Error + Send + Sync>>;

/// Serves clients until the future is dropped, which also closes their connections.
/// Each new connection takes the latest `tls`, which must offer the protocols `h2` and `http/1.1`.
/// The clock of the leases runs here too.
pub async fn serve(
    listener: TcpListener,
    tls: Option<watch::Receiver<Arc<ServerConfig>>>,
    node: Node,
    limits: Limits,
    metrics: Arc<Metrics>,
) {
    node.answer_on(tokio::runtime::Handle::current());
    let (service, renewals) = Service::new(node, limits, metrics);
    let router = Arc::new(Router::new(service));
    let service = &router.service;
    let mut chores = JoinSet::new();
    chores.spawn(service.clone().keep_time());
    chores.spawn(service.clone().renew_in_batches(renewals));
    chores.spawn(service.clone().track_leader());
    chores.spawn(service.clone().report_gauges());
    chores.spawn(service.hub.clone().run());
    let mut connections = JoinSet::new();
    loop {
        service.metrics.client_connections.set(connections.len() as i64);
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            Some(_) = connections.join_next() => continue,
        };
        match accepted {
            // Closed at once, so that the client moves on to another member.
            Ok(_) if connections.len() >= limits.connections => router.service.count_refusal("too_many_connections"),
            Ok((stream, client)) => {
                let acceptor = tls.as_ref().map(|tls| TlsAcceptor::from(tls.borrow().clone()));
                let connection = greet(stream, acceptor, router.clone());
                connections.spawn(async move {
                    if let Err(error) = connection.await {
                        tracing::debug!(%client, %error, "a client connection failed");
                    }
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a client connection");
                tokio::time::sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
            }
        }
    }
}

async fn greet(stream: TcpStream, acceptor: Option<TlsAcceptor>, router: Arc<Router>) -> Ended {
    stream.set_nodelay(true)?;
    let Some(acceptor) = acceptor else {
        timeout(limits::GREETING_DEADLINE, stream.readable()).await??;
        return converse(stream, router).await;
    };
    let handshake = timeout(limits::GREETING_DEADLINE, acceptor.accept(stream)).await?;
    let stream = handshake.inspect_err(|_| router.service.count_refusal("tls"))?;
    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
    if certificate.is_some_and(|certificate| router.service.node.is_former_member(certificate)) {
        router.service.count_refusal("tls");
        return Err("the certificate is a removed member's".into());
    }
    converse(stream, router).await
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static, router: Arc<Router>) -> Ended {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(limits::IDLE).max_buf_size(4 * limits::HEADER_BYTES);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(limits::IDLE)
        .max_concurrent_streams(limits::STREAMS_PER_CONNECTION)
        .max_header_list_size(limits::HEADER_BYTES as u32)
        .auto_date_header(false);
    let service = service_fn(move |request| {
        let router = router.clone();
        async move { Ok::<_, Infallible>(router.answer(request).await) }
    });
    let (stream, cork) = cork(stream);
    cork.drive(builder.serve_connection(TokioIo::new(Mended::new(stream)), service)).await?
}
