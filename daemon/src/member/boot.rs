//! Delays a member's start until its machine is ready. At boot, NTP, DHCP or DNS may come up only after this process
//! has started.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, SystemTime};

use super::systemd;
use crate::config::{Address, Config};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// The warning is repeated after this many attempts, which is once a minute.
const ATTEMPTS_PER_WARNING: u64 = 120;

/// Waits while the member's certificate is not valid yet according to the wall clock, as happens before NTP has set the
/// clock. The member needs the wall clock only to check certificates.
pub async fn wait_for_clock(config: &Config) {
    let check = || {
        let Some(cause) = config.certificate_not_yet_valid() else { return Ok(()) };
        let now = humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        Err(format!("waiting for the clock to be set before starting: the clock reads {now}, and {cause}"))
    };
    retry(check).await
}

/// Waits until the peer, client and metrics addresses resolve and belong to this machine, and returns them in that
/// order.
pub async fn wait_for_addresses(config: &Config) -> [SocketAddr; 3] {
    let check = |(key, address): (&str, &Address)| {
        let found = address.resolve().and_then(probe);
        found.map_err(|cause| format!("waiting for {address} (`{key}` under [listen]) to come up: {cause}"))
    };
    let [peer, client, metrics] = config.listen.by_key();
    [retry(|| check(peer)).await, retry(|| check(client)).await, retry(|| check(metrics)).await]
}

/// Calls `check` until it succeeds. Its error says what the member is waiting for, and goes to the log and to systemd.
async fn retry<T>(check: impl Fn() -> Result<T, String>) -> T {
    let mut attempts = 0u64;
    loop {
        let waiting = match check() {
            Ok(found) => return found,
            Err(waiting) => waiting,
        };
        if attempts.is_multiple_of(ATTEMPTS_PER_WARNING) {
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
