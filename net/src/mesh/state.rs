//! The state that the tasks of the mesh share: who this member is, its endpoint, and a slot for each peer.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use protocol::MemberId;
use quinn::Endpoint;
use tokio::sync::{Semaphore, watch};

use super::options::Membership;
use super::slot::Slot;
use crate::link::events::EventSender;
use crate::link::watchdog::Watchdog;
use crate::quic::endpoint::Tls;
use crate::token_clock::TokenClock;

/// The state that is shared by the tasks which dial peers, accept their connections and run the links.
pub(crate) struct Mesh {
    pub cluster: u64,
    pub name: String,
    /// This member's id, or `None` while its name is not among the peers.
    pub id: Mutex<Option<MemberId>>,
    pub membership: Mutex<Membership>,
    /// A random number that identifies this run of the process.
    pub run_id: u64,
    /// The local address of the peer port.
    pub address: SocketAddr,
    pub link_timeout: Duration,
    pub endpoint: Endpoint,
    /// The latest TLS credentials. A handshake that is under way is abandoned if a reload replaces them.
    pub tls: watch::Sender<Arc<Tls>>,
    pub events: Arc<EventSender>,
    pub watchdog: Watchdog,
    pub token_clock: Arc<TokenClock>,
    /// Limits how many dials start at the same time, to [`super::dial::DIALS_AT_ONCE`].
    pub dial_permits: Semaphore,
    /// A slot for each peer, or `None` once the network is closed.
    pub slots: RwLock<Option<BTreeMap<MemberId, Arc<Slot>>>>,
}

impl Mesh {
    pub fn find_slot(&self, is_wanted: impl Fn(&Slot) -> bool) -> Option<Arc<Slot>> {
        self.slots.read().as_ref()?.values().find(|slot| is_wanted(slot)).cloned()
    }

    /// A copy of the list of slots, so that the caller holds no lock while it works through them.
    pub fn all_slots(&self) -> Vec<Arc<Slot>> {
        self.slots.read().iter().flat_map(BTreeMap::values).cloned().collect()
    }
}
