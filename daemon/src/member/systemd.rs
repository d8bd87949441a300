//! Sends readiness, status and watchdog notifications to systemd. Nothing is sent if `NOTIFY_SOCKET` is not set.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use actors::Node;
use sd_notify::NotifyState;

/// While the member replays its log at startup, it extends systemd's start timeout at this interval. Each extension
/// allows another `EXTENSION_MICROSECONDS`.
const EXTENSION_INTERVAL: Duration = Duration::from_secs(1);
const EXTENSION_MICROSECONDS: u32 = 30_000_000;

fn notify(states: &[NotifyState<'_>]) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET").filter(|socket| !socket.is_empty()) else { return };
    if let Err(error) = send(&socket, &String::from_iter(states.iter().map(|state| format!("{state}\n")))) {
        tracing::warn!(%error, "cannot notify systemd through NOTIFY_SOCKET, so systemd may restart this member");
    }
}

/// Sends one notification. A socket name that begins with `@` is in Linux's abstract namespace. The `sd_notify` crate
/// is not used for sending, because it would treat that name as a path.
fn send(socket: &OsStr, message: &str) -> io::Result<()> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(socket),
    };
    UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address?).map(drop)
}

pub fn status(text: &str) {
    notify(&[NotifyState::Status(text)]);
}

/// Tells systemd that the member has started or reloaded. Callers do not wait for a quorum first, or the first member
/// of a cluster would never finish starting.
pub fn ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(&status.replace('\n', " "))]);
}

pub fn reloading() {
    let now = NotifyState::monotonic_usec_now().ok();
    notify(&[NotifyState::Reloading].into_iter().chain(now).collect::<Vec<_>>());
}

pub fn stopping() {
    notify(&[NotifyState::Stopping, NotifyState::Status("stopping")]);
}

/// Runs `replay`, and keeps extending systemd's start timeout until `replay` returns. If the member has restarted
/// itself with `exec`, systemd considers it running already, and the same notification extends the watchdog's timeout
/// instead.
pub fn while_replaying<T>(replay: impl FnOnce() -> T) -> T {
    let extend = || notify(&[NotifyState::ExtendTimeoutUsec(EXTENSION_MICROSECONDS)]);
    status("replaying the log");
    extend();
    std::thread::scope(|scope| {
        let (_replaying, finished) = mpsc::channel::<()>();
        scope.spawn(move || {
            while finished.recv_timeout(EXTENSION_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                extend();
            }
        });
        replay()
    })
}

/// Notifies systemd's watchdog for as long as the consensus thread answers pings. Run this on the thread that accepts
/// clients, so that systemd restarts the member if either of the two threads hangs.
pub async fn feed_watchdog(node: Node) {
    let Some(timeout) = sd_notify::watchdog_enabled() else { return };
    loop {
        node.ping().await;
        // The notification is sent from a blocking thread, because sending blocks while systemd's socket is full.
        let _ = tokio::task::spawn_blocking(|| notify(&[NotifyState::Watchdog])).await;
        tokio::time::sleep(timeout / 4).await;
    }
}
