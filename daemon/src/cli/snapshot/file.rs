//! Reads a file that is either an epiraft backup or an etcd snapshot, and creates output files atomically.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use api::{PasswordHash, backup};
use bytesize::ByteSize;
use kv::Store;
use protocol::Position;

use super::progress::Progress;
use super::values::LoadedValues;

/// Archive and compression formats that backup tools wrap snapshots in. Each entry has the format's name, the command
/// that unpacks it, and the offset and value of its magic bytes.
const ARCHIVE_FORMATS: [(&str, &str, usize, &[u8]); 6] = [
    ("gzip", "gunzip", 0, b"\x1f\x8b\x08"),
    ("zip", "unzip", 0, b"PK\x03\x04"),
    ("zstd", "unzstd", 0, b"\x28\xb5\x2f\xfd"),
    ("xz", "unxz", 0, b"\xfd7zXZ\0"),
    ("bzip2", "bunzip2", 0, b"BZh"),
    ("tar", "tar -xf", 257, b"ustar"),
];

/// The store that was read from a backup or an etcd snapshot, with the size of that file.
pub struct Loaded {
    pub state: Store,
    pub size: u64,
    pub is_etcd_snapshot: bool,
}

/// How far a stopped member had got in its log. `snapshot newest` compares these values. Comparing an `Etcd` value with
/// an `Epiraft` value is meaningless.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum LogProgress {
    Etcd(migrate::Applied),
    Epiraft(Position),
}

struct Opened {
    name: String,
    size: u64,
    is_etcd_snapshot: bool,
    input: Progress<File>,
}

/// Opens a file and detects its format. Rejects archives, and the database of a running etcd.
fn open(path: &Path) -> Result<Opened> {
    let name = path.display().to_string();
    let unreadable = || format!("cannot read {name}");
    // Check the file's type before opening it, because opening a named pipe would block until it has a writer.
    let metadata = path.metadata().with_context(unreadable)?;
    ensure!(
        metadata.is_file(),
        "{name} is not a file; if it is an etcd data folder, give the path of member/snap/db inside it"
    );
    let (mut file, mut start) = (File::open(path).with_context(unreadable)?, Vec::new());
    (&mut file).take(512).read_to_end(&mut start).and_then(|_| file.rewind()).with_context(unreadable)?;
    let (size, is_etcd_snapshot) = (metadata.len(), migrate::is_database(&start));
    // A value in a backup could happen to put tar's magic bytes at offset 257. The size tells the two apart: a backup
    // is 32 bytes longer than a multiple of 512, and a tar file never is.
    let has_magic = |offset: usize, magic| start.get(offset..).is_some_and(|rest| rest.starts_with(magic));
    let archive = ARCHIVE_FORMATS
        .iter()
        .find(|&&(.., offset, magic)| has_magic(offset, magic) && (offset == 0 || size % 512 != 32));
    if let Some((format, command, ..)) = archive.filter(|_| !is_etcd_snapshot) {
        bail!("cannot use {name}: it is packed with {format}; unpack it with `{command}`, and name the file inside");
    }
    // A running etcd holds a lock on its database, and would change pages while we read them.
    ensure!(
        !is_etcd_snapshot || !matches!(file.try_lock_shared(), Err(std::fs::TryLockError::WouldBlock)),
        "cannot use {name}: an etcd is running on it; stop that etcd, or use `etcdctl snapshot save`"
    );
    let input = Progress::new(if is_etcd_snapshot { "Reading" } else { "Checking" }, size, file);
    Ok(Opened { name, size, is_etcd_snapshot, input })
}

/// Reads the store from a backup or an etcd snapshot. `quota` limits only an etcd snapshot, because a backup was
/// already subject to the quota of its own cluster.
pub fn load(path: &Path, quota: u64, mut values: LoadedValues) -> Result<Loaded> {
    let Opened { name, size, is_etcd_snapshot, input } = open(path)?;
    let state = match is_etcd_snapshot {
        true => import(input, size, quota, &mut values).with_context(|| format!("cannot use etcd's snapshot {name}")),
        false => backup::read(&name, input, &mut values).map_err(Into::into),
    };
    values.finish()?;
    Ok(Loaded { state: state?, size, is_etcd_snapshot })
}

/// Reads from a backup or an etcd `db` file how far its member had got in its log when that member was stopped.
pub fn log_progress(path: &Path) -> Result<LogProgress> {
    let Opened { name, is_etcd_snapshot, input, .. } = open(path)?;
    let log_progress = match is_etcd_snapshot {
        true => migrate::applied(input).with_context(|| format!("cannot use {name}"))?.map(LogProgress::Etcd),
        false => backup::end_of_log(&name, input)?.map(LogProgress::Epiraft),
    };
    log_progress.with_context(|| {
        format!("{name} does not record where its member's log ends; use a file taken from a stopped member")
    })
}

/// Converts an etcd snapshot to a store, checks that its users will work here, and warns about what may not.
fn import(input: Progress<File>, size: u64, quota: u64, values: &mut LoadedValues) -> Result<Store> {
    let has_digest = !size.is_multiple_of(512);
    let state =
        migrate::import(input.in_passes(1 + u64::from(has_digest)), quota, values).map_err(|error| match error {
            migrate::Error::Quota(_) => anyhow!(
                "its keys, their history and its leases take more than the quota of {}; give a higher --quota, or \
             compact etcd and save it again",
                ByteSize(quota)
            ),
            error => error.into(),
        })?;
    let auth = state.auth();
    for name in auth.user_names().chain(auth.role_names()) {
        ensure!(
            name.len() <= api::MAX_NAME_BYTES,
            "a user or role has a name of over {} bytes; replace it in etcd, and save the snapshot again",
            api::MAX_NAME_BYTES
        );
    }
    for (name, hash) in auth.user_names().filter_map(|name| Some((name, auth.user(name)?.hash.as_ref()?))) {
        let unfit =
            || format!("the user {name:?} could not log in; change its password in etcd, and save the snapshot again");
        hash.0.parse::<PasswordHash>().with_context(unfit)?;
    }
    let largest = state.all_records().map(|record| record.key.len() + record.value_len()).max().unwrap_or(0);
    if largest > api::Limits::default().request_bytes {
        eprintln!(
            "The snapshot has a value of {}, which is above the default limit on a request. Clients can read it. To \
             write a value of that size, raise `max_request_bytes`, which goes up to {}.",
            ByteSize(largest as u64),
            ByteSize(api::Limits::REQUEST_BYTES_CEILING as u64)
        );
    }
    if !has_digest {
        eprintln!(
            "This is a `db` file. It has no checksum, and lacks its member's last writes unless that member was \
             stopped cleanly."
        );
    }
    Ok(state)
}

/// Creates the file `path` with `write`, and returns that function's result and the file's size. The data goes to a
/// temporary file, which is renamed only once it is complete and synced.
pub fn create<T>(path: &Path, write: impl FnOnce(&File) -> Result<T>) -> Result<(T, ByteSize)> {
    let name = path.display();
    ensure!(
        path.symlink_metadata().is_err(),
        "{name} exists already, and nothing is ever overwritten; choose another name"
    );
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    let draft = tempfile::Builder::new().prefix("epiraft-backup-").suffix(".part").tempfile_in(folder);
    let draft = draft.with_context(|| format!("cannot write in {}", folder.display()))?;
    let result = write(draft.as_file())?;
    draft.as_file().sync_all()?;
    let size = draft.persist_noclobber(&path).with_context(|| format!("cannot write {name}"))?.metadata()?.len();
    File::open(folder)?.sync_all()?;
    Ok((result, ByteSize(size)))
}
