//! Makes connections: dials a peer while it has no link, and accepts its dials at any time.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use protocol::handshake::Place;
use quinn::{ConnectionError, Incoming, TransportErrorCode};
use rustls::AlertDescription;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::mesh::duplicates::heed;
use crate::mesh::handshake::{self, Failure};
use crate::mesh::lookup::Lookup;
use crate::mesh::network::Shared;
use crate::mesh::slot::{Slot, State};
use crate::quic::endpoint::{MAX_HANDSHAKES, Tls};
use crate::refusal::{REFUSED, Refusal};

const FIRST_BACK_OFF: Duration = Duration::from_millis(40);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(1);
/// A dial that draws no answer in this many link timeouts starts afresh, as QUIC's own retries grow ever rarer.
const PATIENCE_FOR_ANSWER: u32 = 3;
/// Once both sides have spent CPU on a handshake, it gets this many. Giving up on a busy machine only adds work.
const PATIENCE_FOR_HANDSHAKE: u32 = 10;
/// Dials take turns. When many members start at once, that keeps queues short and spares most pairs a second dial.
pub(crate) const DIALS_AT_ONCE: usize = 6;
/// A dial that takes longer goes on, but makes way, so that dead or distant peers hold up no others.
const LONGEST_TURN: Duration = Duration::from_millis(50);
/// While a peer is linked from another address, its address on record is dialled once in this many link timeouts.
const CONTEST_TIMEOUTS: u32 = 10;
const NO_ANSWER: &str = "no answer";
/// How long the failures that are usual while a member starts or joins draw no warning.
const GRACE: Duration = Duration::from_secs(60);
const TIMED_OUT: &str = "the handshake timed out";
/// TLS wants a server name, but peers are known by their member name.
pub(crate) const SERVER_NAME: &str = "epiraft";

/// An address to dial, and what it would mean to find the peer there.
type Target<'a> = (&'a Arc<Lookup>, Place);

impl Slot {
    /// A new address ends any wait for the old one.
    pub async fn follow_addresses(self: &Arc<Self>, shared: &Arc<Shared>) {
        let mut addresses = self.addresses.subscribe();
        loop {
            let (recorded, listed) = addresses.borrow_and_update().clone();
            // The peer's own dial may come first, and its address must be known all the same when that link ends.
            recorded.refresh();
            let fall_back = async {
                // A config file that is merely out of date then costs no dials.
                sleep(shared.link_timeout).await;
                match &listed {
                    Some(address) => self.keep_linked(shared, (address, Place::Listed)).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                _ = addresses.changed() => {}
                () = self.keep_linked(shared, (&recorded, Place::Recorded)) => {}
                () = fall_back => {}
                () = self.doubt_strangers(shared) => {}
            }
        }
    }

    /// A peer that is linked from another address may have moved, be behind a NAT, or have a twin. Only a dial can tell.
    async fn doubt_strangers(&self, shared: &Shared) {
        let is_stranger = |state: &State| state.link.as_ref().is_some_and(|link| link.place() != Place::Recorded);
        loop {
            self.until(is_stranger).await;
            sleep(shared.link_timeout * CONTEST_TIMEOUTS).await;
            if is_stranger(&self.state.borrow()) {
                self.contest();
            }
        }
    }

    async fn keep_linked(self: &Arc<Self>, shared: &Arc<Shared>, target @ (lookup, place): Target<'_>) {
        let (address, mut back_off) = (lookup.address.as_str(), FIRST_BACK_OFF);
        let (mut last_complaint, mut unlinked_since) = (None, Instant::now());
        for attempt in 0.. {
            let dialled = self.dial_in_turn(shared, target, attempt).await;
            if place == Place::Recorded {
                self.state.send_if_modified(|state| std::mem::take(&mut state.contested));
            }
            if let Some(complaint) = dialled.err().filter(|_| self.link().is_none()) {
                let is_grave = !is_usual_at_first(&complaint) || unlinked_since.elapsed() > GRACE;
                if last_complaint.replace((complaint.clone(), is_grave)) != last_complaint {
                    match is_grave {
                        true => tracing::warn!(peer = self.name, address, "cannot link: {complaint}"),
                        false => tracing::info!(peer = self.name, address, "no link yet: {complaint}"),
                    }
                }
            }
            loop {
                let since = Instant::now();
                self.until(|state| state.needs_dial(place)).await;
                // A link that fails as soon as it is up must not be redialled in a tight loop.
                if since.elapsed() > LONGEST_BACK_OFF {
                    back_off = FIRST_BACK_OFF;
                    (last_complaint, unlinked_since) = (None, Instant::now());
                }
                sleep(back_off.mul_f64(rand::random_range(0.5..1.0))).await;
                if self.state.borrow().needs_dial(place) {
                    break;
                }
            }
            back_off = (back_off * 2).min(LONGEST_BACK_OFF);
        }
    }

    async fn dial_in_turn(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        target: Target<'_>,
        attempt: usize,
    ) -> Result<(), String> {
        let turn = shared.dial_turns.acquire().await;
        let mut dial = pin!(async {
            unless_reloaded(shared, |tls| self.dial(shared, tls, target, attempt)).await.unwrap_or(Ok(()))
        });
        if let Ok(outcome) = timeout(LONGEST_TURN, &mut dial).await {
            return outcome;
        }
        drop(turn);
        dial.await
    }

    /// Fails with what an operator should be told.
    async fn dial(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        tls: Arc<Tls>,
        (lookup, place): Target<'_>,
        attempt: usize,
    ) -> Result<(), String> {
        let patience = shared.link_timeout * PATIENCE_FOR_HANDSHAKE;
        let connect = async {
            let address = self.resolve(shared, lookup, attempt).await?;
            let dialling = tls.dialling.clone();
            let mut connecting =
                shared.endpoint.connect_with(dialling, address, SERVER_NAME).map_err(|cause| cause.to_string())?;
            let answer = timeout(shared.link_timeout * PATIENCE_FOR_ANSWER, connecting.handshake_data());
            let answer = tokio::select! {
                answer = answer => answer.map_err(|_| NO_ANSWER)?.map(drop),
                () = lookup.until_gone_from(address) => return Err(NO_ANSWER.to_owned()),
            };
            let connected = match answer {
                Ok(()) => timeout(patience, connecting).await.map_err(|_| TIMED_OUT)?,
                Err(cause) => Err(cause),
            };
            Ok::<_, String>((address, connected))
        };
        let (address, connected) = tokio::select! {
            biased;
            // The peer's own dial won, so the rest of this one's cryptography is saved.
            () = self.until(|state| !state.needs_dial(place)) => return Ok(()),
            connected = connect => connected?,
        };
        let connection = match connected {
            Ok(connection) => connection,
            Err(cause) => {
                if is_revoked(&cause) && self.link().is_none() {
                    shared.sink.revoked(self.id);
                }
                return judge(shared, address, cause);
            }
        };
        match timeout(patience, handshake::as_dialler(shared, self, place, &connection)).await {
            Ok(Ok(())) => Ok(()),
            Ok(Err(Failure::Lost(cause))) => judge(shared, address, cause),
            Ok(Err(Failure::Refused(refusal))) => {
                shared.refuse(&connection, refusal);
                Err(refusal.explanation.to_owned())
            }
            Err(_) => Err(TIMED_OUT.to_owned()),
        }
    }

    /// Successive attempts take a name's addresses in turn.
    async fn resolve(&self, shared: &Shared, lookup: &Arc<Lookup>, attempt: usize) -> Result<SocketAddr, String> {
        // A dial beside a live link decides which of two processes is the member, so it must not go by an old answer.
        // If that link ends while the name server is silent, the last known address is the best there is.
        let found = tokio::select! {
            biased;
            () = self.until(|state| state.link.is_none()) => lookup.fresh_or_last_known().await,
            found = lookup.fresh() => found,
        }?;
        let own = shared.address.ip();
        let dual_stack = own.is_ipv6() && own.is_unspecified();
        let usable: Vec<_> = found.into_iter().filter(|other| dual_stack || other.is_ipv4() == own.is_ipv4()).collect();
        let chosen = attempt.checked_rem(usable.len()).map(|position| usable[position]);
        chosen.ok_or_else(|| format!("it has no address of the same IP version as {own}, on which this member listens"))
    }
}

/// Runs a handshake with the latest credentials, and gives it up if they are replaced meanwhile: they might no longer
/// admit the peer. The dialler then tries again.
async fn unless_reloaded<F: Future>(shared: &Shared, handshake: impl FnOnce(Arc<Tls>) -> F) -> Option<F::Output> {
    let mut latest = shared.tls.subscribe();
    let tls = latest.borrow_and_update().clone();
    tokio::select! {
        biased;
        _ = latest.changed() => None,
        outcome = handshake(tls) => Some(outcome),
    }
}

/// Whether we broke off TLS because the other side's certificate is revoked.
fn is_revoked(cause: &ConnectionError) -> bool {
    let alert = TransportErrorCode::crypto(AlertDescription::CertificateRevoked.into());
    matches!(cause, ConnectionError::TransportError(error) if error.code == alert)
}

fn is_usual_at_first(complaint: &str) -> bool {
    let mut refusals = Refusal::USUAL_AT_FIRST.iter().chain([&Refusal::UNKNOWN_MEMBER]);
    complaint.contains(NO_ANSWER) || refusals.any(|refusal| complaint.contains(refusal.explanation))
}

/// Sorts a connection lost during set-up: we refused its certificate, it refused us, or nobody is to blame.
fn judge(shared: &Shared, address: SocketAddr, cause: ConnectionError) -> Result<(), String> {
    let is_tls_alert = |code: TransportErrorCode| u64::from(code) >> 8 == 1;
    heed(shared, &cause);
    let refusal = if is_revoked(&cause) { Refusal::REVOKED } else { Refusal::CERTIFICATE };
    match cause {
        // The listener finds this out first, and both sides must raise the alarm.
        ConnectionError::ApplicationClosed(close) if close.reason == Refusal::INCARNATION.explanation => {
            shared.count_refusal(address, Refusal::INCARNATION);
            Ok(())
        }
        ConnectionError::TransportError(error) if is_tls_alert(error.code) => {
            shared.count_refusal(address, refusal);
            Err(error.reason)
        }
        ConnectionError::ConnectionClosed(close) if is_tls_alert(close.error_code) => {
            Err(format!("it refused our certificate: {:?}", String::from_utf8_lossy(&close.reason)))
        }
        ConnectionError::ApplicationClosed(close) if close.error_code == REFUSED => {
            Err(format!("it refused us: {:?}", String::from_utf8_lossy(&close.reason)))
        }
        _ => Ok(()),
    }
}

pub(crate) async fn listen(shared: Arc<Shared>) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    while let Some(incoming) = shared.endpoint.accept().await {
        // Under pressure a dialler first proves its address, so forged packets cannot use up the places.
        if handshakes.available_permits() < MAX_HANDSHAKES / 2 && !incoming.remote_address_validated() {
            let _ = incoming.retry();
        } else if let Ok(permit) = handshakes.clone().try_acquire_owned() {
            let shared = shared.clone();
            tokio::spawn(async move {
                // Dropping an unfinished connection closes it, and the dialler tries again.
                let admitted = unless_reloaded(&shared, |tls| admit(&shared, tls, incoming));
                let _ = timeout(shared.link_timeout * PATIENCE_FOR_HANDSHAKE, admitted).await;
                drop(permit);
            });
        } else {
            shared.count_refusal(incoming.remote_address(), Refusal::BUSY);
            incoming.refuse();
        }
    }
}

async fn admit(shared: &Arc<Shared>, tls: Arc<Tls>, incoming: Incoming) {
    let address = incoming.remote_address();
    let cause = match async { incoming.accept_with(tls.accepting.clone())?.await }.await {
        Err(cause) => cause,
        Ok(connection) => match handshake::as_listener(shared, &connection).await {
            Ok(()) => return,
            Err(Failure::Refused(refusal)) => return shared.refuse(&connection, refusal),
            Err(Failure::Lost(cause)) => cause,
        },
    };
    if let Err(complaint) = judge(shared, address, cause) {
        tracing::debug!(%address, "an incoming connection failed: {complaint}");
    }
}
