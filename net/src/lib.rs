//! The links between members, and the certificates that all of a member's ports use.
//!
//! A link is a QUIC connection with mutual TLS. It carries MessagePack frames on three streams, called lanes, or as
//! datagrams. Frames arrive in order within a lane. Frames that are queued or in flight when a link ends are lost.
//!
//! Each module imports only from those before it:
//! - `certificates` issues, reads and checks certificates.
//! - `quic` sets up the socket and quinn.
//! - `link` carries frames on one connection, and notices when the peer falls silent.
//! - `token_clock` keeps the clock by which login tokens expire.
//! - `mesh` dials, accepts and shakes hands, to keep one link to each peer. [`Network`] is its handle.

mod address;
mod certificates;
mod link;
mod mesh;
mod name;
mod quic;
mod refusal;
#[cfg(test)]
mod tests;
mod token_clock;

pub use address::{Address, PEER_PORT};
pub use certificates::authority::{Authority, IssueError, Issued};
pub use certificates::certificate::Certificate;
pub use certificates::credentials::Credentials;
pub use certificates::error::{CredentialsError, IssuerFault, PemError, RevocationError};
pub use certificates::explain::explain_handshake;
pub use certificates::identity::Identity;
pub use certificates::member_names::{MemberNames, member_uri};
pub use certificates::port::{Admission, ClientCertificates, Port};
pub use certificates::revocation::{RevocationList, Revoked};
pub use certificates::verifier::Verifier;
pub use link::Lane;
pub use link::events::Event;
pub use link::frame::{EncodeError, Frame, MAX_FRAME_BYTES, decode_frames};
pub use mesh::network::{Error, Network};
pub use mesh::options::{MAX_MEMBERSHIP_BYTES, Membership, Options, Peer};
pub use name::{MAX_NAME_BYTES, member_name};
pub use refusal::{DUPLICATE_FOUND, OTHER_INCARNATION, REFUSAL_REASONS};
pub use token_clock::{ClockReading, ClockSetting, TokenClock, milliseconds_since_boot};
