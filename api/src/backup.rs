//! Writes and reads backup files.
//!
//! A backup consists of a snapshot without a membership, zero padding, the snapshot's length (u64, little-endian), and
//! a SHA-256 of everything before it. The padding makes the file's size 32 more than a multiple of 512, because etcdctl
//! refuses a download of any other size.

use std::io::{self, Read, Seek, SeekFrom, Write};

use aws_lc_rs::digest::{Context, SHA256, SHA256_OUTPUT_LEN};
use kv::{Spill, Store};
use protocol::{Position, SnapshotHeader};

const ALIGNMENT: u64 = 512;
const LENGTH_BYTES: u64 = 8;
const DIGEST_BYTES: u64 = SHA256_OUTPUT_LEN as u64;

/// Why a backup cannot be read. A `String` is the name of the file.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "`{0}` is not a complete epiraft backup: it is cut short, or is a different kind of file; use another copy"
    )]
    Incomplete(String),
    #[error("`{0}` is damaged: its content does not match its SHA-256 checksum; use another copy")]
    Digest(String),
    #[error(transparent)]
    Content(#[from] storage::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Wraps a reader or writer and counts the bytes that pass through. If `digest` is set, it also hashes them.
struct Metered<T> {
    inner: T,
    bytes: u64,
    digest: Option<Context>,
}

impl<T> Metered<T> {
    fn hashing(inner: T) -> Self {
        Self { inner, bytes: 0, digest: Some(Context::new(&SHA256)) }
    }

    /// Counts and hashes `data`, and returns its length.
    fn record(&mut self, data: &[u8]) -> usize {
        self.digest.iter_mut().for_each(|digest| digest.update(data));
        self.bytes += data.len() as u64;
        data.len()
    }

    /// Returns the SHA-256 of the bytes so far, and stops hashing.
    fn finish(&mut self) -> Vec<u8> {
        self.digest.take().map(|digest| digest.finish().as_ref().to_vec()).unwrap_or_default()
    }
}

impl<T: Write> Write for Metered<T> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.inner.write(data).map(|count| self.record(&data[..count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<T: Read> Read for Metered<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).map(|count| self.record(&buffer[..count]))
    }
}

/// Returns what the snapshot part of a backup holds. It leaves out the alarms and the key that signs tokens.
fn content(state: &Store, position: Position) -> (SnapshotHeader, Store) {
    (SnapshotHeader { position, ..SnapshotHeader::default() }, state.with_token_key(None).without_alarms())
}

/// Returns the size of a backup without its final SHA-256: the snapshot, the padding and the length field.
fn padded(snapshot_bytes: u64) -> u64 {
    (snapshot_bytes + LENGTH_BYTES).next_multiple_of(ALIGNMENT)
}

/// Returns how many bytes [`write()`] will produce. This visits every record, but reads no value.
pub fn size(state: &Store) -> io::Result<u64> {
    let (head, state) = content(state, Position::default());
    Ok(padded(storage::snapshot::size(&head, state.saved_size()?)) + DIGEST_BYTES)
}

/// Writes a backup of `state` that records no log position.
pub fn write(state: &Store, output: impl Write) -> io::Result<()> {
    write_at(state, Position::default(), output)
}

/// Writes a backup that also records where the member's log ends. Backups taken from the data folders of stopped
/// members use this, so that an operator can see which of them is the most recent.
pub fn write_at(state: &Store, end_of_log: Position, output: impl Write) -> io::Result<()> {
    let mut output = Metered::hashing(output);
    let (head, state) = content(state, end_of_log);
    storage::snapshot::write(&mut output, &head, |output| state.save(output))?;
    let length = output.bytes;
    output.write_all(&vec![0; (padded(length) - length - LENGTH_BYTES) as usize])?;
    output.write_all(&length.to_le_bytes())?;
    let digest = output.finish();
    output.write_all(&digest)?;
    output.flush()
}

/// Loads the state from a backup, and verifies all its checksums. `file` is the name to show in errors. The values go
/// to `spill`.
pub fn read(file: &str, input: impl Read + Seek, spill: &mut dyn Spill) -> Result<Store, Error> {
    Ok(read_with(file, input, |state| Store::load_into(state, spill))?.1)
}

/// Verifies a backup's checksums as [`read`] does, without loading the state into memory.
pub fn verify(file: &str, input: impl Read + Seek) -> Result<(), Error> {
    end_of_log(file, input).map(drop)
}

/// Verifies a backup as [`verify`] does, and returns the log position that [`write_at`] recorded, if there is one.
pub fn end_of_log(file: &str, input: impl Read + Seek) -> Result<Option<Position>, Error> {
    let (head, _) = read_with(file, input, |state| io::copy(state, &mut io::sink()))?;
    Ok(Some(head.position).filter(|&position| position != Position::default()))
}

/// Checks the backup's size and digest, and passes the serialised state to `load`.
fn read_with<S>(
    file: &str,
    mut input: impl Read + Seek,
    load: impl FnOnce(&mut dyn Read) -> io::Result<S>,
) -> Result<(SnapshotHeader, S), Error> {
    let size = input.seek(SeekFrom::End(0))?;
    if size < ALIGNMENT || size % ALIGNMENT != DIGEST_BYTES {
        return Err(Error::Incomplete(file.to_owned()));
    }
    let (mut length, mut digest) = ([0; LENGTH_BYTES as usize], [0; SHA256_OUTPUT_LEN]);
    input.seek(SeekFrom::Start(size - DIGEST_BYTES - LENGTH_BYTES))?;
    input.read_exact(&mut length)?;
    input.read_exact(&mut digest)?;
    let length = u64::from_le_bytes(length);
    if length > size || padded(length) + DIGEST_BYTES != size {
        return Err(Error::Incomplete(file.to_owned()));
    }
    input.rewind()?;
    let mut input = Metered::hashing(input.take(size - DIGEST_BYTES));
    let content = storage::snapshot::read(file, (&mut input).take(length), load)?;
    io::copy(&mut input, &mut io::sink())?;
    if input.finish() == digest { Ok(content) } else { Err(Error::Digest(file.to_owned())) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn backup(value_bytes: usize) -> (Store, Vec<u8>) {
        let (mut state, mut bytes) = (Store::default(), Vec::new());
        state.apply(&kv::Command::put("k".into(), vec![7; value_bytes].into()).encode()).unwrap();
        write(&state, &mut bytes).unwrap();
        (state, bytes)
    }

    #[test]
    fn a_backup_of_any_length_round_trips_and_has_the_size_and_digest_that_etcdctl_checks() {
        for (state, bytes) in (0..520).chain(262_080..262_110).chain([600_000]).map(backup) {
            assert_eq!((bytes.len() % 512, size(&state).unwrap()), (32, bytes.len() as u64));
            let (body, digest) = bytes.split_at(bytes.len() - 32);
            assert_eq!(aws_lc_rs::digest::digest(&SHA256, body).as_ref(), digest);
            assert_eq!(read("file", io::Cursor::new(bytes), &mut kv::InMemory).unwrap().hash(), state.hash());
        }
    }

    #[test]
    fn any_cut_or_flipped_bit_is_found() {
        let (_, bytes) = backup(600);
        for offset in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[offset] ^= 1 << (offset % 8);
            assert!(read("file", io::Cursor::new(flipped), &mut kv::InMemory).is_err(), "flipped at {offset}");
            assert!(read("file", io::Cursor::new(&bytes[..offset]), &mut kv::InMemory).is_err(), "cut at {offset}");
        }
    }
}
