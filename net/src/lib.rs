//! Links between members: QUIC with mutual TLS, carrying MessagePack frames on three lanes or as datagrams.
//! Delivery is in order within a lane, and whatever is queued or in flight when a link ends is lost.

mod address;
mod authority;
mod certificate;
mod certificate_fields;
mod chain;
mod clocks;
mod credentials;
mod dial;
mod explain;
mod frame;
mod handshake;
mod identity;
mod link;
mod lookup;
mod member_names;
mod membership;
mod mesh;
mod name;
mod network;
mod pem_file;
mod port;
mod provider;
mod refusal;
mod revocation;
mod signed;
mod socket;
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
pub use chain::IssuerFault;
pub use clocks::{ClockReading, ClockSetting, TokenClock, milliseconds_since_boot};
pub use credentials::{Credentials, CredentialsError};
pub use explain::explain_handshake;
pub use frame::{EncodeError, Frame, MAX_FRAME_BYTES, decode_frames};
pub use identity::Identity;
pub use link::Lane;
pub use member_names::{MemberNames, member_uri};
pub use membership::{MAX_MEMBERSHIP_BYTES, Membership};
pub use name::{MAX_NAME_BYTES, member_name};
pub use network::{Error, Event, Network, Options, Peer, Traffic};
pub use pem_file::PemError;
pub use port::{Admission, ClientCertificates, Port};
pub use refusal::{DUPLICATE_FOUND, OTHER_INCARNATION, REFUSAL_REASONS};
pub use revocation::{RevocationError, RevocationList, Revoked};
pub use verifier::Verifier;
