//! Opens the member's TCP ports, and explains why a port cannot be opened.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};

use net::Port;
use tokio::net::TcpSocket;
use tokio::sync::watch;

use crate::config::Config;

const LISTEN_BACKLOG: u32 = 4096;

/// The listening socket of the client port or the metrics port.
pub struct Listener {
    pub socket: TcpListener,
    /// The port's TLS settings, which a reload replaces. `None` if the port has no TLS.
    pub tls: Option<watch::Receiver<Port>>,
}

/// Opens a listening TCP socket.
pub fn open(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Without SO_REUSEADDR, connections of the previous run in TIME_WAIT would block a restart for a minute.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(LISTEN_BACKLOG)?.into_std()
}

/// Builds the error for a failure to bind the address that `key` names under `[listen]`. The result is deliberately not
/// a config error: the port may be free at the next start, so systemd should restart the member.
pub fn bind_error(config: &Config, key: &str, address: SocketAddr, cause: &io::Error) -> anyhow::Error {
    let transport = if key == "peer" { "UDP" } else { "TCP" };
    let remedy = match cause.kind() {
        ErrorKind::AddrInUse => "stop the program that has the port (`ss -tulpn` names it), or choose another port",
        ErrorKind::PermissionDenied => "choose a port above 1023",
        _ => "give an address of this machine",
    };
    let complaint = format!("cannot listen on {transport} {address} (`{key}` under [listen]): {cause}; {remedy}");
    anyhow::Error::msg(config.error_at(&format!("listen.{key}"), complaint).to_string())
}
