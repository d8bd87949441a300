//! Listen addresses that are not up yet, and ports that are taken.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use super::systemd;
use crate::config::{Address, Config};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
const ATTEMPTS_PER_WARNING: u64 = 120;

/// The peer, client and metrics addresses, once the machine has them. At boot, DHCP or DNS may come up after us.
pub async fn when_up(config: &Config) -> [SocketAddr; 3] {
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

/// Any other failure is left for the real listener to report.
fn probe(address: SocketAddr) -> io::Result<SocketAddr> {
    match UdpSocket::bind((address.ip(), 0)) {
        Err(cause) if cause.kind() == ErrorKind::AddrNotAvailable => Err(cause),
        _ => Ok(address),
    }
}

/// Says why the address of `key` under `[listen]` cannot be had, and what to do. It is not a fault of the file, since
/// the port may be free at the next start.
pub fn failure(config: &Config, key: &str, address: SocketAddr, cause: &io::Error) -> anyhow::Error {
    let transport = if key == "peer" { "UDP" } else { "TCP" };
    let remedy = match cause.kind() {
        ErrorKind::AddrInUse => "stop the program that has the port (`ss -tulpn` names it), or choose another",
        ErrorKind::PermissionDenied => "choose a port above 1023",
        _ => "give an address of this machine",
    };
    let complaint = format!("cannot listen on {transport} {address} (`{key}` under [listen]): {cause}; {remedy}");
    anyhow::Error::msg(config.blame(&format!("listen.{key}"), complaint).to_string())
}
