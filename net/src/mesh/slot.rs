//! Holds the one link to each peer, and what is known of where that peer is.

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

/// All that is known of one peer, with or without a link.
pub(crate) struct Slot {
    pub id: MemberId,
    pub name: String,
    /// The address on record, and the one in the config file if that is another.
    pub addresses: watch::Sender<(Arc<Lookup>, Option<Arc<Lookup>>)>,
    /// Whether the process that was last linked answers an exchange of clocks.
    pub compares_clocks: AtomicBool,
    folder: Mutex<Option<FolderId>>,
    /// The run of its process that was last linked.
    pub last_run_id: Mutex<Option<u64>>,
    pub state: watch::Sender<State>,
}

#[derive(Default)]
pub(crate) struct State {
    pub link: Option<Arc<Link>>,
    pub ended_link: Option<u64>,
    pub retired: bool,
    /// The linked process is not known to be the one at the address on record, so that is to be dialled.
    pub must_check_address: bool,
}

impl State {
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

    /// A link that is up stays up.
    pub fn update(&self, peer: Peer) {
        *self.folder.lock() = peer.folder;
        let has_changed = self.addresses.send_if_modified(|(registered, configured)| {
            let before = [Some(registered.clone()), configured.clone()];
            if before.each_ref().map(|lookup| Some(&lookup.as_ref()?.address))
                == [Some(&peer.address), peer.configured.as_ref()]
            {
                return false;
            }
            // A name that stays keeps its last known address.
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

    pub fn has_other_configured_address(&self) -> bool {
        self.addresses.borrow().1.is_some()
    }

    /// Where a dialler is that sends from this address.
    pub fn address_kind_of(&self, sender: SocketAddr) -> AddressKind {
        let same = |known: &SocketAddr| is_same_address(*known, sender);
        match &*self.addresses.borrow() {
            (registered, _) if registered.is_known_at(same) => AddressKind::Registered,
            (_, Some(configured)) if configured.is_known_at(same) => AddressKind::Configured,
            _ => AddressKind::Unknown,
        }
    }

    /// Has the address on record dialled once, though there is a link.
    pub fn request_address_check(&self) {
        self.state.send_modify(|state| state.must_check_address = true);
    }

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

    pub async fn until(&self, condition: impl FnMut(&State) -> bool) {
        // The sender is a field of `self`, so the channel cannot close meanwhile.
        let _ = self.state.subscribe().wait_for(condition).await;
    }
}

/// Compares two addresses, and treats an IPv4 address as equal to its IPv4-mapped IPv6 form.
pub(crate) fn is_same_address(one: SocketAddr, other: SocketAddr) -> bool {
    (one.ip().to_canonical(), one.port()) == (other.ip().to_canonical(), other.port())
}
