//! What a member tells systemd. With no `NOTIFY_SOCKET` in the environment, nothing is sent.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use actors::Node;
use sd_notify::NotifyState;

const EXTENSION_INTERVAL: Duration = Duration::from_secs(1);
const EXTENSION_MICROSECONDS: u32 = 30_000_000;

fn notify(states: &[NotifyState<'_>]) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET").filter(|socket| !socket.is_empty()) else { return };
    if let Err(error) = send(&socket, &String::from_iter(states.iter().map(|state| format!("{state}\n")))) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

/// A name that begins with `@` is in Linux's abstract namespace. The `sd_notify` crate would take it for a path.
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

/// It needs no quorum: the first member of a cluster would otherwise never finish starting.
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

/// Puts off the start's timeout while `replay` runs. If the member has started itself again, systemd takes it to be
/// running, and the same message puts off the watchdog.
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

/// Run it on the edge's thread, so that a hang of either thread starves the watchdog.
pub async fn feed_watchdog(node: Node) {
    let Some(timeout) = sd_notify::watchdog_enabled() else { return };
    loop {
        node.ping().await;
        // Sending blocks while systemd is behind with its reading.
        let _ = tokio::task::spawn_blocking(|| notify(&[NotifyState::Watchdog])).await;
        tokio::time::sleep(timeout / 4).await;
    }
}
