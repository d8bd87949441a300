//! Accepts client connections, assigns each to a thread, and drains them when the member stops.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actors::Node;
use metrics::Metrics;
use net::Port;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};
use tokio::time::MissedTickBehavior;

use super::closing::{Cause, CloseLog, CloseReason};
use super::connection::Connection;
use super::threads::Pool;
use crate::calls::background;
use crate::calls::service::Service;
use crate::limits::{self, Limits, LoginSettings};
use crate::protocols::http::ClientState;

/// How long to wait after `accept` fails. It fails when file descriptors run out, and retrying immediately would spin.
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);
/// How often the listener looks for stalled connections that keep a memory budget exhausted.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

/// The state of the accept loop.
struct Listener {
    service: Arc<Service>,
    tls: Option<watch::Receiver<Port>>,
    /// The threads that serve established connections.
    client_pool: Pool,
    /// The threads that perform TLS handshakes. They are separate, so that a flood of handshakes does not slow down
    /// established connections.
    handshake_pool: Pool,
    close_log: CloseLog,
    open: slab::Slab<Open>,
    /// Each connection's task sends a message here when it finishes: its key in `open`, and the reason if this member
    /// closed the connection.
    endings: mpsc::UnboundedSender<(usize, Option<CloseReason>)>,
}

/// The listener's record of an open connection.
struct Open {
    client: SocketAddr,
    client_state: Arc<ClientState>,
    /// Dropping this sender closes the connection. The field is `None` once the listener has closed the connection.
    keep_open: Option<watch::Sender<()>>,
}

/// Serves clients until [`Node::begin_stop`] is called, and then drains: it stops accepting connections, asks open
/// connections to close, and finishes the calls in progress. Dropping the future closes every connection at once. The
/// background tasks of the API, such as the one that batches lease keep-alives, run for as long as this future does.
///
/// Call this inside an actix `System`. Each new connection uses the latest value of `tls`, which must offer the ALPN
/// protocols `h2` and `http/1.1`. An open connection is closed if a later value does not accept its client's
/// certificate.
pub async fn serve(
    socket: TcpListener,
    tls: Option<watch::Receiver<Port>>,
    node: Node,
    limits: Limits,
    logins: LoginSettings,
    metrics: Arc<Metrics>,
) {
    let (service, _background_tasks) = background::start(node, limits, logins, metrics.clone());
    // The channel needs no limit, because each open connection sends only one message.
    let (endings, mut ended) = mpsc::unbounded_channel();
    let mut listener = Listener {
        service: service.clone(),
        tls,
        client_pool: Pool::new("clients", limits.threads),
        handshake_pool: Pool::new("handshakes", limits.handshake_threads()),
        close_log: CloseLog::new(metrics),
        open: slab::Slab::new(),
        endings,
    };
    let (mut reviews, mut stopping) = (tokio::time::interval(REVIEW_INTERVAL), pin!(service.node.until_stopping()));
    reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            () = &mut stopping => break,
            Some((key, close_reason)) = ended.recv() => listener.on_ended(key, close_reason),
            _ = reviews.tick() => listener.review(),
            accepted = socket.accept() => match accepted.and_then(|(stream, client)| Ok((stream.into_std()?, client))) {
                Ok((stream, client)) => listener.admit(stream, client),
                Err(error) => {
                    let warning = format!(
                        "cannot accept a client connection, and will retry; if this repeats, check the limit on open \
                         files: {error}"
                    );
                    if listener.close_log.should_log(&warning, Instant::now()) {
                        tracing::warn!("{warning}");
                    }
                    tokio::time::sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
                }
            },
        }
    }
    // Serve the connections that are still in the kernel's accept queue. Their clients consider themselves connected,
    // and may already have sent a request.
    if let Ok(socket) = socket.into_std() {
        let waiting = std::iter::from_fn(|| socket.accept().ok()).take(limits.connections);
        waiting.for_each(|(stream, client)| listener.admit(stream, client));
    }
    let drained = tokio::time::timeout(limits::DRAIN_DEADLINE, async {
        while !listener.open.is_empty()
            && let Some((key, close_reason)) = ended.recv().await
        {
            listener.on_ended(key, close_reason);
        }
    });
    if drained.await.is_err() {
        let (count, deadline) = (listener.open.len(), limits::DRAIN_DEADLINE);
        tracing::warn!(
            "this member is stopping, and closes {count} client connections that were still open after {deadline:?}; \
             their unfinished calls fail"
        );
    }
}

impl Listener {
    /// Starts serving a new connection, or records why it was refused.
    fn admit(&mut self, stream: std::net::TcpStream, client: SocketAddr) {
        if let Err(close_reason) = self.try_admit(stream, client) {
            self.close_log.record(client, close_reason);
        }
    }

    /// Assigns a new connection to a thread and starts serving it there. A connection that is refused is closed
    /// immediately, so that the client tries another member.
    fn try_admit(&mut self, stream: std::net::TcpStream, client: SocketAddr) -> Result<(), CloseReason> {
        let (service, most) = (self.service.clone(), self.service.limits.connections);
        if self.open.len() >= most {
            let reason = format!(
                "{most} connections are already open; to allow more, raise `max_connections` or the limit on open files"
            );
            return Err(Cause::TooManyConnections.because(reason));
        }
        let no_thread = |error| Cause::TooManyConnections.because(format_args!("cannot start a thread: {error}"));
        let server = self.client_pool.assign().map_err(no_thread)?;
        let tls = match &self.tls {
            Some(tls) => Some((tls.clone(), self.handshake_pool.assign().map_err(no_thread)?)),
            None => None,
        };
        let (request_account, response_account) = (service.request_budget.account(), service.response_budget.account());
        let client_state = Arc::new(ClientState::new(request_account, response_account, server.turns.clone(), client));
        let (keep_open, kept_open) = watch::channel(());
        let key = self.open.insert(Open { client, client_state: client_state.clone(), keep_open: Some(keep_open) });
        service.metrics.client_connections.set(self.open.len() as i64);
        let (connection, endings) = (Connection { service, client_state }, self.endings.clone());
        server.arbiter.clone().spawn(async move {
            let ended = connection.serve(stream, tls, kept_open).await;
            drop(server);
            let _ = endings.send((key, ended.err()));
        });
        Ok(())
    }

    fn on_ended(&mut self, key: usize, close_reason: Option<CloseReason>) {
        let client = self.open.remove(key).client;
        self.service.metrics.client_connections.set(self.open.len() as i64);
        close_reason.into_iter().for_each(|close_reason| self.close_log.record(client, close_reason));
    }

    /// Closes the stalled connections that keep the memory budget for requests or for responses exhausted.
    fn review(&mut self) {
        let open = || self.open.iter().filter(|(_, open)| open.keep_open.is_some());
        let readers =
            self.service.response_budget.review(open().map(|(key, open)| (&*open.client_state.response_account, key)));
        let senders =
            self.service.request_budget.review(open().map(|(key, open)| (&*open.client_state.request_account, key)));
        for (keys, cause, reason) in [
            (readers, Cause::SlowReader, "the client is not reading its responses, and `max_answer_bytes` is used up"),
            (senders, Cause::SlowSender, "the client is not finishing its requests, and the request memory is used up"),
        ] {
            for key in keys {
                if self.open[key].keep_open.take().is_some() {
                    self.close_log.record(self.open[key].client, cause.because(reason));
                }
            }
        }
    }
}
