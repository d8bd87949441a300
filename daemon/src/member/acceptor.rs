//! The thread that accepts clients and scrapers, and runs the member's chores. TLS, JSON and large ranges must not delay
//! a heartbeat, so nothing of the client port runs beside consensus.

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

pub struct Edge {
    pub clients: std::net::TcpListener,
    pub scrapers: std::net::TcpListener,
    pub tls: Option<watch::Receiver<Port>>,
    pub metrics_tls: Option<watch::Receiver<Port>>,
    pub limits: api::Limits,
    pub logins: api::Logins,
    pub retention: api::Retention,
    pub metrics: Arc<Metrics>,
}

pub fn listen(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Connections of an earlier run linger, and would block a restart for a minute.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(LISTEN_BACKLOG)?.into_std()
}

impl Edge {
    /// The future that it gives resolves once the client port has drained, after [`Node::begin_stop`].
    pub async fn start(self, node: Node) -> anyhow::Result<impl Future<Output = ()>> {
        let ((started, has_started), (drained, has_drained)) = (oneshot::channel(), oneshot::channel::<()>());
        let thread = actors::start_arbiter("edge".to_owned()).context("cannot start the thread for clients")?;
        thread.spawn(systemd::feed_watchdog(node.clone()));
        thread.spawn(async move {
            let Self { clients, scrapers, tls, metrics_tls, limits, logins, retention, metrics } = self;
            let scrapers = metrics_port::start(scrapers, metrics_tls, node.clone(), metrics.clone());
            let (clients, scrapers) = match (TcpListener::from_std(clients), scrapers) {
                (Ok(clients), Ok(scrapers)) => (clients, scrapers),
                (Err(error), _) | (_, Err(error)) => return drop(started.send(Err(error))),
            };
            let _ = started.send(Ok(()));
            let client_port = async {
                api::serve(clients, tls, node.clone(), limits, logins, metrics.clone()).await;
                drop(drained);
                std::future::pending().await
            };
            tokio::select! {
                biased;
                // A wrong state must not be served while the member winds down.
                true = async { node.until_stop_reason().await.stops_serving() } => {}
                () = client_port => {}
                () = scrapers => {}
                () = retention.enforce(node.clone(), limits.quota_bytes) => {}
            }
        });
        has_started.await?.context("cannot take up the ports")?;
        Ok(async { drop(has_drained.await) })
    }
}
