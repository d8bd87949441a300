//! A slot holds what this member knows about one peer: its addresses, its data folder, and the current link to it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use protocol::handshake::AddressKind;
use protocol::{FolderId, MemberId};
use tokio::sync::watch;

use super::lookup::Lookup;
use super::options::Peer;
use crate::link::Link;

/// The text with which the link to a removed peer is closed.
pub(crate) const NO_LONGER_A_PEER: &str = "no longer a peer";

/// The state of one peer. A slot exists for as long as the peer is in the membership, with or without a link.
pub(crate) struct Slot {
    pub id: MemberId,
    pub name: String,
    /// The peer's address in the membership (its registered address), and its address in this member's config file if
    /// that differs.
    pub addresses: watch::Sender<(Arc<Lookup>, Option<Arc<Lookup>>)>,
    /// Whether the peer supports the exchange of clock readings in [`crate::token_clock`], according to its latest
    /// handshake. Older releases do not.
    pub compares_clocks: AtomicBool,
    /// The id of the peer's data folder, as registered in the membership.
    folder: Mutex<Option<FolderId>>,
    /// The run id from the peer's latest handshake. A process draws a random run id when it starts, so a different id
    /// shows that the peer has restarted.
    pub last_run_id: Mutex<Option<u64>>,
    pub state: watch::Sender<State>,
}

/// The part of a slot whose changes the dialling task waits for.
#[derive(Default)]
pub(crate) struct State {
    pub link: Option<Arc<Link>>,
    /// The number of the last link to this peer that ended. The next handshake sends it, so that the peer can drop that
    /// link if it still believes the link to be up.
    pub ended_link: Option<u64>,
    /// Whether the peer has been removed from the list of peers, or the network has been closed. A retired slot is not
    /// dialled and accepts no link.
    pub retired: bool,
    /// Whether the peer's registered address must be dialled even though there is a link. That dial shows whether the
    /// linked process is the one at the registered address, or a duplicate.
    pub must_check_address: bool,
}

impl State {
    /// Whether the peer's address of this kind should be dialled now.
    pub fn needs_dial(&self, address_kind: AddressKind) -> bool {
        self.link.is_none() || (self.must_check_address && address_kind == AddressKind::Registered)
    }
}

impl Slot {
    pub fn new(peer: Peer) -> Arc<Self> {
        let Peer { id, name, address, configured, folder } = peer;
        let addresses = watch::Sender::new((Lookup::new(address), configured.map(Lookup::new)));
        let (compares_clocks, last_run_id, state) = Default::default();
        Arc::new(Self { id, name, addresses, compares_clocks, folder: folder.into(), last_run_id, state })
    }

    /// Updates the peer's folder id and addresses. If an address has changed, an existing link stays up, but is marked
    /// as [`AddressKind::Unknown`], because it was made under the old addresses.
    pub fn update(&self, peer: Peer) {
        *self.folder.lock() = peer.folder;
        let has_changed = self.addresses.send_if_modified(|(registered, configured)| {
            let before = [Some(registered.clone()), configured.clone()];
            if before.each_ref().map(|lookup| Some(&lookup.as_ref()?.address))
                == [Some(&peer.address), peer.configured.as_ref()]
            {
                return false;
            }
            // Reuse the lookup of an unchanged host name, so that its last known IP addresses are kept.
            let lookup = |address: String| {
                let kept = before.iter().flatten().find(|lookup| lookup.address == address);
                kept.cloned().unwrap_or_else(|| Lookup::new(address))
            };
            (*registered, *configured) = (lookup(peer.address), peer.configured.map(lookup));
            true
        });
        if has_changed {
            self.link().inspect(|link| link.set_address_kind(AddressKind::Unknown));
        }
    }

    pub fn folder(&self) -> Option<FolderId> {
        *self.folder.lock()
    }

    /// Whether this member's config file gives the peer another address than the membership does.
    pub fn has_other_configured_address(&self) -> bool {
        self.addresses.borrow().1.is_some()
    }

    /// Which of the peer's known addresses `sender` is, if any.
    pub fn address_kind_of(&self, sender: SocketAddr) -> AddressKind {
        let same = |known: &SocketAddr| is_same_address(*known, sender);
        match &*self.addresses.borrow() {
            (registered, _) if registered.is_known_at(same) => AddressKind::Registered,
            (_, Some(configured)) if configured.is_known_at(same) => AddressKind::Configured,
            _ => AddressKind::Unknown,
        }
    }

    /// Asks the dialling task to dial the peer's registered address once, even though there is a link. See
    /// [`State::must_check_address`].
    pub fn request_address_check(&self) {
        self.state.send_modify(|state| state.must_check_address = true);
    }

    /// Stops dialling the peer, and closes any link to it with the text `reason`.
    pub fn retire(&self, reason: &str) {
        self.state.send_modify(|state| state.retired = true);
        if let Some(link) = self.link() {
            link.close(reason);
        }
    }

    pub fn link(&self) -> Option<Arc<Link>> {
        self.state.borrow().link.clone()
    }

    pub fn ended_link(&self) -> Option<u64> {
        self.state.borrow().ended_link
    }

    /// Waits until the slot's state meets `condition`.
    pub async fn until(&self, condition: impl FnMut(&State) -> bool) {
        // The sender is a field of `self`, so the channel cannot close meanwhile.
        let _ = self.state.subscribe().wait_for(condition).await;
    }
}

/// Compares two addresses, and treats an IPv4 address as equal to its IPv4-mapped IPv6 form.
pub(crate) fn is_same_address(one: SocketAddr, other: SocketAddr) -> bool {
    (one.ip().to_canonical(), one.port()) == (other.ip().to_canonical(), other.port())
}
