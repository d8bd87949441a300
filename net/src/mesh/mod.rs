//! Keeps one link to each peer.
//!
//! [`network::Network`] is the handle that the member holds. It starts a task for each peer that dials it ([`dial`]),
//! and one task that accepts the peers' dials ([`accept`]). Both run the [`handshake`], after which [`lifecycle`] puts
//! the new link into the peer's [`slot`].

mod accept;
mod closed_ports;
mod connecting;
pub(crate) mod dial;
mod duplicates;
pub(crate) mod handshake;
mod lifecycle;
mod lookup;
pub(crate) mod network;
pub(crate) mod options;
mod slot;
mod state;
