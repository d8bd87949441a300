//! Sets up one client connection: configures its socket, performs the TLS handshake, and detects whether the client
//! speaks HTTP/1.1 or HTTP/2.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use net::{Admission, Port};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::closing::{self, Cause, ConnectionResult};
use super::cork::cork;
use super::header_repair::{PREFACE, Repaired};
use super::threads::Thread;
use super::{http1, http2};
use crate::calls::service::Service;
use crate::limits;
use crate::protocols::http::ClientState;

/// The most unsent data that the kernel buffers for a socket. It is kept small, so that a short response is not queued
/// behind much of a large one.
const UNSENT_BYTES: u32 = 128 << 10;
/// The first bytes that a TLS client sends.
const TLS_HANDSHAKE: &[u8] = &[0x16, 0x03];
/// How long a connection that is about to be closed stays open, so that the client can read the last response and close
/// its side.
const LINGER: Duration = Duration::from_millis(500);

pub(super) struct Connection {
    pub service: Arc<Service>,
    pub client_state: Arc<ClientState>,
}

/// What a connection needs for TLS: the port's current certificates, and the thread that performs the handshake.
type Tls = (watch::Receiver<Port>, Thread);

/// Sets the socket's options. TCP keep-alive is tuned to detect a dead client after [`limits::UNRESPONSIVE_DEADLINE`].
fn configure(stream: &std::net::TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_nonblocking(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(UNSENT_BYTES)?;
    let silence = limits::UNRESPONSIVE_DEADLINE;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(silence / 2).with_interval(silence / 6).with_retries(3))
}

/// A TCP stream with or without TLS, which gives access to its socket.
trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {
    fn socket(&self) -> SockRef<'_>;
}

impl Stream for TcpStream {
    fn socket(&self) -> SockRef<'_> {
        self.into()
    }
}

impl Stream for TlsStream<TcpStream> {
    fn socket(&self) -> SockRef<'_> {
        self.get_ref().0.socket()
    }
}

impl Connection {
    /// Serves the connection until it ends, or until the listener closes it by dropping the sender of `kept_open`.
    pub async fn serve(
        self,
        stream: std::net::TcpStream,
        tls: Option<Tls>,
        mut kept_open: watch::Receiver<()>,
    ) -> ConnectionResult {
        tokio::select! {
            biased;
            _ = kept_open.changed() => Ok(()),
            ended = self.open(stream, tls) => ended,
        }
    }

    async fn open(self, stream: std::net::TcpStream, tls: Option<Tls>) -> ConnectionResult {
        if let Err(error) = configure(&stream) {
            return closing::from_io_error(&error);
        }
        match tls {
            None => match TcpStream::from_std(stream) {
                Ok(stream) => Box::pin(self.serve_http(stream)).await,
                Err(error) => closing::from_io_error(&error),
            },
            Some((ports, handshake_thread)) => match self.handshake(stream, &ports, handshake_thread).await {
                Ok((stream, admission)) => tokio::select! {
                    biased;
                    reason = admission.withdrawn(ports, |certificate| self.until_removed(certificate)) => Err(Cause::Tls.because(reason)),
                    ended = Box::pin(self.serve_http(stream)) => ended,
                },
                Err(ended) => ended,
            },
        }
    }

    /// Resolves once `certificate` belongs to a member that has been removed from the cluster.
    async fn until_removed(&self, certificate: Vec<u8>) {
        self.service.node.until_former_member(&certificate).await;
        // This connection may have requested the removal itself, so leave it time to receive the response.
        if self.client_state.has_changed_members.load(Ordering::Relaxed) {
            tokio::time::sleep(LINGER).await;
        }
    }

    /// Performs the TLS handshake on `handshake_thread`, and returns the encrypted stream. If the handshake does not
    /// succeed, the error is the result with which the connection ends.
    async fn handshake(
        &self,
        stream: std::net::TcpStream,
        ports: &watch::Receiver<Port>,
        handshake_thread: Thread,
    ) -> Result<(TlsStream<TcpStream>, Admission), ConnectionResult> {
        let (port, (mut done, outcome)) = (ports.borrow().clone(), oneshot::channel());
        let config: Arc<_> = port.clone().into();
        handshake_thread.arbiter.spawn(async move {
            let handshake = async { TlsAcceptor::from(config).accept(TcpStream::from_std(stream)?).await };
            tokio::select! {
                biased;
                () = done.closed() => {}
                stream = handshake => drop(done.send(stream)),
            }
        });
        let refused = |reason: String| Err(Cause::Tls.because(reason));
        let mut stream = match self.wait_for_new_client(Instant::now() + limits::HANDSHAKE_DEADLINE, outcome).await? {
            Ok(Ok(stream)) => stream,
            Ok(Err(error)) if !closing::is_hang_up(&error) => return Err(refused(net::explain_handshake(&error))),
            _ => return Err(Ok(())),
        };
        let (socket, session) = stream.get_mut();
        let admission = port.admission(session);
        if let Some(name) = admission.common_name() {
            self.client_state.common_name.get_or_init(|| name.into());
        }
        // The socket is registered with the handshake thread's event loop. Duplicate the descriptor to register it with
        // this thread's loop instead.
        let duplicate =
            socket.as_fd().try_clone_to_owned().and_then(|descriptor| TcpStream::from_std(descriptor.into()));
        *socket = duplicate.map_err(|error| closing::from_io_error(&error))?;
        Ok((stream, admission))
    }

    /// Awaits `work`, a step that depends on a client which has sent no request yet. Gives up at `deadline`, or shortly
    /// after the member begins to stop. The error is the result with which the connection ends.
    async fn wait_for_new_client<T>(
        &self,
        deadline: Instant,
        work: impl Future<Output = T>,
    ) -> Result<T, ConnectionResult> {
        let given_up = async {
            self.service.node.until_stopping().await;
            tokio::time::sleep(limits::DRAIN_GRACE).await;
        };
        tokio::select! {
            biased;
            done = timeout_at(deadline, work) => done.map_err(|_| Err(closing::silent())),
            () = given_up => Err(Ok(())),
        }
    }

    /// Reads the first bytes to detect the HTTP version, and then serves that version until the connection ends.
    async fn serve_http(&self, mut stream: impl Stream) -> ConnectionResult {
        let (deadline, mut first) = (Instant::now() + limits::HANDSHAKE_DEADLINE, Vec::with_capacity(PREFACE.len()));
        while first.len() < PREFACE.len() && PREFACE.starts_with(&first) {
            match self.wait_for_new_client(deadline, stream.read_buf(&mut first)).await {
                Ok(Ok(0)) => return Ok(()),
                Ok(Ok(_)) => {}
                Ok(Err(error)) => return closing::from_io_error(&error),
                Err(ended) => return ended,
            }
        }
        if first.starts_with(TLS_HANDSHAKE) {
            // Reply in plain HTTP. The client's TLS library then reports that the server does not speak TLS, which a
            // reset would not tell it.
            let _ = tokio::time::timeout(LINGER, async {
                stream.write_all(b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\ncontent-length: 0\r\n\r\n").await?;
                tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
            })
            .await;
            return Err(
                Cause::Tls.because("the client tried TLS, but this port is not encrypted; connect with http://")
            );
        }
        let is_http2 = first.starts_with(PREFACE);
        // TCP sends no keep-alive probes while data is unacknowledged, so `TCP_USER_TIMEOUT` detects a dead client in
        // that case. It also closes a connection whose client leaves its receive buffer full. An HTTP/1.1 client does
        // that to pause a watch, so the option is set for HTTP/2 only.
        if is_http2 && let Err(error) = stream.socket().set_tcp_user_timeout(Some(limits::UNRESPONSIVE_DEADLINE)) {
            return closing::from_io_error(&error);
        }
        let (stream, cork) = cork(stream);
        stream.unread(first.into());
        let (service, client_state) = (&self.service, &self.client_state);
        let ended = match is_http2 {
            true => {
                let stream = tokio::io::join(Repaired::new(stream), cork.stream());
                cork.clone().drive(http2::serve(stream, service, client_state)).await
            }
            false => cork.clone().drive(Box::pin(http1::serve(stream, &cork, service, client_state, deadline))).await,
        };
        if service.node.is_stopping() {
            // Closing a socket that has unread input sends a reset, which makes the client discard the responses that
            // it has not read yet. So read the input to its end first.
            let _ = tokio::time::timeout(LINGER, cork.discard_input()).await;
        }
        ended.unwrap_or_else(|error| closing::from_io_error(&error))
    }
}
