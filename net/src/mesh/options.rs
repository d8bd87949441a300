//! What a member knows of the membership, as handshakes pass it on. This crate does not look into its content.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use protocol::{Claims, FolderId, MemberId};

use crate::certificates::credentials::Credentials;

pub const MAX_MEMBERSHIP_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub id: MemberId,
    pub name: String,
    /// `host:port`. A host name is looked up at each dial.
    pub address: String,
    /// Its address in this member's config file, if that is another. It is dialled too, so that members that have
    /// all moved can find each other.
    pub configured: Option<String>,
    /// The data folder that is on record for it.
    pub folder: Option<FolderId>,
}

#[derive(Clone, Debug)]
pub struct Options {
    pub cluster: u64,
    pub name: String,
    pub listen: SocketAddr,
    pub credentials: Credentials,
    /// All members. This one's own row gives its id, without which it gets no link.
    pub peers: Vec<Peer>,
    pub membership: Membership,
    /// A link is down when what was sent on it draws no acknowledgement for this long.
    pub link_timeout: Duration,
    /// The least time without an acknowledgement, beyond two round trips, for `Event::Silent`; `None` for never.
    pub least_silence: Option<Duration>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Membership {
    /// The higher is the newer. Version 0 is the peer list that seeds a cluster, and must be the same on both sides.
    pub version: u64,
    pub content: Bytes,
    /// What this member says of itself, under this membership.
    pub claims: Claims,
}

impl Membership {
    /// Tells one seed from another. Later memberships are told apart by their versions.
    pub(crate) fn seed_checksum(&self) -> Option<u32> {
        (self.version == 0).then(|| crc32fast::hash(&self.content))
    }
}
