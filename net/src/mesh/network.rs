//! The handle through which a member sends messages, and tells the mesh of new peers, memberships and credentials.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, RwLock};
use protocol::MemberId;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, watch};
use tokio::task::AbortHandle;

use super::options::{MAX_MEMBERSHIP_BYTES, Membership, Options, Peer};
use super::slot::{NO_LONGER_A_PEER, Slot};
use super::state::Mesh;
use super::{accept, closed_ports, dial};
use crate::certificates::credentials::Credentials;
use crate::certificates::member_names::member_uri;
use crate::link::events::{Event, EventSender};
use crate::link::frame::Frame;
use crate::link::watchdog::Watchdog;
use crate::link::{Lane, Link};
use crate::quic::endpoint::{self, peer_chain};
use crate::refusal::{ADOPTED_INCARNATION, CLOSED, REFUSED, Refusal, SHUTTING_DOWN};
use crate::token_clock::{self, TokenClock};

/// Why the network could not start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen for peers on UDP {address}: {cause}")]
    Bind { address: SocketAddr, cause: io::Error },
    #[error("the certificate is not that of member `{0}`: it must carry the URI name {uri}", uri = member_uri(.0))]
    WrongCertificate(String),
}

/// A member's links to all its peers. Clones share the same links. The network closes when `close` is called or the
/// last clone is dropped.
#[derive(Clone)]
pub struct Network(Arc<Owner>);

/// Closes the mesh when it is dropped. The background tasks hold the `Mesh` itself, so they do not keep the network
/// open.
struct Owner {
    mesh: Arc<Mesh>,
    runtime: Handle,
    tasks: [AbortHandle; 2],
}

impl Network {
    /// Binds the peer port and starts dialling. Call it on a current-thread tokio runtime, which then runs the links.
    ///
    /// `on_message` gets the sender of each message, the message, and the size of its frame in bytes. Both callbacks
    /// run on the runtime's thread, with no lock held, and must not block.
    pub fn start<M: DeserializeOwned>(
        options: Options,
        on_message: impl Fn(MemberId, M, usize) + Send + Sync + 'static,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        if !options.credentials.belongs_to(&options.name) {
            return Err(Error::WrongCertificate(options.name));
        }
        let bind_failed = |cause| Error::Bind { address: options.listen, cause };
        let tls = endpoint::configs(&options.credentials, options.link_timeout);
        let (endpoint, socket) = endpoint::bind(options.listen, &tls).map_err(bind_failed)?;
        let address = endpoint.local_addr().map_err(bind_failed)?;
        let (watchdog, watchdog_task) = Watchdog::start(options.link_timeout, options.min_silence);
        let mesh = Arc::new(Mesh {
            cluster: options.cluster,
            name: options.name,
            id: Mutex::default(),
            membership: Mutex::default(),
            run_id: rand::random(),
            address,
            link_timeout: options.link_timeout,
            endpoint,
            tls: watch::Sender::new(tls.into()),
            events: EventSender::new(on_message, on_event).into(),
            watchdog,
            token_clock: Arc::default(),
            dial_permits: Semaphore::new(dial::DIALS_AT_ONCE),
            slots: RwLock::new(Some(BTreeMap::new())),
        });
        tokio::spawn(accept::run(mesh.clone()));
        let tasks = [watchdog_task, tokio::spawn(closed_ports::report(mesh.clone(), socket)).abort_handle()];
        let network = Self(Arc::new(Owner { mesh, runtime: Handle::current(), tasks }));
        network.set_membership(options.membership);
        network.set_peers(options.peers);
        Ok(network)
    }

    /// Queues a frame for a peer, without blocking. Returns false if the frame was dropped, because there is no link to
    /// the peer or the queue of that lane (stream) is full.
    pub fn send(&self, to: MemberId, lane: Lane, frame: Frame) -> bool {
        self.link(to).is_some_and(|link| match lane {
            Lane::Datagram => link.send_datagram(frame),
            Lane::Control | Lane::Entries | Lane::Bulk => link.enqueue(lane, frame),
        })
    }

    pub(crate) fn link(&self, to: MemberId) -> Option<Arc<Link>> {
        self.0.mesh.slots.read().as_ref()?.get(&to)?.link()
    }

    /// Replaces this member's certificate, key, CAs and revocation lists. Handshakes that are under way start again,
    /// and a link ends if the new credentials do not admit its peer.
    ///
    /// Call this on the thread that runs the links, so that no link is made between the replacement and the check.
    pub fn set_credentials(&self, credentials: &Credentials) {
        let mesh = &self.0.mesh;
        let earlier = mesh.tls.send_replace(endpoint::configs(credentials, mesh.link_timeout).into());
        for slot in mesh.all_slots() {
            let Some(link) = slot.link().filter(|link| link.connection.close_reason().is_none()) else { continue };
            let shown = (&peer_chain(&link.connection)[..], link.verified);
            if let Err(refusal) = credentials.readmit(&earlier.credentials, &slot.name, shown) {
                tracing::warn!(
                    peer = slot.name,
                    "ending a link, because the reloaded TLS files do not admit the peer: {refusal}"
                );
                link.connection.close(REFUSED, refusal.wire_text.as_bytes());
                mesh.events.send(Event::Refused { reason: refusal.reason });
                if refusal == Refusal::REVOKED {
                    mesh.events.send(Event::Revoked { peer: slot.id });
                }
            }
        }
    }

    /// Whether a DER certificate is a member's certificate, according to the latest credentials, but belongs to none of
    /// `members`.
    pub fn is_former_member<'a>(&self, certificate: &[u8], members: impl Iterator<Item = &'a str>) -> bool {
        let tls = self.0.mesh.tls.borrow().clone();
        tls.credentials.member_names.is_former_member(certificate, members)
    }

    /// Sets the membership that this member sends in later handshakes, together with what it states there about itself.
    /// A membership over [`MAX_MEMBERSHIP_BYTES`] is logged and ignored.
    pub fn set_membership(&self, membership: Membership) {
        match membership.content.len() {
            ..=MAX_MEMBERSHIP_BYTES => *self.0.mesh.membership.lock() = membership,
            size => tracing::error!(
                "the membership takes {size} bytes, over the limit of {MAX_MEMBERSHIP_BYTES} for a handshake, so \
                 handshakes keep sending the previous membership; please report this as a bug"
            ),
        }
    }

    /// Sets the list of members. New peers and changed addresses are dialled, and the links to peers that are not in
    /// the list are closed.
    pub fn set_peers(&self, mut peers: Vec<Peer>) {
        // Dial in the order of the names, starting after our own and wrapping round. Two members that start together
        // then dial each other at different times.
        peers.sort_by_key(|peer| (peer.name < self.0.mesh.name, peer.name.clone()));
        let mesh = &self.0.mesh;
        let mut slots = mesh.slots.write();
        let Some(slots) = slots.as_mut() else { return };
        let own_id = peers.iter().find(|peer| peer.name == mesh.name).map(|peer| peer.id);
        // Peers know each link by the id that this member had when the link was made. If our id has changed, all links
        // must be made again.
        let same_id = std::mem::replace(&mut *mesh.id.lock(), own_id) == own_id;
        slots.retain(|id, slot| {
            let stays = same_id && peers.iter().any(|peer| peer.id == *id && peer.name == slot.name);
            if !stays {
                slot.retire(NO_LONGER_A_PEER);
            }
            stays
        });
        for peer in peers.into_iter().filter(|peer| peer.name != mesh.name) {
            match slots.get(&peer.id) {
                Some(slot) => slot.update(peer),
                None => {
                    let slot = Slot::new(peer);
                    self.0.runtime.spawn(dial::run(mesh.clone(), slot.clone()));
                    slots.insert(slot.id, slot);
                }
            }
        }
    }

    /// Closes all links, so that each peer is checked in a new handshake. Call it when this member has learned which
    /// cluster incarnation it belongs to, because the existing links may lead to members of another incarnation.
    pub fn relink(&self) {
        let links = self.0.mesh.all_slots().into_iter().filter_map(|slot| slot.link());
        links.for_each(|link| link.close(ADOPTED_INCARNATION));
    }

    /// Closes all links and the endpoint. Peers are told at once, provided that the runtime keeps running long enough
    /// to send the packets.
    pub fn close(&self) {
        self.0.close();
    }

    pub fn token_clock(&self) -> &Arc<TokenClock> {
        &self.0.mesh.token_clock
    }

    /// Synchronises the clocks by which this member and a peer expire login tokens, and returns by how many seconds the
    /// peer's wall clock is ahead of ours. Returns `None` if the peer has no link, runs a release that cannot compare
    /// clocks, or does not reply in time.
    pub async fn compare_clocks(&self, peer: MemberId) -> Option<f64> {
        let slot = self.0.mesh.slots.read().as_ref()?.get(&peer)?.clone();
        let link = slot.link().filter(|_| slot.compares_clocks.load(Relaxed))?;
        token_clock::compare(self.token_clock(), &slot.name, &link.connection).await
    }
}

impl Owner {
    fn close(&self) {
        let slots = self.mesh.slots.write().take();
        slots.iter().flat_map(BTreeMap::values).for_each(|slot| slot.retire(SHUTTING_DOWN));
        self.mesh.endpoint.close(CLOSED, SHUTTING_DOWN.as_bytes());
        self.tasks.iter().for_each(AbortHandle::abort);
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.close();
    }
}
