//! Dials a peer whenever there is no link to it, with a back-off between attempts.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use protocol::handshake::AddressKind;
use tokio::time::{sleep, timeout};

use super::connecting::{ConnectError, HANDSHAKE_LINK_TIMEOUTS, is_revoked, on_connection_lost, unless_reloaded};
use super::handshake;
use super::lookup::Lookup;
use super::slot::{Slot, State};
use super::state::Mesh;
use crate::link::events::Event;
use crate::link::exchange::Failure;
use crate::quic::endpoint::Tls;

const FIRST_BACK_OFF: Duration = Duration::from_millis(40);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(1);
/// How long a dial waits for the peer's first packet before it starts again, as a multiple of `link_timeout`. Starting
/// again is faster than waiting, because the pauses between QUIC's own retries keep growing.
const ANSWER_LINK_TIMEOUTS: u32 = 3;
/// The number of dial permits, one of which each dial needs to start. When many members start together, this limit
/// keeps the queues short, and most pairs are linked by one side's dial before the other side starts its own.
pub(crate) const DIALS_AT_ONCE: usize = 6;
/// The longest time for which a dial holds its permit. A slower dial continues without the permit, so that dead or
/// distant peers do not delay the dials to others.
const LONGEST_PERMIT_HOLD: Duration = Duration::from_millis(50);
/// While a peer is linked from another address than its registered one, the registered address is dialled at this
/// interval, as a multiple of `link_timeout`.
const ADDRESS_CHECK_LINK_TIMEOUTS: u32 = 10;
/// For this long after dialling begins or a lasting link drops, the failures that are normal while a member starts or
/// joins are logged at level info. After that they are logged as warnings.
const GRACE: Duration = Duration::from_secs(60);
/// The server name given to TLS, which requires one. Nothing checks it, because peers are identified by their member
/// names.
pub(crate) const SERVER_NAME: &str = "epiraft";

/// An address to dial, and which of the peer's addresses it is.
type Target<'a> = (&'a Arc<Lookup>, AddressKind);

/// Keeps a link to the slot's peer, until the slot is retired.
pub(crate) async fn run(mesh: Arc<Mesh>, slot: Arc<Slot>) {
    tokio::select! {
        () = slot.until(|state| state.retired) => {}
        () = slot.follow_addresses(&mesh) => {}
    }
}

impl Slot {
    /// Dials the peer's addresses for ever. When an address changes, the dials and back-offs in progress are dropped
    /// and started again.
    async fn follow_addresses(self: &Arc<Self>, mesh: &Arc<Mesh>) {
        let mut addresses = self.addresses.subscribe();
        loop {
            let (registered, configured) = addresses.borrow_and_update().clone();
            // Look the host name up now, even though the peer may dial this member first. If that link later drops
            // while DNS is down, this member needs a last known address to dial.
            registered.refresh();
            let fall_back = async {
                // Try the peer's registered address first, and the address from the config file only after a delay. If
                // the config file is merely out of date, the link is up by then, and the stale address is not dialled.
                sleep(mesh.link_timeout).await;
                match &configured {
                    Some(address) => self.keep_linked(mesh, (address, AddressKind::Configured)).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                _ = addresses.changed() => {}
                () = self.keep_linked(mesh, (&registered, AddressKind::Registered)) => {}
                () = fall_back => {}
                () = self.check_address_now_and_then(mesh) => {}
            }
        }
    }

    /// Requests a dial to the peer's registered address at intervals, for as long as the peer is linked from another
    /// address. The linked process may have moved, may be behind a NAT, or may be a duplicate of the real member. Only
    /// a dial shows whether another process answers at the registered address.
    async fn check_address_now_and_then(&self, mesh: &Mesh) {
        let is_linked_elsewhere =
            |state: &State| state.link.as_ref().is_some_and(|link| link.address_kind() != AddressKind::Registered);
        loop {
            self.until(is_linked_elsewhere).await;
            sleep(mesh.link_timeout * ADDRESS_CHECK_LINK_TIMEOUTS).await;
            if is_linked_elsewhere(&self.state.borrow()) {
                self.request_address_check();
            }
        }
    }

    /// Dials one address whenever the slot needs it, for ever. A failure is logged only if it differs from the previous
    /// one.
    async fn keep_linked(self: &Arc<Self>, mesh: &Arc<Mesh>, target @ (lookup, address_kind): Target<'_>) {
        let (address, mut back_off) = (lookup.address.as_str(), FIRST_BACK_OFF);
        let (mut last_logged, mut unlinked_since) = (None, Instant::now());
        for attempt in 0.. {
            let dialled = self.dial_with_permit(mesh, target, attempt).await;
            if address_kind == AddressKind::Registered {
                self.state.send_if_modified(|state| std::mem::take(&mut state.must_check_address));
            }
            if let Some(error) = dialled.err().filter(|_| self.link().is_none()) {
                let should_warn = !error.is_usual_at_first() || unlinked_since.elapsed() > GRACE;
                if last_logged.replace((error.clone(), should_warn)) != last_logged {
                    let peer = self.name.as_str();
                    match should_warn {
                        true => tracing::warn!(peer, address, "cannot link to a peer, and will keep trying: {error}"),
                        false => tracing::info!(
                            peer,
                            address,
                            "no link to a peer, and still trying; this is normal while either member starts, restarts \
                             or joins, and becomes a warning after {GRACE:?}: {error}"
                        ),
                    }
                }
            }
            loop {
                let since = Instant::now();
                self.until(|state| state.needs_dial(address_kind)).await;
                // Reset the back-off only if the link has lasted a while, so that a link that fails at once is not
                // redialled in a tight loop.
                if since.elapsed() > LONGEST_BACK_OFF {
                    back_off = FIRST_BACK_OFF;
                    (last_logged, unlinked_since) = (None, Instant::now());
                }
                sleep(back_off.mul_f64(rand::random_range(0.5..1.0))).await;
                if self.state.borrow().needs_dial(address_kind) {
                    break;
                }
            }
            back_off = (back_off * 2).min(LONGEST_BACK_OFF);
        }
    }

    /// Waits for a dial permit, and dials once. A dial that is cut short by a reload of the TLS files is not an error.
    async fn dial_with_permit(
        self: &Arc<Self>,
        mesh: &Arc<Mesh>,
        target: Target<'_>,
        attempt: usize,
    ) -> Result<(), ConnectError> {
        let permit = mesh.dial_permits.acquire().await;
        let mut dial =
            pin!(async { unless_reloaded(mesh, |tls| self.dial(mesh, tls, target, attempt)).await.unwrap_or(Ok(())) });
        if let Ok(outcome) = timeout(LONGEST_PERMIT_HOLD, &mut dial).await {
            return outcome;
        }
        drop(permit);
        dial.await
    }

    /// Dials once and runs the handshake. Only a failure that should be logged is returned as an error, so `Ok` does
    /// not mean that there is a link.
    async fn dial(
        self: &Arc<Self>,
        mesh: &Arc<Mesh>,
        tls: Arc<Tls>,
        (lookup, address_kind): Target<'_>,
        attempt: usize,
    ) -> Result<(), ConnectError> {
        let limit = mesh.link_timeout * HANDSHAKE_LINK_TIMEOUTS;
        let connect = async {
            let address = self.resolve(mesh, lookup, attempt).await.map_err(ConnectError::Other)?;
            let dialling = tls.dialling.clone();
            let mut connecting = mesh
                .endpoint
                .connect_with(dialling, address, SERVER_NAME)
                .map_err(|cause| ConnectError::Other(cause.to_string()))?;
            let answer = timeout(mesh.link_timeout * ANSWER_LINK_TIMEOUTS, connecting.handshake_data());
            let answer = tokio::select! {
                answer = answer => answer.map_err(|_| ConnectError::NoAnswer)?.map(drop),
                () = lookup.until_address_dropped(address) => return Err(ConnectError::NoAnswer),
            };
            let connected = match answer {
                Ok(()) => timeout(limit, connecting).await.map_err(|_| ConnectError::TimedOut)?,
                Err(cause) => Err(cause),
            };
            Ok::<_, ConnectError>((address, connected))
        };
        let (address, connected) = tokio::select! {
            biased;
            // The peer's own dial has made a link meanwhile. Abandon this dial, to save the rest of its cryptography.
            () = self.until(|state| !state.needs_dial(address_kind)) => return Ok(()),
            connected = connect => connected?,
        };
        let connection = match connected {
            Ok(connection) => connection,
            Err(cause) => {
                if is_revoked(&cause) && self.link().is_none() {
                    mesh.events.send(Event::Revoked { peer: self.id });
                }
                return on_connection_lost(mesh, address, cause);
            }
        };
        match timeout(limit, handshake::as_dialler(mesh, self, address_kind, &connection)).await {
            Ok(Ok(())) => Ok(()),
            Ok(Err(Failure::Lost(cause))) => on_connection_lost(mesh, address, cause),
            Ok(Err(Failure::Refused(refusal))) => {
                mesh.events.refuse(&connection, refusal);
                Err(ConnectError::RefusedByUs(refusal))
            }
            Err(_) => Err(ConnectError::TimedOut),
        }
    }

    /// Chooses the IP address to dial. If a host name has several, successive attempts use them in turn.
    async fn resolve(&self, mesh: &Mesh, lookup: &Arc<Lookup>, attempt: usize) -> Result<SocketAddr, String> {
        // If there is a link already, this dial checks which of two processes is at the registered address, so it needs
        // a fresh DNS answer. With no link, or if the link drops meanwhile, the last known address is good enough.
        let found = tokio::select! {
            biased;
            () = self.until(|state| state.link.is_none()) => lookup.fresh_or_last_known().await,
            found = lookup.fresh() => found,
        }?;
        let own = mesh.address.ip();
        let dual_stack = own.is_ipv6() && own.is_unspecified();
        let usable: Vec<_> = found.into_iter().filter(|other| dual_stack || other.is_ipv4() == own.is_ipv4()).collect();
        let chosen = attempt.checked_rem(usable.len()).map(|position| usable[position]);
        chosen.ok_or_else(|| {
            format!("the peer has no address of the same IP version as {own}, on which this member listens")
        })
    }
}
