//! The UDP socket that QUIC uses. Unlike quinn's own socket, it reads the kernel's queue of ICMP errors, to learn when
//! a peer's port is closed.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};
use quinn::udp::{RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::time::{Sleep, sleep};

/// How long a sender waits before it tries again when the send buffer is full. Tokio cannot signal that the buffer has
/// space: after the first queued error, tokio treats the socket as closed, and so always reports it as writable.
const FULL_BUFFER_PAUSE: Duration = Duration::from_millis(1);

/// How many times a send or a receive is tried. Each ICMP error makes the next call on the socket fail, even a call
/// that concerns another peer.
const ATTEMPTS: usize = 4;

/// The size of the buffer for control messages. It fits one error, and the other control messages that quinn has
/// enabled.
const CONTROL_BYTES: usize = 512;

#[derive(Debug)]
pub(crate) struct Socket {
    io: UdpSocket,
    state: UdpSocketState,
    is_full: AtomicBool,
}

impl Socket {
    pub fn new(socket: std::net::UdpSocket) -> io::Result<Arc<Self>> {
        let state = UdpSocketState::new((&socket).into())?;
        // Ask the kernel to queue ICMP errors. A failure is ignored, because the watchdog still finds a dead peer when
        // that peer stops acknowledging packets.
        let _ = setsockopt(&socket, sockopt::Ipv4RecvErr, &true);
        let _ = setsockopt(&socket, sockopt::Ipv6RecvErr, &true);
        let io = UdpSocket::from_std(socket)?;
        Ok(Arc::new(Self { io, state, is_full: false.into() }))
    }

    /// Waits for the next queued error. If the error says that a port is closed, returns the address of that port. The
    /// owner must call this continuously, because queued errors take up space in the receive buffer.
    pub async fn next_error(&self) -> io::Result<Option<SocketAddr>> {
        self.io.async_io(Interest::ERROR, || take_error(&self.io)).await
    }
}

fn take_error(socket: &UdpSocket) -> io::Result<Option<SocketAddr>> {
    let mut control = vec![0; CONTROL_BYTES];
    let error = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut [], Some(&mut control), MsgFlags::MSG_ERRQUEUE)?;
    let is_closed = error.cmsgs().into_iter().flatten().any(|message| match message {
        ControlMessageOwned::Ipv4RecvErr(cause, _) => cause.ee_errno == Errno::ECONNREFUSED as u32,
        ControlMessageOwned::Ipv6RecvErr(cause, _) => cause.ee_errno == Errno::ECONNREFUSED as u32,
        _ => false,
    });
    Ok(error.address.filter(|_| is_closed).and_then(|address| match address.as_sockaddr_in() {
        Some(&address) => Some(SocketAddr::V4(address.into())),
        None => Some(SocketAddr::V6((*address.as_sockaddr_in6()?).into())),
    }))
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Poller { socket: self, pause: None })
    }

    /// Sends a packet. A packet that cannot be sent is dropped as if the network had lost it, because returning an
    /// error would make quinn end the connection.
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        for _ in 0..ATTEMPTS {
            match self.state.try_send((&self.io).into(), transmit) {
                Ok(()) => break,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.is_full.store(true, Ordering::Relaxed);
                    return Err(error);
                }
                Err(error) => {
                    tracing::debug!(address = %transmit.destination, "cannot send a UDP packet to a peer: {error}")
                }
            }
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        details: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        for _ in 0..ATTEMPTS {
            ready!(self.io.poll_recv_ready(context))?;
            if let Ok(count) =
                self.io.try_io(Interest::READABLE, || self.state.recv((&self.io).into(), buffers, details))
            {
                return Poll::Ready(Ok(count));
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.io.local_addr()
    }

    fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }

    fn max_transmit_segments(&self) -> usize {
        self.state.max_gso_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.state.gro_segments()
    }
}

/// Tells quinn when to try sending again: at once, or after [`FULL_BUFFER_PAUSE`] if the send buffer was full.
#[derive(Debug)]
struct Poller {
    socket: Arc<Socket>,
    pause: Option<Pin<Box<Sleep>>>,
}

impl UdpPoller for Poller {
    fn poll_writable(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if self.socket.is_full.swap(false, Ordering::Relaxed) {
            self.pause = Some(Box::pin(sleep(FULL_BUFFER_PAUSE)));
        }
        if let Some(pause) = &mut self.pause {
            ready!(pause.as_mut().poll(context));
            self.pause = None;
        }
        Poll::Ready(Ok(()))
    }
}
