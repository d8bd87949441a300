//! Binds the QUIC endpoint and chooses its settings, which suit many mostly idle links that carry small messages.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    AckFrequencyConfig, ClientConfig, Connection, Endpoint, EndpointConfig, ServerConfig, TransportConfig, VarInt,
};
use rustix::net::sockopt;
use rustls::pki_types::CertificateDer;

use super::congestion::{ObservedFactory, PACKETS_PER_ACKNOWLEDGEMENT};
use super::socket::Socket;
use super::timer::QuietRuntime;
use crate::certificates::credentials::Credentials;

/// The size requested for the socket's buffers. With Linux's default of 208 KiB, datagrams are dropped under load
/// whenever the process waits for a CPU core.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
const DATAGRAM_BUFFER_BYTES: usize = 64 << 10;
/// The number of one-way streams that each side of a connection may open.
pub(crate) const LANES: usize = 3;
/// How many incoming handshakes may be under way at once.
pub(crate) const MAX_HANDSHAKES: usize = 512;

/// A member's credentials, and the QUIC configurations for accepting and for dialling that are built from them.
pub(crate) struct Tls {
    pub credentials: Credentials,
    pub accepting: Arc<ServerConfig>,
    pub dialling: ClientConfig,
}

/// The certificate chain that the other side has shown, starting with its own certificate.
pub(crate) fn peer_chain(connection: &Connection) -> Vec<CertificateDer<'static>> {
    connection.peer_identity().and_then(|identity| identity.downcast().ok()).map_or_else(Vec::new, |chain| *chain)
}

/// Binds the peer port. Also returns the socket, whose queue of errors the caller must keep reading.
pub(crate) fn bind(address: SocketAddr, tls: &Tls) -> io::Result<(Endpoint, Arc<Socket>)> {
    let socket = UdpSocket::bind(address)?;
    enlarge_buffers(&socket);
    let server = ServerConfig::clone(&tls.accepting);
    let (socket, runtime) = (Socket::new(socket)?, Arc::new(QuietRuntime));
    let endpoint =
        Endpoint::new_with_abstract_socket(EndpointConfig::default(), Some(server), socket.clone(), runtime)?;
    Ok((endpoint, socket))
}

pub(crate) fn configs(credentials: &Credentials, link_timeout: Duration) -> Tls {
    let transport = Arc::new(transport(link_timeout));
    let suite = "the provider has the cipher suite that QUIC starts with";
    let accepting = QuicServerConfig::try_from(credentials.accepting_peers()).expect(suite);
    let mut server = ServerConfig::with_crypto(Arc::new(accepting));
    server.transport_config(transport.clone()).max_incoming(MAX_HANDSHAKES).incoming_buffer_size(64 << 10);
    let dialling = QuicClientConfig::try_from(credentials.dialling_peers()).expect(suite);
    let mut client = ClientConfig::new(Arc::new(dialling));
    client.transport_config(transport);
    Tls { credentials: credentials.clone(), accepting: server.into(), dialling: client }
}

fn transport(link_timeout: Duration) -> TransportConfig {
    let mut acknowledgements = AckFrequencyConfig::default();
    acknowledgements
        .ack_eliciting_threshold((PACKETS_PER_ACKNOWLEDGEMENT - 1).into())
        // The receiver reports a gap as soon as the next packet arrives, so that a lost packet is resent after little
        // more than a round trip.
        .reordering_threshold(1u32.into())
        .max_ack_delay(Some((link_timeout / 8).min(Duration::from_millis(25))));
    let lanes = LANES as u32;
    let mut transport = TransportConfig::default();
    transport
        // An idle link sends no keep-alives and stays up. The watchdog finds a dead link when the link is next used.
        // Use a huge idle timeout (49 days) instead of none, because quinn cancels a timer only by replacing it with a
        // later one.
        .max_idle_timeout(Some(VarInt::from_u32(u32::MAX).into()))
        // Packets stay at QUIC's minimum of 1,200 bytes, which fits any path. Probing for a larger size would wake
        // every link now and then. It would gain little, because the kernel already sends and receives packets in
        // batches.
        .mtu_discovery_config(None)
        .initial_rtt(link_timeout / 10)
        .max_concurrent_bidi_streams(1u32.into())
        .max_concurrent_uni_streams(lanes.into())
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        // The connection's window covers the full window of every stream, so that a full lane cannot block another.
        .send_window(u64::from(STREAM_WINDOW_BYTES * (lanes + 1)))
        .datagram_receive_buffer_size(Some(DATAGRAM_BUFFER_BYTES))
        .datagram_send_buffer_size(DATAGRAM_BUFFER_BYTES)
        .ack_frequency_config(Some(acknowledgements))
        .congestion_controller_factory(Arc::new(ObservedFactory::default()));
    transport
}

/// Asks the kernel for larger socket buffers. If the kernel grants less, this only logs a warning, because small
/// buffers cost speed and not correctness.
fn enlarge_buffers(socket: &UdpSocket) {
    let _ = sockopt::set_socket_send_buffer_size(socket, SOCKET_BUFFER_BYTES);
    let _ = sockopt::set_socket_recv_buffer_size(socket, SOCKET_BUFFER_BYTES);
    let granted = sockopt::socket_recv_buffer_size(socket).unwrap_or(0);
    if granted < SOCKET_BUFFER_BYTES {
        tracing::warn!(
            "the UDP receive buffer is only {granted} bytes, so packets may be lost under load; set the sysctls \
             net.core.rmem_max and net.core.wmem_max to {SOCKET_BUFFER_BYTES}, and restart this member"
        );
    }
}
