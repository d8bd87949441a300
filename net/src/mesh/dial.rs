//! Makes connections: dials a peer while it has no link, and accepts its dials at any time.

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
/// A dial that draws no answer in this many link timeouts starts afresh, as QUIC's own retries grow ever rarer.
const ANSWER_LINK_TIMEOUTS: u32 = 3;
/// Dials take turns. When many members start at once, that keeps queues short and spares most pairs a second dial.
pub(crate) const DIALS_AT_ONCE: usize = 6;
/// A dial that takes longer goes on, but makes way, so that dead or distant peers hold up no others.
const LONGEST_TURN: Duration = Duration::from_millis(50);
/// While a peer is linked from another address, its address on record is dialled once in this many link timeouts.
const ADDRESS_CHECK_LINK_TIMEOUTS: u32 = 10;
/// How long the failures that are usual while a member starts or joins draw no warning.
const GRACE: Duration = Duration::from_secs(60);
/// TLS wants a server name, but peers are known by their member name.
pub(crate) const SERVER_NAME: &str = "epiraft";

/// An address to dial, and what it would mean to find the peer there.
type Target<'a> = (&'a Arc<Lookup>, AddressKind);

/// Keeps a link to the slot's peer, until the slot is retired.
pub(crate) async fn run(mesh: Arc<Mesh>, slot: Arc<Slot>) {
    tokio::select! {
        () = slot.until(|state| state.retired) => {}
        () = slot.follow_addresses(&mesh) => {}
    }
}

impl Slot {
    /// A new address ends any wait for the old one.
    async fn follow_addresses(self: &Arc<Self>, mesh: &Arc<Mesh>) {
        let mut addresses = self.addresses.subscribe();
        loop {
            let (registered, configured) = addresses.borrow_and_update().clone();
            // The peer's own dial may come first, and its address must be known all the same when that link ends.
            registered.refresh();
            let fall_back = async {
                // A config file that is merely out of date then costs no dials.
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

    /// A peer that is linked from another address may have moved, be behind a NAT, or have a twin. Only a dial can tell.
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

    async fn keep_linked(self: &Arc<Self>, mesh: &Arc<Mesh>, target @ (lookup, address_kind): Target<'_>) {
        let (address, mut back_off) = (lookup.address.as_str(), FIRST_BACK_OFF);
        let (mut last_logged, mut unlinked_since) = (None, Instant::now());
        for attempt in 0.. {
            let dialled = self.dial_in_turn(mesh, target, attempt).await;
            if address_kind == AddressKind::Registered {
                self.state.send_if_modified(|state| std::mem::take(&mut state.must_check_address));
            }
            if let Some(error) = dialled.err().filter(|_| self.link().is_none()) {
                let should_warn = !error.is_usual_at_first() || unlinked_since.elapsed() > GRACE;
                if last_logged.replace((error.clone(), should_warn)) != last_logged {
                    match should_warn {
                        true => tracing::warn!(peer = self.name, address, "cannot link: {error}"),
                        false => tracing::info!(peer = self.name, address, "no link yet: {error}"),
                    }
                }
            }
            loop {
                let since = Instant::now();
                self.until(|state| state.needs_dial(address_kind)).await;
                // A link that fails as soon as it is up must not be redialled in a tight loop.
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

    async fn dial_in_turn(
        self: &Arc<Self>,
        mesh: &Arc<Mesh>,
        target: Target<'_>,
        attempt: usize,
    ) -> Result<(), ConnectError> {
        let turn = mesh.dial_permits.acquire().await;
        let mut dial =
            pin!(async { unless_reloaded(mesh, |tls| self.dial(mesh, tls, target, attempt)).await.unwrap_or(Ok(())) });
        if let Ok(outcome) = timeout(LONGEST_TURN, &mut dial).await {
            return outcome;
        }
        drop(turn);
        dial.await
    }

    /// Fails with what an operator should be told.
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
            // The peer's own dial won, so the rest of this one's cryptography is saved.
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

    /// Successive attempts take a name's addresses in turn.
    async fn resolve(&self, mesh: &Mesh, lookup: &Arc<Lookup>, attempt: usize) -> Result<SocketAddr, String> {
        // A dial beside a live link decides which of two processes is the member, so it must not go by an old answer.
        // If that link ends while the name server is silent, the last known address is the best there is.
        let found = tokio::select! {
            biased;
            () = self.until(|state| state.link.is_none()) => lookup.fresh_or_last_known().await,
            found = lookup.fresh() => found,
        }?;
        let own = mesh.address.ip();
        let dual_stack = own.is_ipv6() && own.is_unspecified();
        let usable: Vec<_> = found.into_iter().filter(|other| dual_stack || other.is_ipv4() == own.is_ipv4()).collect();
        let chosen = attempt.checked_rem(usable.len()).map(|position| usable[position]);
        chosen.ok_or_else(|| format!("it has no address of the same IP version as {own}, on which this member listens"))
    }
}
