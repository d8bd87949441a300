//! One connection, from its socket to the choice of HTTP/1.1 or HTTP/2.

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

/// The kernel takes no more than this beyond what it has sent, so a small answer waits behind little of a large one.
const UNSENT_BYTES: u32 = 128 << 10;
const TLS_HANDSHAKE: &[u8] = &[0x16, 0x03];
/// How long a client gets to read our last words, and to close its side.
const LINGER: Duration = Duration::from_millis(500);

pub(super) struct Connection {
    pub service: Arc<Service>,
    pub client_state: Arc<ClientState>,
}

/// The port's latest certificates, and the thread for the handshake.
type Tls = (watch::Receiver<Port>, Thread);

fn configure(stream: &std::net::TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_nonblocking(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(UNSENT_BYTES)?;
    let silence = limits::UNRESPONSIVE_DEADLINE;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(silence / 2).with_interval(silence / 6).with_retries(3))
}

/// A socket, with or without TLS.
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
    /// Runs until the connection ends, or the sender of `kept_open` is dropped.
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

    /// Resolves once the client's certificate is that of a member which has been removed.
    async fn until_removed(&self, certificate: Vec<u8>) {
        self.service.node.until_former_member(&certificate).await;
        // This may be the connection that asked for the removal, and it is owed the answer.
        if self.client_state.has_changed_members.load(Ordering::Relaxed) {
            tokio::time::sleep(LINGER).await;
        }
    }

    /// Gives the stream, or says how the connection ends.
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
        // The other thread polls that descriptor, so this one takes its own.
        let duplicate = socket.as_fd().try_clone_to_owned().and_then(|descriptor| TcpStream::from_std(descriptor.into()));
        *socket = duplicate.map_err(|error| closing::from_io_error(&error))?;
        Ok((stream, admission))
    }

    /// Waits for a client that has made no request yet, or says how the connection ends.
    async fn wait_for_new_client<T>(&self, deadline: Instant, work: impl Future<Output = T>) -> Result<T, ConnectionResult> {
        let given_up = async {
            self.service.until_stopping().await;
            tokio::time::sleep(limits::DRAIN_GRACE).await;
        };
        tokio::select! {
            biased;
            done = timeout_at(deadline, work) => done.map_err(|_| Err(closing::silent())),
            () = given_up => Err(Ok(())),
        }
    }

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
            // An answer in plain text tells the client what is wrong, where a reset would not.
            let _ = tokio::time::timeout(LINGER, async {
                stream.write_all(b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\ncontent-length: 0\r\n\r\n").await?;
                tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
            })
            .await;
            return Err(Cause::Tls.because("the client speaks TLS, and this port does not; dial it with http://"));
        }
        let is_http2 = first.starts_with(PREFACE);
        // TCP sends no probes while data is unacknowledged, which this time-out covers. But it also ends a connection
        // whose receive buffer stays full, and that is how a client of HTTP/1.1 pauses a watch.
        if is_http2 && let Err(error) = stream.socket().set_tcp_user_timeout(Some(limits::UNRESPONSIVE_DEADLINE)) {
            return closing::from_io_error(&error);
        }
        let (stream, cork) = cork(stream);
        stream.unread(first.into());
        let (service, client_state) = (&self.service, &self.client_state);
        let ended = match is_http2 {
            true => cork.clone().drive(http2::serve(Repaired::new(stream), service, client_state)).await,
            false => cork.clone().drive(Box::pin(http1::serve(stream, &cork, service, client_state, deadline))).await,
        };
        if service.node.is_stopping() {
            // Closing with bytes unread sends a reset, for which a client drops the answers that it has yet to read.
            let _ = tokio::time::timeout(LINGER, cork.discard_input()).await;
        }
        ended.unwrap_or_else(|error| closing::from_io_error(&error))
    }
}
