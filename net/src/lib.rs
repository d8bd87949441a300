//! Links between members: QUIC with mutual TLS, carrying MessagePack frames on three lanes.
//! Delivery is in order within a lane, and whatever is queued or in flight when a link ends is lost.

mod address;
mod authority;
mod certificate;
mod credentials;
mod dial;
mod explain;
mod frame;
mod handshake;
mod link;
mod membership;
mod mesh;
mod name;
mod network;
mod provider;
mod refusal;
#[cfg(test)]
mod tests;
mod timer;
mod transport;
mod twins;
mod verifier;
mod watchdog;

pub use address::{Address, PEER_PORT};
pub use authority::{Authority, IssueError, Issued};
pub use certificate::Certificate;
pub use credentials::{Credentials, CredentialsError, is_former_member, member_uri};
pub use explain::explain_handshake;
pub use frame::{EncodeError, Frame, MAX_FRAME_BYTES, decode_frames};
pub use link::Lane;
pub use membership::{MAX_MEMBERSHIP_BYTES, Membership};
pub use name::member_name;
pub use network::{Error, Event, Network, Options, Peer, Traffic};
pub use refusal::{OTHER_HISTORY, REFUSAL_REASONS, TWIN_FOUND};
