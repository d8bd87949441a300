//! Accepts client connections, gives each to a thread, and drains them when the member stops.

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

use super::closing::{Cause, CloseReason, CloseLog};
use super::connection::Connection;
use super::threads::Pool;
use crate::calls::chores;
use crate::calls::service::Service;
use crate::limits::{self, Limits, Logins};
use crate::protocols::http::ClientState;

/// Accepting fails when file descriptors run out, and trying again at once would spin.
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

struct Listener {
    service: Arc<Service>,
    tls: Option<watch::Receiver<Port>>,
    client_pool: Pool,
    /// A storm of handshakes keeps these busy, and leaves the connections that are open alone.
    handshake_pool: Pool,
    close_log: CloseLog,
    open: slab::Slab<Open>,
    endings: mpsc::UnboundedSender<(usize, Option<CloseReason>)>,
}

struct Open {
    client: SocketAddr,
    client_state: Arc<ClientState>,
    /// Dropping it closes the connection.
    keep_open: Option<watch::Sender<()>>,
}

/// Serves clients until [`Node::begin_stop`] is called, and then drains: it takes no new connection, tells the open
/// ones to go elsewhere, and finishes the calls that it has taken. Dropping the future closes every connection at once.
///
/// Call it inside an actix `System`. Each new connection takes the latest `tls`, which must offer the protocols `h2`
/// and `http/1.1`; an open one ends once that no longer admits its client. The clock of the leases runs here too.
pub async fn serve(
    socket: TcpListener,
    tls: Option<watch::Receiver<Port>>,
    node: Node,
    limits: Limits,
    logins: Logins,
    metrics: Arc<Metrics>,
) {
    let (service, _chores) = chores::start(node, limits, logins, metrics.clone());
    // Each open connection sends one ending.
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
    let (mut reviews, mut stopping) = (tokio::time::interval(REVIEW_INTERVAL), pin!(service.until_stopping()));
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
                    let warning = format!("cannot accept a client connection: {error}");
                    if listener.close_log.should_log(&warning, Instant::now()) {
                        tracing::warn!("{warning}");
                    }
                    tokio::time::sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
                }
            },
        }
    }
    // These clients take themselves for connected, and may have sent a request.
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
        tracing::warn!("closing {count} client connections whose calls have not finished within {deadline:?}");
    }
}

impl Listener {
    fn admit(&mut self, stream: std::net::TcpStream, client: SocketAddr) {
        if let Err(close_reason) = self.try_admit(stream, client) {
            self.close_log.record(client, close_reason);
        }
    }

    /// A connection that is refused is closed at once, so that the client moves on to another member.
    fn try_admit(&mut self, stream: std::net::TcpStream, client: SocketAddr) -> Result<(), CloseReason> {
        let (service, most) = (self.service.clone(), self.service.limits.connections);
        if self.open.len() >= most {
            let reason =
                format!("{most} are open, which is all that `max_connections` and the limit on open files allow");
            return Err(Cause::TooManyConnections.because(reason));
        }
        let no_thread = |error| Cause::TooManyConnections.because(format_args!("cannot start a thread: {error}"));
        let server = self.client_pool.assign().map_err(no_thread)?;
        let tls = match &self.tls {
            Some(tls) => Some((tls.clone(), self.handshake_pool.assign().map_err(no_thread)?)),
            None => None,
        };
        let (requests, answers) = (service.requests.account(), service.answers.account());
        let client_state = Arc::new(ClientState::new(requests, answers, server.turns.clone(), client));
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

    /// Closes the connections that keep others out of a budget.
    fn review(&mut self) {
        let open = || self.open.iter().filter(|(_, open)| open.keep_open.is_some());
        let readers = self.service.answers.review(open().map(|(key, open)| (&*open.client_state.answers, key)));
        let senders = self.service.requests.review(open().map(|(key, open)| (&*open.client_state.requests, key)));
        for (keys, cause, reason) in [
            (readers, Cause::SlowReader, "it does not read its answers, and `max_answer_bytes` is used up"),
            (senders, Cause::SlowSender, "it does not finish its requests, and the memory for requests is used up"),
        ] {
            for key in keys {
                if self.open[key].keep_open.take().is_some() {
                    self.close_log.record(self.open[key].client, cause.because(reason));
                }
            }
        }
    }
}
