//! The acceptor thread, which serves the client port and the metrics port, and runs automatic compaction. It is
//! separate from the consensus thread so that TLS, JSON and large ranges cannot delay a heartbeat.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use actors::Node;
use anyhow::Context;
use metrics::Metrics;
use net::Port;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{oneshot, watch};

use super::{metrics_port, systemd};

const LISTEN_BACKLOG: u32 = 4096;

/// The sockets and settings that the acceptor thread needs.
pub struct Acceptor {
    pub client_socket: std::net::TcpListener,
    /// The listening socket of the metrics port.
    pub metrics_socket: std::net::TcpListener,
    /// The client port's TLS settings, which a reload replaces. `None` if the port has no TLS.
    pub tls: Option<watch::Receiver<Port>>,
    pub metrics_tls: Option<watch::Receiver<Port>>,
    pub limits: api::Limits,
    pub logins: api::LoginSettings,
    pub retention: api::Retention,
    pub metrics: Arc<Metrics>,
}

/// Opens a listening TCP socket.
pub fn listen(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Without SO_REUSEADDR, connections of the previous run in TIME_WAIT would block a restart for a minute.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(LISTEN_BACKLOG)?.into_std()
}

impl Acceptor {
    /// Starts the thread. The returned future resolves once the client port has finished its open requests, which
    /// happens after [`Node::begin_stop`].
    pub async fn start(self, node: Node) -> anyhow::Result<impl Future<Output = ()>> {
        let ((started, has_started), (drained, has_drained)) = (oneshot::channel(), oneshot::channel::<()>());
        let thread = actors::start_arbiter("acceptor".to_owned()).context("cannot start the thread for clients")?;
        thread.spawn(systemd::feed_watchdog(node.clone()));
        thread.spawn(async move {
            let Self { client_socket, metrics_socket, tls, metrics_tls, limits, logins, retention, metrics } = self;
            let metrics_socket = metrics_port::start(metrics_socket, metrics_tls, node.clone(), metrics.clone());
            let (client_socket, metrics_socket) = match (TcpListener::from_std(client_socket), metrics_socket) {
                (Ok(client_socket), Ok(metrics_socket)) => (client_socket, metrics_socket),
                (Err(error), _) | (_, Err(error)) => return drop(started.send(Err(error))),
            };
            let _ = started.send(Ok(()));
            let client_port = async {
                api::serve(client_socket, tls, node.clone(), limits, logins, metrics.clone()).await;
                drop(drained);
                std::future::pending().await
            };
            tokio::select! {
                biased;
                // Close both ports at once if the member's state may be wrong. Open requests get no answer then.
                true = async { node.until_stop_reason().await.stops_serving() } => {}
                () = client_port => {}
                () = metrics_socket => {}
                () = retention.enforce(node.clone(), limits.quota_bytes) => {}
            }
        });
        has_started.await?.context("cannot start serving the client and metrics ports")?;
        Ok(async { drop(has_drained.await) })
    }
}
