//! Holds the one link to each peer, and what is known of where that peer is.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use protocol::handshake::Place;
use protocol::{FolderId, MemberId};
use quinn::{Connection, ConnectionError};
use tokio::sync::watch;

use crate::link::Link;
use crate::link::watchdog::round_trip;
use crate::mesh::duplicates::heed;
use crate::mesh::lookup::Lookup;
use crate::mesh::network::{Peer, SHUTTING_DOWN, Shared, Traffic};
use crate::token_clock;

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
    run: Mutex<Option<u64>>,
    pub state: watch::Sender<State>,
}

#[derive(Default)]
pub(crate) struct State {
    pub link: Option<Arc<Link>>,
    ended_link: Option<u64>,
    retired: bool,
    /// The linked process is not known to be the one at the address on record, so that is to be dialled.
    pub contested: bool,
}

impl State {
    pub fn needs_dial(&self, place: Place) -> bool {
        self.link.is_none() || (self.contested && place == Place::Recorded)
    }
}

impl Slot {
    /// Starts dialling, and goes on until `retire`.
    pub fn start(shared: &Arc<Shared>, peer: Peer) -> Arc<Self> {
        let Peer { id, name, address, listed, folder } = peer;
        let addresses = watch::Sender::new((Lookup::new(address), listed.map(Lookup::new)));
        let (compares_clocks, run, state) = Default::default();
        let slot = Arc::new(Self { id, name, addresses, compares_clocks, folder: folder.into(), run, state });
        let (shared, dialled) = (shared.clone(), slot.clone());
        shared.runtime.clone().spawn(async move {
            tokio::select! {
                () = dialled.until(|state| state.retired) => {}
                () = dialled.follow_addresses(&shared) => {}
            }
        });
        slot
    }

    /// A link that is up stays up.
    pub fn update(&self, peer: Peer) {
        *self.folder.lock() = peer.folder;
        let has_changed = self.addresses.send_if_modified(|(recorded, listed)| {
            let before = [Some(recorded.clone()), listed.clone()];
            if before.each_ref().map(|lookup| Some(&lookup.as_ref()?.address))
                == [Some(&peer.address), peer.listed.as_ref()]
            {
                return false;
            }
            // A name that stays keeps its last known address.
            let lookup = |address: String| {
                let kept = before.iter().flatten().find(|lookup| lookup.address == address);
                kept.cloned().unwrap_or_else(|| Lookup::new(address))
            };
            (*recorded, *listed) = (lookup(peer.address), peer.listed.map(lookup));
            true
        });
        if has_changed {
            self.link().inspect(|link| link.set_place(Place::Elsewhere));
        }
    }

    pub fn folder(&self) -> Option<FolderId> {
        *self.folder.lock()
    }

    pub fn is_listed_elsewhere(&self) -> bool {
        self.addresses.borrow().1.is_some()
    }

    /// Where a dialler is that sends from this address.
    pub fn place_of(&self, sender: SocketAddr) -> Place {
        let same = |known: &SocketAddr| {
            (known.ip().to_canonical(), known.port()) == (sender.ip().to_canonical(), sender.port())
        };
        match &*self.addresses.borrow() {
            (recorded, _) if recorded.is_known_at(same) => Place::Recorded,
            (_, Some(listed)) if listed.is_known_at(same) => Place::Listed,
            _ => Place::Elsewhere,
        }
    }

    /// Has the address on record dialled once, though there is a link.
    pub fn contest(&self) {
        self.state.send_modify(|state| state.contested = true);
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

    /// Makes `link` the current one. One that it replaces ends without a report.
    pub fn install(self: &Arc<Self>, shared: &Arc<Shared>, link: Arc<Link>) {
        let mut replaced = None;
        let installed = self.state.send_if_modified(|state| {
            if !state.retired {
                replaced = state.link.replace(link.clone());
            }
            !state.retired
        });
        if !installed {
            return link.close("no longer a peer");
        }
        if let Some(replaced) = replaced {
            replaced.close("replaced by a newer link");
        }
        tracing::debug!(peer = self.name, "link up");
        if link.place() == Place::Listed {
            let (name, found) = (&self.name, link.connection.remote_address());
            tracing::warn!(
                "{name} is not at its address on record; run `epiraft member update {name} --address {found}`"
            );
        }
        shared.traffic.lock().live.push(link.connection.clone());
        shared.sink.met(self.id, &link.greeting);
        shared.sink.up(self.id, round_trip(&link.connection));
        if self.run.lock().replace(link.greeting.run).is_some_and(|earlier| earlier != link.greeting.run) {
            shared.sink.gone(self.id);
        }
        tokio::spawn(self.clone().carry(shared.clone(), link));
    }

    async fn carry(self: Arc<Self>, shared: Arc<Shared>, link: Arc<Link>) {
        let cause = tokio::select! {
            biased;
            cause = link.run(&shared) => cause,
            never = token_clock::answer(&shared.token_clock, &self.name, &link.connection) => never,
        };
        shared.traffic.lock().retire(&link.connection);
        heed(&shared, &cause);
        let was_current = self.state.send_if_modified(|state| {
            let current = state.link.take_if(|current| Arc::ptr_eq(current, &link)).is_some();
            if current {
                state.ended_link = link.number.get().copied();
            }
            current
        });
        if was_current {
            if matches!(&cause, ConnectionError::ApplicationClosed(close) if close.reason == SHUTTING_DOWN) {
                shared.sink.gone(self.id);
            }
            match cause {
                _ if self.state.borrow().retired => {}
                ConnectionError::LocallyClosed => tracing::info!(peer = self.name, "link down: silent or refused"),
                cause => tracing::info!(peer = self.name, "link down: {cause}"),
            }
            shared.sink.down(self.id);
        }
    }

    pub async fn until(&self, condition: impl FnMut(&State) -> bool) {
        // The sender is a field of `self`, so the channel cannot close meanwhile.
        let _ = self.state.subscribe().wait_for(condition).await;
    }
}

/// Sums UDP traffic over links past and present.
#[derive(Default)]
pub(crate) struct Meter {
    live: Vec<Connection>,
    past: Traffic,
}

impl Meter {
    pub fn total(&self) -> Traffic {
        self.live.iter().fold(self.past, add_traffic)
    }

    fn retire(&mut self, connection: &Connection) {
        self.live.retain(|live| live.stable_id() != connection.stable_id());
        self.past = add_traffic(self.past, connection);
    }
}

fn add_traffic(total: Traffic, connection: &Connection) -> Traffic {
    let statistics = connection.stats();
    Traffic {
        bytes_sent: total.bytes_sent + statistics.udp_tx.bytes,
        bytes_received: total.bytes_received + statistics.udp_rx.bytes,
        datagrams_sent: total.datagrams_sent + statistics.udp_tx.datagrams,
        datagrams_received: total.datagrams_received + statistics.udp_rx.datagrams,
    }
}
