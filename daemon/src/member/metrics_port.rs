//! Serves the metrics port, with or without TLS.

use std::io;
use std::sync::Arc;

use actors::Node;
use hyper::{StatusCode, Uri};
use metrics::{Gate, Metrics};
use net::Port;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{oneshot, watch};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::listen::Listener;

/// Lets the metrics server ask the node for its status and answer health probes.
#[derive(Clone)]
struct Monitored(Node);

impl metrics::Member for Monitored {
    fn overview(&self) -> impl Future<Output = metrics::Overview> + Send {
        self.0.overview()
    }

    async fn probe(&self, target: &Uri) -> Option<(StatusCode, &'static str, String)> {
        api::probe(&self.0, target).await
    }
}

/// Performs the TLS handshake of each connection to the metrics port. The connection is closed later if its client
/// certificate stops being accepted, for example because it was revoked or its member was removed.
#[derive(Clone)]
struct Tls {
    ports: watch::Receiver<Port>,
    node: Node,
}

impl Gate for Tls {
    type Stream = TlsStream<TcpStream>;

    async fn open(self, stream: TcpStream) -> io::Result<(Self::Stream, impl Future<Output = ()> + Send)> {
        let port = self.ports.borrow().clone();
        let stream = TlsAcceptor::from(Arc::from(port.clone())).accept(stream).await?;
        let admission = port.admission(stream.get_ref().1);
        let Self { ports, node } = self;
        let until_removed = |certificate: Vec<u8>| async move { node.until_former_member(&certificate).await };
        Ok((stream, async move { _ = admission.withdrawn(ports, until_removed).await }))
    }
}

/// Returns a future that serves the port until the future is dropped. With TLS the port gets its own thread, so that a
/// flood of handshakes cannot delay lease expiry or watches on the acceptor thread.
pub fn start(listener: Listener, node: Node, metrics: Arc<Metrics>) -> io::Result<impl Future<Output = ()>> {
    let (socket, member) = (TcpListener::from_std(listener.socket)?, Monitored(node.clone()));
    let with_thread = |ports| io::Result::Ok((Tls { ports, node }, actors::start_arbiter("metrics".to_owned())?));
    let tls = listener.tls.map(with_thread).transpose()?;
    Ok(async move {
        let Some((gate, thread)) = tls else { return metrics::serve(socket, metrics, member).await };
        let (mut serving, served) = oneshot::channel::<()>();
        thread.spawn(async move {
            tokio::select! {
                () = serving.closed() => {}
                () = metrics::serve_behind(gate, socket, metrics, member) => {}
            }
        });
        _ = served.await;
    })
}
