//! Reads an etcd snapshot or `db` file into a store.

use std::collections::BTreeMap;
use std::io::{Read, Seek, SeekFrom};

use aws_lc_rs::digest::{Context, SHA256, SHA256_OUTPUT_LEN};
use kv::{Grant, KeyRange, Revision, Secret, Spill, Store, StoreBuilder};
use prost::Message;

use crate::bolt::{Bucket, Reader};
use crate::schema::{self, RevisionKey};
use crate::{Error, damaged};

/// Every bbolt page size is a multiple of this. So if a file's size is 32 bytes more than such a multiple, its last 32
/// bytes are the SHA-256 that etcd appends to a snapshot.
const ALIGNMENT: u64 = 512;
const KNOWN_VERSIONS: [&str; 3] = ["3.5.", "3.6.", "3.7."];

/// Reads an etcd snapshot, or a copy of an etcd member's `db` file. It fails as soon as the store's size exceeds
/// `quota`. The returned store has no key for signing login tokens yet. The values go to `spill`.
pub fn import(input: impl Read + Seek, quota: u64, spill: &mut dyn Spill) -> Result<Store, Error> {
    let mut database = Database::open(input)?;
    let (compacted, _) = database.read_meta()?;
    let mut builder = StoreBuilder::new(compacted).map_err(damaged)?;
    database.read_records(&mut builder, compacted, quota, spill)?;
    database.each(schema::LEASES, |_, value| {
        let lease: schema::Lease = decode("lease", value)?;
        builder.add_lease(lease.id, lease.seconds).map_err(damaged)
    })?;
    let is_enabled = database.read_auth(&mut builder)?;
    let store = builder.finish(is_enabled).map_err(damaged)?;
    if store.size() > quota { Err(Error::Quota(quota)) } else { Ok(store) }
}

/// How far an etcd member had applied its log. Among the members of one cluster, the one with the greatest value has
/// every acknowledged write, unless the comparison [is ambiguous](Self::is_ambiguous_with).
///
/// The log index alone is not enough, because etcd 3.4 does not update it for a compaction or a change to leases.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Applied {
    index: u64,
    compacted: Revision,
    leases: Vec<Vec<u8>>,
}

impl Applied {
    /// Whether the two members have the same log index but different leases, so that nothing shows which is further
    /// ahead.
    pub fn is_ambiguous_with(&self, other: &Self) -> bool {
        self.index == other.index && self.leases != other.leases
    }
}

/// Reads how far the etcd member that wrote the file had applied its log. It returns `None` if the file has no log
/// index, which means that no etcd member wrote it.
pub fn applied(input: impl Read + Seek) -> Result<Option<Applied>, Error> {
    let (mut database, mut leases) = (Database::open(input)?, Vec::new());
    let (compacted, index) = database.read_meta()?;
    database.each(schema::LEASES, |id, _| {
        leases.push(id.to_vec());
        Ok(())
    })?;
    Ok(index.map(|index| Applied { index, compacted, leases }))
}

fn check_digest(input: &mut (impl Read + Seek), size: u64) -> Result<(), Error> {
    let (mut digest, mut buffer, mut left) = (Context::new(&SHA256), vec![0; 1 << 20], size);
    input.rewind()?;
    while left > 0 {
        let part = &mut buffer[..left.min(1 << 20) as usize];
        input.read_exact(part)?;
        digest.update(part);
        left -= part.len() as u64;
    }
    let mut claimed = [0; SHA256_OUTPUT_LEN];
    input.read_exact(&mut claimed)?;
    if digest.finish().as_ref() == claimed { Ok(()) } else { Err(Error::Digest) }
}

fn decode<M: Message + Default>(what: &str, value: &[u8]) -> Result<M, Error> {
    M::decode(value).map_err(|cause| damaged(format_args!("a {what} cannot be read: {cause}")))
}

fn parse_revision_key(bytes: &[u8]) -> Result<RevisionKey, Error> {
    RevisionKey::parse(bytes).ok_or_else(|| damaged("a revision cannot be read"))
}

/// An open etcd database, with the buckets that have not been read yet.
struct Database<R> {
    reader: Reader<R>,
    buckets: BTreeMap<Vec<u8>, Bucket>,
}

impl<R: Read + Seek> Database<R> {
    fn open(mut input: R) -> Result<Self, Error> {
        let mut size = input.seek(SeekFrom::End(0))?;
        if size % ALIGNMENT == SHA256_OUTPUT_LEN as u64 {
            size -= SHA256_OUTPUT_LEN as u64;
            // Check the size first, so that a truncated file is reported as truncated, and without hashing all of it.
            Reader::new(&mut input, size)?;
            check_digest(&mut input, size)?;
        }
        let mut reader = Reader::new(input, size)?;
        let buckets = reader.buckets()?;
        if !buckets.contains_key(schema::KEYS.as_bytes()) {
            return Err(Error::Foreign);
        }
        let mut database = Self { reader, buckets };
        database.each(schema::ALARMS, |key, _| match decode("stored alarm", key)? {
            schema::Alarm { kind: schema::CORRUPT } => Err(Error::Corrupt),
            _ => Ok(()),
        })?;
        Ok(database)
    }

    /// Calls `visitor` with each key and value of the named bucket. etcd creates all its buckets at its first start, so
    /// a missing bucket means that the file is damaged.
    fn each(&mut self, name: &str, visitor: impl FnMut(&[u8], &[u8]) -> Result<(), Error>) -> Result<(), Error> {
        let bucket =
            self.buckets.remove(name.as_bytes()).ok_or_else(|| damaged(format_args!("it has no bucket `{name}`")))?;
        self.reader.each(bucket, visitor)
    }

    /// Returns the compaction revision, and the index of the last applied log entry if the file has one.
    fn read_meta(&mut self) -> Result<(Revision, Option<u64>), Error> {
        let (mut compaction, mut index) = (-1, None);
        self.each(schema::META, |key, value| {
            let version = String::from_utf8_lossy(value);
            if schema::COMPACTION_KEYS.contains(&key) {
                compaction = compaction.max(parse_revision_key(value)?.revision);
            } else if key == schema::CONSISTENT_INDEX {
                index =
                    Some(u64::from_be_bytes(value.try_into().map_err(|_| damaged("its log index cannot be read"))?));
            } else if key == schema::STORAGE_VERSION
                && !version.is_empty()
                && !KNOWN_VERSIONS.iter().any(|known| version.starts_with(known))
            {
                return Err(Error::Newer(version.chars().take(20).flat_map(char::escape_default).collect()));
            }
            Ok(())
        })?;
        Ok((compaction, index))
    }

    /// Adds all versions of all keys to the builder. A `db` file has no checksums, so this detects damage by looking
    /// for gaps in the revisions. etcd keeps every change after the compaction revision, so a missing change means
    /// damage.
    fn read_records(
        &mut self,
        builder: &mut StoreBuilder,
        compacted: Revision,
        quota: u64,
        spill: &mut dyn Spill,
    ) -> Result<(), Error> {
        let mut last = (compacted.max(1), i64::MAX);
        self.each(schema::KEYS, |key, value| {
            let RevisionKey { revision, sub_revision, is_deletion } = parse_revision_key(key)?;
            if revision > compacted {
                let starts_next = revision == last.0 + 1 && sub_revision == 0;
                let continues_last = revision == last.0 && Some(sub_revision) == last.1.checked_add(1);
                if !starts_next && !continues_last {
                    return Err(damaged(format!("changes are missing between revisions {} and {revision}", last.0)));
                }
                last = (revision, sub_revision);
            } else if value.is_empty() {
                // etcd's `--bump-revision` leaves a record with an empty value at the compaction revision.
                return Ok(());
            }
            let schema::KeyValue { key, create_revision, mod_revision, version, value, lease } =
                decode("record", value)?;
            if is_deletion != (version == 0) || (!is_deletion && mod_revision != revision) {
                return Err(damaged(format_args!(
                    "a record of revision {revision} contradicts the key that it is stored under"
                )));
            }
            let (key, value) = (key.into(), value.into());
            builder
                .add(kv::KeyValue { key, value, create_revision, mod_revision: revision, version, lease }, spill)?
                .map_err(damaged)?;
            if builder.size() > quota { Err(Error::Quota(quota)) } else { Ok(()) }
        })
    }

    /// Adds the roles and users to the builder, and returns whether auth is enabled.
    fn read_auth(&mut self, builder: &mut StoreBuilder) -> Result<bool, Error> {
        let mut is_enabled = false;
        self.each(schema::AUTH, |key, value| match (key, value) {
            (schema::AUTH_ENABLED, &[flag @ (0 | 1)]) => {
                is_enabled = flag == 1;
                Ok(())
            }
            (schema::AUTH_REVISION, _) => Ok(()),
            _ => Err(damaged("its `auth` bucket has an unknown key or value")),
        })?;
        self.each(schema::ROLES, |_, value| {
            let role: schema::Role = decode("role", value)?;
            let grant = |schema::Permission { access, key, range_end }| {
                let access = usize::try_from(access).ok().and_then(|access| schema::ACCESSES.get(access));
                let access = *access.ok_or_else(|| damaged("a grant is of an unknown kind"))?;
                Ok(Grant { keys: KeyRange { start: key.into(), end: range_end.into() }, access })
            };
            let mut grants = role.permissions.into_iter().map(grant).collect::<Result<Vec<_>, Error>>()?;
            // Drop grants with an empty start key or an empty range. etcd 3.4 stores such grants, but they allow
            // nothing there, because etcd sorts an empty key after all other keys.
            grants.retain(|grant| !grant.keys.start.is_empty() && !grant.keys.is_empty());
            builder.add_role(&role.name, grants);
            Ok(())
        })?;
        self.each(schema::USERS, |_, value| {
            let schema::User { name, hash, roles, options } = decode("user", value)?;
            let has_password = !hash.is_empty() && !options.is_some_and(|options| options.no_password);
            builder.add_user(&name, has_password.then(|| Secret(hash.into())), roles.into_iter().map(Into::into));
            Ok(())
        })?;
        Ok(is_enabled)
    }
}
