//! What a member knows of the membership, as handshakes pass it on. This crate does not look into its content.

use bytes::Bytes;
use protocol::Claims;

pub const MAX_MEMBERSHIP_BYTES: usize = 256 << 10;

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
