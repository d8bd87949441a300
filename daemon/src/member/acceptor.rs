//! The acceptor thread, which serves the client port and the metrics port, and runs automatic compaction. It is
//! separate from the consensus thread so that TLS, JSON and large ranges cannot delay a heartbeat.

use std::sync::Arc;

use actors::Node;
use anyhow::Context;
use metrics::Metrics;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use super::listen::Listener;
use super::{metrics_port, systemd};
use crate::config::Config;

/// Starts the thread. The returned future resolves once the client port has finished its open requests, which
/// happens after [`Node::begin_stop`].
pub async fn start(
    config: &Config,
    node: Node,
    metrics: Arc<Metrics>,
    client_listener: Listener,
    metrics_listener: Listener,
) -> anyhow::Result<impl Future<Output = ()>> {
    let ((started, has_started), (drained, has_drained)) = (oneshot::channel(), oneshot::channel::<()>());
    let (limits, logins, retention) = (config.limits, config.logins.clone(), config.retention);
    let thread = actors::start_arbiter("acceptor".to_owned()).context("cannot start the thread for clients")?;
    thread.spawn(systemd::feed_watchdog(node.clone()));
    thread.spawn(async move {
        let Listener { socket, tls } = client_listener;
        let metrics_port = metrics_port::start(metrics_listener, node.clone(), metrics.clone());
        let (client_socket, metrics_port) = match (TcpListener::from_std(socket), metrics_port) {
            (Ok(client_socket), Ok(metrics_port)) => (client_socket, metrics_port),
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
            // Close both ports at once if the member must stop serving because its state may be wrong, as after a
            // divergence from its peers. Open requests then get no response.
            true = async { node.until_stop_reason().await.stops_serving() } => {}
            () = client_port => {}
            () = metrics_port => {}
            () = retention.enforce(node.clone(), limits.quota_bytes) => {}
        }
    });
    has_started.await?.context("cannot start serving the client and metrics ports")?;
    Ok(async { drop(has_drained.await) })
}
