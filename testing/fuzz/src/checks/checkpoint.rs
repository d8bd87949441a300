//! Fuzzes the receiving of a checkpoint, which reads a manifest and the rows of value files, and assembles a store from
//! them. Each input is received twice. The first time it is a whole transfer. The second time it is split into a length
//! of two bytes, a manifest of that length and the value files, which are all given correct checksums.

use std::time::Duration;

use kv::{Command, Delete, KeyRange, Put, Store};
use protocol::message::Chunk;
use protocol::{EntryIdentity, FolderId, Index, Position, SnapshotFormat, SnapshotHeader, SnapshotTask, Term};
use storage::{Checkpoints, Disk, Error, Layout, Opened, Options, Saving, Transfers};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::memory_folder::MemoryFolder;
use super::snapshot::exercise;
use super::within_limit;

/// The chunks are short and of an odd length, so that they end within all kinds of parts.
const CHUNK_BYTES: usize = 61;
const LAYOUT: Layout = Layout { file_bytes: 4096, merge_bytes: 4096 };
/// The size of a value file's header, of a row without its key and value, and of a manifest's entry without its bitmap.
const HEADER_BYTES: usize = 12;
const ROW_BYTES: usize = 52;
const ENTRY_BYTES: usize = 32;
const INLINE_BYTES: usize = 64;

pub fn check(input: &[u8]) -> bool {
    [input, &with_checksums(input)].map(|transfer| is_received(input, transfer)).contains(&true)
}

fn open(folder: &MemoryFolder) -> Opened<MemoryFolder> {
    let options = Options { cluster: 1, name: "n1", segment_bytes: 256, folder: FolderId(1), salt: 1, cache_bytes: 0 };
    storage::open(folder.clone(), &options).expect("what was installed opens")
}

fn head(index: u64) -> SnapshotHeader {
    SnapshotHeader { position: Position { term: Term(1), index: Index(index) }, ..SnapshotHeader::default() }
}

fn save(checkpoints: &mut Checkpoints<MemoryFolder>, index: u64, state: &mut Store) {
    let saving = Saving::begin(state, SnapshotFormat::Checkpoint);
    assert!(checkpoints.save(head(index), saving, 1, &mut |_| {}).expect("writing to memory").merge_error.is_none());
}

/// Checks that a transfer is either refused and installs nothing, or gives a state that works and survives a restart.
fn is_received(input: &[u8], transfer: &[u8]) -> bool {
    let mut folder = MemoryFolder::default();
    let Opened { log, snapshots, .. } = open(&folder);
    let mut transfers = Transfers::new(snapshots.clone(), &log, CHUNK_BYTES);
    let store = |(data, offset): (&[u8], u64)| {
        let chunk =
            Chunk { size: transfer.len() as u64, offset, data: data.to_vec().into(), manifest: 1, ..Chunk::default() };
        let performed =
            transfers.perform(SnapshotTask::Store { chunk, committed: EntryIdentity::default() }, Store::default);
        assert!(!matches!(performed.error, Some(Error::Io(_))), "bad input is taken for a fault of the disk");
        performed.state
    };
    let chunks = transfer.chunks(CHUNK_BYTES).zip((0..).step_by(CHUNK_BYTES));
    let Some(mut state) = within_limit(input, || chunks.into_iter().find_map(store)) else {
        assert!(folder.list().unwrap().iter().all(|name| !name.ends_with(".snap") && !name.ends_with(".values")));
        return false;
    };
    exercise(state.clone());
    let Opened { state: restarted, recovered, .. } = open(&folder);
    assert!(restarted.as_ref() == Some(&state));
    let mut checkpoints = Checkpoints::new(snapshots, LAYOUT, Duration::MAX);
    for command in [Command::put("key1".into(), vec![1; 70].into()), Command::Compact(state.revision() + 1)] {
        state.apply(&command.encode()).expect("every value can be read");
        save(&mut checkpoints, recovered.base().index.0, &mut state);
    }
    assert!(open(&folder).state == Some(state));
    true
}

/// Reads a little-endian number of `length` bytes.
fn number(bytes: &[u8], offset: usize, length: usize) -> Option<u64> {
    Some(bytes.get(offset..)?.get(..length)?.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

fn put_number(bytes: &mut [u8], offset: usize, number: u64) {
    bytes[offset..][..8].copy_from_slice(&number.to_le_bytes());
}

fn with_checksums(input: &[u8]) -> Vec<u8> {
    let (length, rest) = (number(input, 0, 2).unwrap_or(0) as usize, input.get(2..).unwrap_or_default());
    let (manifest, files) = rest.split_at(length.min(rest.len()));
    let (mut manifest, mut files) = (manifest.to_vec(), files.to_vec());
    correct_manifest(&mut manifest, &mut files);
    transfer(&manifest, &files)
}

fn transfer(manifest: &[u8], files: &[u8]) -> Vec<u8> {
    let mut file = Vec::new();
    storage::snapshot::write_as(SnapshotFormat::Checkpoint, &mut file, &head(20), |output| output.write_all(manifest))
        .unwrap();
    [&(file.len() as u64).to_le_bytes(), &file[..], files].concat()
}

/// Corrects the hashes of the rows, the ids of the files, the size of the last file, and the hash of a state that has
/// only keys. It stops at the first part that cannot be parsed.
fn correct_manifest(manifest: &mut [u8], mut files: &mut [u8]) -> Option<()> {
    let (mut at, mut digest) = (8, 0u64);
    for later in (0..number(manifest, 0, 8)?).rev() {
        let live =
            manifest.get(at + ENTRY_BYTES..)?.get(..number(manifest, at + 16, 4)?.div_ceil(8) as usize)?.to_vec();
        let size = if later == 0 { files.len() as u64 } else { number(manifest, at + 8, 8)? };
        let file = files.split_off_mut(..size as usize)?;
        let end = file.len().checked_sub(4)?;
        let start = end.checked_sub(number(file, end, 4)? as usize)?;
        let (values, rows) = file[..end].split_at_mut(start);
        let is_live = |row: &usize| live.get(row / 8).is_some_and(|byte| byte >> (row % 8) & 1 == 1);
        let hashes = correct_rows(rows, values.get(HEADER_BYTES..).unwrap_or_default());
        digest = (0..hashes.len()).filter(is_live).map(|row| hashes[row]).fold(digest, u64::wrapping_add);
        put_number(manifest, at, xxh3_64(rows));
        put_number(manifest, at + 8, size);
        at += ENTRY_BYTES + live.len();
    }
    // The summary begins with the number of changes, the hash, a byte for its format, and the two revisions.
    let hashed = [manifest.get(at + 17..at + 33)?, &manifest[at..at + 8]].concat();
    put_number(manifest, at + 8, xxh3_64_with_seed(&hashed, digest));
    Some(())
}

/// Gives each row the hash of its fields and its value, and returns the hashes.
fn correct_rows(mut rows: &mut [u8], mut values: &[u8]) -> Vec<u64> {
    let next = || {
        let row = rows.split_off_mut(..ROW_BYTES)?;
        let (length, key) = (number(row, 44, 4)? as usize, rows.split_off_mut(..number(row, 48, 4)? as usize)?);
        let value =
            if length <= INLINE_BYTES { &*rows.split_off_mut(..length)? } else { values.split_off(..length)? };
        let hash = xxh3_64_with_seed(value, xxh3_64_with_seed(key, xxh3_64_with_seed(&row[..24], number(row, 24, 8)?)));
        put_number(row, 32, hash);
        Some(hash)
    };
    std::iter::from_fn(next).collect()
}

/// Returns the content of the folder's manifest, and its value files in the order of their ids.
fn saved_parts(folder: &mut MemoryFolder) -> (Vec<u8>, Vec<u8>) {
    let names = folder.list().unwrap();
    let mut read = |ending| -> Vec<u8> {
        names.iter().filter(|name| name.ends_with(ending)).flat_map(|name| folder.read(name).unwrap()).collect()
    };
    let (file, values) = (read(".snap"), read(".values"));
    // The manifest is the second block. The file's header has 16 bytes, and that of a block has 8.
    (file[16 + 8 + number(&file, 16, 4).unwrap() as usize + 8..file.len() - 8].to_vec(), values)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let put = |number: u8| Command::put(format!("key{}", number % 4).into(), vec![number; number as usize * 14].into());
    let kept = Command::Put(Put { key: "key1".into(), keep_value: true, ..Put::default() });
    let delete = Command::Delete(Delete { keys: KeyRange::prefix("key2".into()), want_previous: false });
    let leased = Command::Put(Put { key: "leased".into(), lease: 1, ..Put::default() });
    let stages = [
        vec![],
        (0..7).map(put).collect(),
        vec![Command::Compact(8)],
        vec![kept, delete],
        vec![Command::Compact(10), Command::Grant { lease: 1, seconds: 5 }, leased],
    ];
    let (mut folder, mut state, mut seeds) = (MemoryFolder::default(), Store::default(), Vec::new());
    let mut checkpoints = Checkpoints::new(open(&folder).snapshots, LAYOUT, Duration::MAX);
    for commands in stages {
        commands.iter().for_each(|command| drop(state.apply(&command.encode()).unwrap()));
        save(&mut checkpoints, 20, &mut state);
        let (manifest, files) = saved_parts(&mut folder);
        seeds.push(transfer(&manifest, &files));
        if state.leases().next().is_none() {
            seeds.push([&u16::try_from(manifest.len()).unwrap().to_le_bytes(), &manifest[..], &files].concat());
        }
    }
    seeds
}
