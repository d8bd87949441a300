//! Writes a store as an etcd snapshot.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256, SHA256_OUTPUT_LEN};
use kv::{Grant, Name, Record, Store, Wait};
use prost::Message;

use crate::bolt::{Layout, Writer};
use crate::schema::{self, RevisionKey};

/// An etcd snapshot of a store. Its size is known before it is written.
pub struct Export<'a> {
    store: &'a Store,
    layout: Layout,
}

/// A writer that hashes all bytes that pass through it.
struct Hashing<W>(W, Context);

impl<W: Write> Write for Hashing<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.write(data).inspect(|&count| self.1.update(&data[..count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl<'a> Export<'a> {
    /// Computes the snapshot's layout, which takes one pass over the records, but reads no value.
    pub fn of(store: &'a Store) -> Self {
        let records = store.records().map(|record| Ok((record, vec![0; record.value_len()])));
        Self {
            store,
            layout: write_database(store, records, io::sink(), Layout::default()).expect("a sink takes anything"),
        }
    }

    pub fn size(&self) -> u64 {
        self.layout.bytes() + SHA256_OUTPUT_LEN as u64
    }

    pub fn write(&self, output: impl Write) -> io::Result<()> {
        let mut output = Hashing(BufWriter::with_capacity(1 << 20, output), Context::new(&SHA256));
        let records = kv::reading_ahead(self.store.records());
        let records = records.map(|record| Ok((record, record.value_once(Wait::ForDisk)?.into())));
        assert_eq!(
            write_database(self.store, records, &mut output, self.layout)?,
            self.layout,
            "both passes see one store"
        );
        let Hashing(mut output, digest) = output;
        output.write_all(digest.finish().as_ref())?;
        output.flush()
    }
}

/// `records` yields the store's records in revision order, each with its value.
fn write_database<'a>(
    store: &Store,
    records: impl Iterator<Item = io::Result<(&'a Arc<Record>, Vec<u8>)>>,
    output: impl Write,
    layout: Layout,
) -> io::Result<Layout> {
    let mut writer = Writer::new(output, layout)?;
    let (mut last, mut failure) = ((0, 0), Ok(()));
    let records = records.map_while(|read| read.map_err(|error| failure = Err(error)).ok()).map(|(record, value)| {
        let (revision, is_deletion) = (record.mod_revision, !record.exists());
        last = (revision, if revision == last.0 { last.1 + 1 } else { 0 });
        let value = schema::KeyValue {
            key: record.key.to_vec(),
            create_revision: record.create_revision,
            mod_revision: if is_deletion { 0 } else { revision },
            version: record.version,
            value,
            lease: record.lease,
        };
        (RevisionKey { revision, sub_revision: last.1, is_deletion }.bytes(), value.encode_to_vec())
    });
    writer.bucket(schema::KEYS, records)?;
    failure?;

    let compaction = RevisionKey { revision: store.compacted(), sub_revision: 0, is_deletion: false };
    let compactions = schema::COMPACTION_KEYS.map(|name| (name.to_vec(), compaction.bytes()));
    writer.bucket(schema::META, compactions.into_iter().filter(|_| compaction.revision >= 0))?;

    // Bucket keys are sorted as big-endian bytes, so negative lease ids come last.
    let ids = store.leases().filter(|&id| id > 0).chain(store.leases().filter(|&id| id < 0));
    let leases = ids.filter_map(|id| Some(schema::Lease { id, seconds: store.time_to_live(id)?.granted_seconds }));
    writer.bucket(schema::LEASES, leases.map(|lease| (lease.id.to_be_bytes().to_vec(), lease.encode_to_vec())))?;

    write_auth(store.auth(), &mut writer)?;
    schema::OTHER_BUCKETS.iter().try_for_each(|name| writer.bucket(name, []))?;
    writer.finish()
}

fn write_auth(auth: &kv::Auth, writer: &mut Writer<impl Write>) -> io::Result<()> {
    // Write an auth revision of at least 1, because etcd treats a request with auth revision zero as coming from no
    // user.
    let (is_enabled, revision) = (vec![auth.is_enabled().into()], auth.revision().max(1).to_be_bytes().to_vec());
    writer.bucket(
        schema::AUTH,
        [(schema::AUTH_ENABLED.to_vec(), is_enabled), (schema::AUTH_REVISION.to_vec(), revision)],
    )?;

    let user = |name: &Name| {
        let user = auth.user(name)?;
        let user = schema::User {
            name: name.to_string(),
            hash: user.hash.as_ref().map(|hash| hash.0.to_string()).unwrap_or_default(),
            roles: user.roles.iter().map(Name::to_string).collect(),
            options: Some(schema::UserOptions { no_password: user.hash.is_none() }),
        };
        Some((name.as_bytes().to_vec(), user.encode_to_vec()))
    };
    writer.bucket(schema::USERS, auth.user_names().filter_map(user))?;

    let permission = |Grant { keys, access }: &Grant| {
        let access = schema::ACCESSES.iter().position(|known| known == access).expect("every access is listed") as i32;
        schema::Permission { access, key: keys.start.to_vec(), range_end: keys.end.to_vec() }
    };
    let role = |name: &Name| {
        let role =
            schema::Role { name: name.to_string(), permissions: auth.role(name)?.iter().map(permission).collect() };
        Some((name.as_bytes().to_vec(), role.encode_to_vec()))
    };
    writer.bucket(schema::ROLES, auth.role_names().filter_map(role))
}
