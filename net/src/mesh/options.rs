//! What a member tells the network: its own settings, its peers, and the membership to send in handshakes.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use protocol::{Claims, FolderId, MemberId};

use crate::certificates::credentials::Credentials;

/// The size limit of [`Membership::content`].
pub const MAX_MEMBERSHIP_BYTES: usize = 256 << 10;

/// A member to keep a link to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub id: MemberId,
    pub name: String,
    /// The peer's registered address, as `host:port`. A host name is looked up at each dial.
    pub address: String,
    /// The peer's address in this member's config file, if that differs from `address`. It is dialled too, so that
    /// members that have all moved can still find each other.
    pub configured: Option<String>,
    /// The id of the peer's data folder, as registered in the membership.
    pub folder: Option<FolderId>,
}

/// The settings with which [`Network::start`](crate::Network::start) starts.
#[derive(Clone, Debug)]
pub struct Options {
    /// The cluster id. A peer with another id is refused.
    pub cluster: u64,
    pub name: String,
    pub listen: SocketAddr,
    pub credentials: Credentials,
    /// All members, including this one. This member finds its own id in this list by its name, and can make no link if
    /// it is missing.
    pub peers: Vec<Peer>,
    pub membership: Membership,
    /// A link is closed when the peer has acknowledged nothing for this long, although packets were sent.
    pub link_timeout: Duration,
    /// The minimum time without an acknowledgement after which a link is reported as silent. The actual limit adds two
    /// round trips, and grows when acknowledgements have been late. With `None`, no link is reported as silent.
    pub min_silence: Option<Duration>,
}

/// This member's committed membership, in the form in which handshakes pass it on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Membership {
    /// A higher version is newer. Version 0 is the config file's peer list, from which a cluster is founded. Two
    /// members at version 0 link only if their `content` is equal.
    pub version: u64,
    /// The encoded membership. This crate does not decode it.
    pub content: Bytes,
    /// What this member states about itself in handshakes, such as its cluster incarnation, feature level and folder
    /// id.
    pub claims: Claims,
}

impl Membership {
    /// A checksum of the config file's peer list, or `None` above version 0. Founding members all have version 0, so
    /// they compare this checksum to find out whether their lists differ.
    pub(crate) fn seed_checksum(&self) -> Option<u32> {
        (self.version == 0).then(|| crc32fast::hash(&self.content))
    }
}
