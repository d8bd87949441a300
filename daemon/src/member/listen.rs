//! Waits for the member's listen addresses to come up, and explains why a port cannot be opened.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use super::systemd;
use crate::config::{Address, Config};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// The warning is repeated after this many attempts, which is once a minute.
const ATTEMPTS_PER_WARNING: u64 = 120;

/// Waits until the peer, client and metrics addresses resolve and belong to this machine, and returns them in that
/// order. At boot, DHCP or DNS may come up only after this process has started.
pub async fn wait_until_up(config: &Config) -> [SocketAddr; 3] {
    let [peer, client, metrics] = config.listen.by_key();
    [wait_for(peer).await, wait_for(client).await, wait_for(metrics).await]
}

async fn wait_for((key, address): (&str, &Address)) -> SocketAddr {
    let mut attempts = 0u64;
    loop {
        let cause = match address.resolve().and_then(probe) {
            Ok(found) => return found,
            Err(cause) => cause,
        };
        if attempts.is_multiple_of(ATTEMPTS_PER_WARNING) {
            let waiting = format!("waiting for {address} (`{key}` under [listen]) to come up: {cause}");
            tracing::warn!("{waiting}");
            systemd::status(&waiting);
        }
        attempts += 1;
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

/// Fails if this machine does not have the IP address. Other errors are ignored here, because opening the real socket
/// reports them later.
fn probe(address: SocketAddr) -> io::Result<SocketAddr> {
    match UdpSocket::bind((address.ip(), 0)) {
        Err(cause) if cause.kind() == ErrorKind::AddrNotAvailable => Err(cause),
        _ => Ok(address),
    }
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
