//! The handle through which a member sends, and the events by which it receives.

use std::collections::BTreeMap;
use std::io;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use protocol::{FolderId, Level, MemberId};
use quinn::{Connection, Endpoint};
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;
use tokio::sync::mpsc::{self, UnboundedSender};
use tokio::sync::{Semaphore, watch};
use tokio::task::AbortHandle;

use crate::link::frame::{self, Frame, PREFIX_BYTES};
use crate::link::watchdog;
use crate::link::{Greeting, Lane, Link};
use crate::mesh::dial;
use crate::mesh::options::{MAX_MEMBERSHIP_BYTES, Membership};
use crate::mesh::slot::{Meter, Slot};
use crate::quic::endpoint;
use crate::quic::endpoint::{Tls, peer_chain};
use crate::quic::socket::Socket;
use crate::refusal::{CLOSED, REFUSED, Refusal};
use crate::{Credentials, TokenClock, member_uri, token_clock};

/// Every refusal is counted, but strangers must not be able to fill the log.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(10);

/// How long to wait when the queue of errors cannot be read.
const ERROR_PAUSE: Duration = Duration::from_millis(100);

pub(crate) const SHUTTING_DOWN: &str = "shutting down";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub id: MemberId,
    pub name: String,
    /// `host:port`. A host name is looked up at each dial.
    pub address: String,
    /// Its address in this member's config file, if that is another. It is dialled too, so that members that have
    /// all moved can find each other.
    pub listed: Option<String>,
    /// The data folder that is on record for it.
    pub folder: Option<FolderId>,
}

#[derive(Clone, Debug)]
pub struct Options {
    pub cluster: u64,
    pub name: String,
    pub listen: SocketAddr,
    pub credentials: Credentials,
    /// All members. This one's own row gives its id, without which it gets no link.
    pub peers: Vec<Peer>,
    pub membership: Membership,
    /// A link is down when what was sent on it draws no acknowledgement for this long.
    pub link_timeout: Duration,
    /// The least time without an acknowledgement, beyond two round trips, for [`Event::Silent`]; `None` for never.
    pub least_silence: Option<Duration>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Event<M> {
    /// `bytes` is the size of the message's frame.
    Message { from: MemberId, message: M, bytes: usize },
    /// The bytes of one message keep arriving, and it is not whole yet. This comes at most once in [`SLOW_ARRIVAL`].
    ///
    /// [`SLOW_ARRIVAL`]: protocol::replication::SLOW_ARRIVAL
    SlowArrival { peer: MemberId, lane: Lane },
    /// The link is new, has replaced another (whose last frames may be lost), is no longer silent, or has a new round trip.
    Up { peer: MemberId, round_trip: Duration },
    /// What a peer said of itself, before its link is reported as up.
    Met { peer: MemberId, release: String, offered: Level },
    /// A peer has found this member running elsewhere, at the address on record. This process is the twin.
    Duplicate,
    /// A link that was up has ended, perhaps because `set_peers` dropped the peer.
    Down { peer: MemberId },
    /// A link that is up seems not to work. `Up` or `Down` follows.
    Silent { peer: MemberId },
    /// A hint that the peer's process has ended: it has said goodbye, or it has started again.
    Gone { peer: MemberId },
    /// The same hint from ICMP. Anyone on the network can forge it, and a live peer needs a round trip to deny it.
    PortClosed { peer: MemberId, round_trip: Duration },
    /// A peer that has no link, or whose link is ending, has shown a revoked certificate. It may come repeatedly.
    Revoked { peer: MemberId },
    /// The content of a membership newer than ours, from a holder of a member's certificate. It may come repeatedly.
    Membership(Bytes),
    /// A connection was turned away or cut off, for one of `REFUSAL_REASONS`.
    Refused { reason: &'static str },
}

/// UDP payload on all links since the start, with acknowledgements and retransmissions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub datagrams_sent: u64,
    pub datagrams_received: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen for peers on UDP {address}: {cause}")]
    Bind { address: SocketAddr, cause: io::Error },
    #[error("the certificate is not that of member `{0}`: it must carry the URI name {uri}", uri = member_uri(.0))]
    WrongCertificate(String),
}

/// Closes when `close` is called or the last clone is dropped.
#[derive(Clone)]
pub struct Network(Arc<Owner>);

struct Owner {
    shared: Arc<Shared>,
    tasks: [AbortHandle; 2],
}

impl Network {
    /// Binds the peer port and starts dialling. Call it on a current-thread tokio runtime, which then runs the links.
    /// `sink` is called on that thread, with no lock held, and must not block.
    pub fn start<M: DeserializeOwned + Send + 'static>(
        options: Options,
        sink: impl Fn(Event<M>) + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        if !options.credentials.names(&options.name) {
            return Err(Error::WrongCertificate(options.name));
        }
        let (endpoint, socket, tls) = endpoint::bind(&options)?;
        let (written, to_watch) = mpsc::unbounded_channel();
        let shared = Arc::new(Shared {
            cluster: options.cluster,
            name: options.name,
            id: Mutex::default(),
            membership: Mutex::default(),
            run: rand::random(),
            address: endpoint.local_addr().map_err(|cause| Error::Bind { address: options.listen, cause })?,
            link_timeout: options.link_timeout,
            endpoint,
            tls: watch::Sender::new(tls.into()),
            runtime: Handle::current(),
            sink: Box::new(Typed(sink, PhantomData)),
            traffic: Mutex::default(),
            token_clock: Arc::default(),
            slots: RwLock::new(Some(BTreeMap::new())),
            dial_turns: Semaphore::new(dial::DIALS_AT_ONCE),
            written,
            refusals_logged: Mutex::default(),
        });
        tokio::spawn(dial::listen(shared.clone()));
        let watchdog = tokio::spawn(watchdog::run(shared.clone(), options.least_silence, to_watch));
        let errors = tokio::spawn(shared.clone().read_errors(socket));
        let network = Self(Arc::new(Owner { shared, tasks: [watchdog, errors].map(|task| task.abort_handle()) }));
        network.set_membership(options.membership);
        network.set_peers(options.peers);
        Ok(network)
    }

    /// Queues a frame without blocking. Returns false if it was dropped: the link is down or the lane is full.
    pub fn send(&self, to: MemberId, lane: Lane, frame: Frame) -> bool {
        self.link(to).is_some_and(|link| link.enqueue(lane, frame))
    }

    /// Like `send`, but the frame may be lost or overtaken, and waits for no other that was lost.
    pub fn send_datagram(&self, to: MemberId, frame: Frame) -> bool {
        self.link(to).is_some_and(|link| link.send_datagram(frame, &self.0.shared))
    }

    fn link(&self, to: MemberId) -> Option<Arc<Link>> {
        self.0.shared.slots.read().as_ref()?.get(&to)?.link()
    }

    /// Later handshakes use these, and those under way start again. A link ends if they no longer admit its peer.
    /// Call it on the thread that runs the links, so that none is made meanwhile.
    pub fn set_credentials(&self, credentials: &Credentials) {
        let shared = &self.0.shared;
        let earlier = shared.tls.send_replace(endpoint::configs(credentials, shared.link_timeout).into());
        let slots: Vec<_> = shared.slots.read().iter().flat_map(BTreeMap::values).cloned().collect();
        for slot in slots {
            let Some(link) = slot.link().filter(|link| link.connection.close_reason().is_none()) else { continue };
            let shown = (&peer_chain(&link.connection)[..], link.verified);
            if let Err(refusal) = credentials.readmit(&earlier.credentials, &slot.name, shown) {
                tracing::warn!(peer = slot.name, "ending a link after a reload: {}", refusal.explanation);
                link.connection.close(REFUSED, refusal.explanation.as_bytes());
                shared.sink.refused(refusal.reason);
                if refusal == Refusal::REVOKED {
                    shared.sink.revoked(slot.id);
                }
            }
        }
    }

    /// Whether a certificate, in DER, names a member by the latest credentials, but is that of none of `members`.
    pub fn is_former_member<'a>(&self, certificate: &[u8], members: impl Iterator<Item = &'a str>) -> bool {
        let tls = self.0.shared.tls.borrow().clone();
        tls.credentials.member_names.is_former_member(certificate, members)
    }

    /// Sets what later handshakes offer.
    pub fn set_membership(&self, membership: Membership) {
        match membership.content.len() {
            ..=MAX_MEMBERSHIP_BYTES => *self.0.shared.membership.lock() = membership,
            size => tracing::error!("the membership takes {size} bytes, too many to tell peers of in a handshake"),
        }
    }

    /// Dials new and readdressed peers, and closes the links of those left out.
    pub fn set_peers(&self, mut peers: Vec<Peer>) {
        // In ring order from this member, two members that start together reach each other at different times.
        peers.sort_by_key(|peer| (peer.name < self.0.shared.name, peer.name.clone()));
        let shared = &self.0.shared;
        let mut slots = shared.slots.write();
        let Some(slots) = slots.as_mut() else { return };
        let own_id = peers.iter().find(|peer| peer.name == shared.name).map(|peer| peer.id);
        // Peers know a link by the id that this member had when it was made.
        let same_id = std::mem::replace(&mut *shared.id.lock(), own_id) == own_id;
        slots.retain(|id, slot| {
            let stays = same_id && peers.iter().any(|peer| peer.id == *id && peer.name == slot.name);
            if !stays {
                slot.retire("no longer a peer");
            }
            stays
        });
        for peer in peers.into_iter().filter(|peer| peer.name != shared.name) {
            match slots.get(&peer.id) {
                Some(slot) => slot.update(peer),
                None => drop(slots.insert(peer.id, Slot::start(shared, peer))),
            }
        }
    }

    /// Ends the present links, so that new handshakes are made.
    pub fn relink(&self) {
        let slots = self.0.shared.slots.read();
        let links = slots.iter().flat_map(BTreeMap::values).filter_map(|slot| slot.link());
        links.for_each(|link| link.close("this member has taken up a history"));
    }

    /// Ends all links. Peers hear of it at once, provided that the runtime gets another turn.
    pub fn close(&self) {
        self.0.close();
    }

    pub fn token_clock(&self) -> &Arc<TokenClock> {
        &self.0.shared.token_clock
    }

    /// Brings the token clocks of this member and a peer together, and returns by how many seconds the peer's wall
    /// clock is ahead. `None` if the peer has no link, runs an older release, or does not answer in time.
    pub async fn compare_clocks(&self, peer: MemberId) -> Option<f64> {
        let slot = self.0.shared.slots.read().as_ref()?.get(&peer)?.clone();
        let link = slot.link().filter(|_| slot.compares_clocks.load(Relaxed))?;
        token_clock::compare(self.token_clock(), &slot.name, &link.connection).await
    }

    pub fn traffic(&self) -> Traffic {
        self.0.shared.traffic.lock().total()
    }
}

impl Owner {
    fn close(&self) {
        let slots = self.shared.slots.write().take();
        slots.iter().flat_map(BTreeMap::values).for_each(|slot| slot.retire(SHUTTING_DOWN));
        self.shared.endpoint.close(CLOSED, SHUTTING_DOWN.as_bytes());
        self.tasks.iter().for_each(AbortHandle::abort);
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.close();
    }
}

/// What the network's tasks have in common.
pub(crate) struct Shared {
    pub cluster: u64,
    pub name: String,
    pub id: Mutex<Option<MemberId>>,
    pub membership: Mutex<Membership>,
    pub run: u64,
    pub address: SocketAddr,
    pub link_timeout: Duration,
    pub endpoint: Endpoint,
    pub tls: watch::Sender<Arc<Tls>>,
    pub runtime: Handle,
    pub sink: Box<dyn Sink>,
    pub traffic: Mutex<Meter>,
    pub token_clock: Arc<TokenClock>,
    pub dial_turns: Semaphore,
    /// `None` once closed.
    slots: RwLock<Option<BTreeMap<MemberId, Arc<Slot>>>>,
    written: UnboundedSender<(Arc<Link>, Instant)>,
    refusals_logged: Mutex<BTreeMap<&'static str, Instant>>,
}

impl Shared {
    pub fn slot_named(&self, name: &str) -> Option<Arc<Slot>> {
        self.slots.read().as_ref()?.values().find(|slot| slot.name == name).cloned()
    }

    /// Whether this member's config file has any peer at another address than the one on record.
    pub fn knows_of_move(&self) -> bool {
        self.slots.read().iter().flat_map(BTreeMap::values).any(|slot| slot.is_listed_elsewhere())
    }

    /// Passes on the kernel's word that nothing listens at the far end of a link.
    async fn read_errors(self: Arc<Self>, socket: Arc<Socket>) {
        let plain = |address: SocketAddr| (address.ip().to_canonical(), address.port());
        loop {
            let closed = match socket.next_error().await {
                Ok(closed) => closed,
                Err(error) => {
                    tracing::debug!("cannot read the peer socket's errors: {error}");
                    tokio::time::sleep(ERROR_PAUSE).await;
                    continue;
                }
            };
            let leads_there = |link: &Arc<Link>| Some(plain(link.connection.remote_address())) == closed.map(plain);
            let link =
                self.slots.read().iter().flat_map(BTreeMap::values).filter_map(|slot| slot.link()).find(leads_there);
            if let Some(link) = link {
                self.sink.port_closed(link.peer, watchdog::round_trip(&link.connection));
            }
            // A flood of errors must not hold the thread.
            tokio::task::yield_now().await;
        }
    }

    pub fn watch(&self, link: Arc<Link>) {
        // The watchdog is gone only when the network is closed.
        let _ = self.written.send((link, Instant::now()));
    }

    pub fn refuse(&self, connection: &Connection, refusal: Refusal) {
        connection.close(REFUSED, refusal.explanation.as_bytes());
        self.count_refusal(connection.remote_address(), refusal);
    }

    pub fn count_refusal(&self, address: SocketAddr, refusal: Refusal) {
        match self.count(refusal) {
            true if Refusal::USUAL_AT_FIRST.contains(&refusal) => {
                tracing::info!(%address, "put off a peer connection: {}", refusal.explanation);
            }
            true => tracing::warn!(%address, "refused a peer connection: {}", refusal.explanation),
            false => {}
        }
    }

    /// Returns whether this refusal should also be logged.
    pub fn count(&self, refusal: Refusal) -> bool {
        self.sink.refused(refusal.reason);
        let mut logged = self.refusals_logged.lock();
        let due = logged.get(refusal.reason).is_none_or(|last| last.elapsed() >= REFUSAL_LOG_INTERVAL);
        if due {
            logged.insert(refusal.reason, Instant::now());
        }
        due
    }
}

/// The caller's sink without its message type, which keeps generics out of the rest of the crate.
pub(crate) trait Sink: Send + Sync {
    fn message(&self, from: MemberId, body: &[u8]) -> Result<(), Refusal>;
    fn slow_arrival(&self, peer: MemberId, lane: Lane);
    fn up(&self, peer: MemberId, round_trip: Duration);
    fn down(&self, peer: MemberId);
    fn silent(&self, peer: MemberId);
    fn gone(&self, peer: MemberId);
    fn port_closed(&self, peer: MemberId, round_trip: Duration);
    fn met(&self, peer: MemberId, greeting: &Greeting);
    fn revoked(&self, peer: MemberId);
    fn twin(&self);
    fn membership(&self, content: Bytes);
    fn refused(&self, reason: &'static str);
}

struct Typed<F, M>(F, PhantomData<fn(M)>);

impl<F: Fn(Event<M>) + Send + Sync, M: DeserializeOwned> Sink for Typed<F, M> {
    fn message(&self, from: MemberId, body: &[u8]) -> Result<(), Refusal> {
        self.0(Event::Message { from, message: frame::decode(body)?, bytes: PREFIX_BYTES + body.len() });
        Ok(())
    }

    fn slow_arrival(&self, peer: MemberId, lane: Lane) {
        self.0(Event::SlowArrival { peer, lane });
    }

    fn up(&self, peer: MemberId, round_trip: Duration) {
        self.0(Event::Up { peer, round_trip });
    }

    fn down(&self, peer: MemberId) {
        self.0(Event::Down { peer });
    }

    fn silent(&self, peer: MemberId) {
        self.0(Event::Silent { peer });
    }

    fn gone(&self, peer: MemberId) {
        self.0(Event::Gone { peer });
    }

    fn port_closed(&self, peer: MemberId, round_trip: Duration) {
        self.0(Event::PortClosed { peer, round_trip });
    }

    fn met(&self, peer: MemberId, greeting: &Greeting) {
        self.0(Event::Met { peer, release: greeting.release.clone(), offered: greeting.offered });
    }

    fn revoked(&self, peer: MemberId) {
        self.0(Event::Revoked { peer });
    }

    fn twin(&self) {
        self.0(Event::Duplicate);
    }

    fn membership(&self, content: Bytes) {
        self.0(Event::Membership(content));
    }

    fn refused(&self, reason: &'static str) {
        self.0(Event::Refused { reason });
    }
}
