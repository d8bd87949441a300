//! What etcd keeps in its buckets. It is the same from 3.4 to 3.7. Numbers in keys are big-endian, and the values of
//! records, leases, users and roles are protobuf messages.

use kv::{Access, Revision};
use prost::Message;

pub const KEYS: &str = "key";
pub const META: &str = "meta";
pub const LEASES: &str = "lease";
pub const AUTH: &str = "auth";
pub const USERS: &str = "authUsers";
pub const ROLES: &str = "authRoles";
/// Each key is an [`Alarm`].
pub const ALARMS: &str = "alarm";
/// They describe the cluster, which a restore founds anew.
pub const OTHER_BUCKETS: [&str; 4] = [ALARMS, "cluster", "members", "members_removed"];

/// In `META`, in the order of their names. A compaction takes effect once it is scheduled.
pub const COMPACTION_KEYS: [&[u8]; 2] = [b"finishedCompactRev", b"scheduledCompactRev"];
/// The last entry of the log that the database holds the effect of.
pub const CONSISTENT_INDEX: &[u8] = b"consistent_index";
/// From 3.6 on.
pub const STORAGE_VERSION: &[u8] = b"storageVersion";
pub const AUTH_ENABLED: &[u8] = b"authEnabled";
pub const AUTH_REVISION: &[u8] = b"authRevision";

/// By their numbers in a [`Permission`].
pub const ACCESSES: [Access; 3] = [Access::Read, Access::Write, Access::ReadWrite];

/// The key of a record: its revision, its place among that revision's changes, and whether it is a deletion.
#[derive(Clone, Copy)]
pub struct RevisionKey {
    pub revision: Revision,
    pub sub_revision: i64,
    pub is_deletion: bool,
}

impl RevisionKey {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (revision, rest) = bytes.split_first_chunk()?;
        let (sub_revision, rest) = rest.strip_prefix(b"_")?.split_first_chunk()?;
        let (revision, sub_revision) = (i64::from_be_bytes(*revision), i64::from_be_bytes(*sub_revision));
        matches!(rest, b"" | b"t").then_some(Self { revision, sub_revision, is_deletion: !rest.is_empty() })
    }

    pub fn bytes(self) -> Vec<u8> {
        let end: &[u8] = if self.is_deletion { b"t" } else { b"" };
        [&self.revision.to_be_bytes(), &b"_"[..], &self.sub_revision.to_be_bytes(), end].concat()
    }
}

/// A deletion has only its key.
#[derive(Message)]
pub struct KeyValue {
    #[prost(bytes = "vec", tag = 1)]
    pub key: Vec<u8>,
    #[prost(int64, tag = 2)]
    pub create_revision: i64,
    #[prost(int64, tag = 3)]
    pub mod_revision: i64,
    #[prost(int64, tag = 4)]
    pub version: i64,
    #[prost(bytes = "vec", tag = 5)]
    pub value: Vec<u8>,
    #[prost(int64, tag = 6)]
    pub lease: i64,
}

#[derive(Message)]
pub struct Lease {
    #[prost(int64, tag = 1)]
    pub id: i64,
    #[prost(int64, tag = 2)]
    pub seconds: i64,
}

#[derive(Message)]
pub struct Alarm {
    #[prost(int32, tag = 2)]
    pub kind: i32,
}

/// The kind of alarm that etcd raises when its members' data differ.
pub const CORRUPT: i32 = 2;

#[derive(Message)]
pub struct User {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub hash: String,
    #[prost(string, repeated, tag = 3)]
    pub roles: Vec<String>,
    #[prost(message, optional, tag = 4)]
    pub options: Option<UserOptions>,
}

#[derive(Message)]
pub struct UserOptions {
    #[prost(bool, tag = 1)]
    pub no_password: bool,
}

#[derive(Message)]
pub struct Role {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(message, repeated, tag = 2)]
    pub permissions: Vec<Permission>,
}

#[derive(Message)]
pub struct Permission {
    #[prost(int32, tag = 1)]
    pub access: i32,
    #[prost(bytes = "vec", tag = 2)]
    pub key: Vec<u8>,
    #[prost(bytes = "vec", tag = 3)]
    pub range_end: Vec<u8>,
}
