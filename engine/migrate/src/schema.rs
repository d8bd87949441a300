//! The names and encodings that etcd uses in its bbolt buckets. They are the same from etcd 3.4 to 3.7. Numbers in keys
//! are big-endian. The values of records, leases, users and roles are protobuf messages.

use kv::{Access, Revision};
use prost::Message;

pub const KEYS: &str = "key";
pub const META: &str = "meta";
pub const LEASES: &str = "lease";
pub const AUTH: &str = "auth";
pub const USERS: &str = "authUsers";
pub const ROLES: &str = "authRoles";
/// The bucket of active alarms. Each of its keys is an encoded [`Alarm`].
pub const ALARMS: &str = "alarm";
/// The buckets that describe the cluster and not its data. An export leaves them empty, because a restore creates a new
/// cluster.
pub const OTHER_BUCKETS: [&str; 4] = [ALARMS, "cluster", "members", "members_removed"];

/// The two keys in the `META` bucket that hold a compaction revision, in key order. In etcd a compaction takes effect
/// as soon as it is scheduled, so the greater of the two values is the store's compaction revision.
pub const COMPACTION_KEYS: [&[u8]; 2] = [b"finishedCompactRev", b"scheduledCompactRev"];
/// The key in the `META` bucket that holds the index of the last log entry applied to the database.
pub const CONSISTENT_INDEX: &[u8] = b"consistent_index";
/// The key in the `META` bucket that holds the storage version. etcd writes it from 3.6 on.
pub const STORAGE_VERSION: &[u8] = b"storageVersion";
pub const AUTH_ENABLED: &[u8] = b"authEnabled";
pub const AUTH_REVISION: &[u8] = b"authRevision";

/// The kinds of access, indexed by the number that a [`Permission`] stores.
pub const ACCESSES: [Access; 3] = [Access::Read, Access::Write, Access::ReadWrite];

/// The key of a record in the `KEYS` bucket: its revision, its position among the changes of that revision, and whether
/// it is a deletion.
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

/// etcd's `mvccpb.KeyValue`, the value of a record. For a deletion only `key` is set.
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
