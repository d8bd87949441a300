//! Links between members: QUIC with mutual TLS, carrying MessagePack frames on three lanes.
//! Delivery is in order within a lane, and whatever is queued or in flight when a link ends is lost.

mod authority;
mod credentials;
mod frame;
mod handshake;
mod link;
mod mesh;
mod network;
mod refusal;
#[cfg(test)]
mod tests;
mod transport;
mod watchdog;

pub use authority::{Authority, IssueError, Issued};
pub use credentials::{Credentials, CredentialsError};
pub use frame::{EncodeError, Frame, MAX_FRAME_BYTES};
pub use link::Lane;
pub use network::{Error, Event, Network, Options, Peer, Traffic};
pub use refusal::REFUSAL_REASONS;
