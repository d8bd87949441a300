//! Receives a snapshot: splits the bytes that [`super::outgoing`] describes into files, checks each, and installs them.
//!
//! Each value file that has passed its check stays under a temporary name until the download ends. A download that has
//! to start again, even from a newer checkpoint of the same source, skips the files that are there already.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;

use kv::{Store, ValueError, Wait};
use protocol::message::{Chunk, TransferId};
use protocol::{EntryIdentity, Snapshot};

use crate::cursor::Cursor;
use crate::manifest::{FileEntry, Manifest};
use crate::snapshots::{self, INCOMING, Loaded};
use crate::{Disk, Error, Snapshots, is_full, snapshot, value_file};

const LENGTH_BYTES: u64 = 8;
/// The name of the value file that is arriving.
const PARTIAL: &str = "incoming-part";

/// The name of a value file that has arrived and passed its check.
fn checked_name(id: u64) -> String {
    format!("{INCOMING}-{id:016x}")
}

/// Deletes all files of a download.
pub(super) fn discard(disk: &mut impl Disk) -> io::Result<()> {
    disk.remove_where(|name| name.starts_with(INCOMING))
}

enum Part {
    /// The length of the manifest, with those of its bytes that have arrived.
    Length(Vec<u8>),
    /// The `.snap` file, which is a whole snapshot or a manifest.
    Snapshot,
    Values(FileEntry),
}

pub(super) enum Progress {
    /// The download goes on at this offset.
    Stored(u64),
    Installed(Snapshot, Box<Store>),
    /// The snapshot contradicts what this member has committed, and has been deleted. This member's own files may hold
    /// the only copy of acknowledged writes.
    Contradicts,
}

/// A download that is under way. All offsets count from the start of the transfer.
pub(super) struct Incoming {
    pub transfer: TransferId,
    size: u64,
    /// The offset of the next byte that is needed.
    offset: u64,
    /// The part that is arriving, with its offset and its length. It is `None` once all parts have arrived.
    current: Option<(Part, u64, u64)>,
    /// The value files that follow, each with whether it is here already.
    later: VecDeque<(FileEntry, bool)>,
}

impl Incoming {
    pub fn new(first: &Chunk) -> Self {
        let part = if first.manifest == 0 {
            (Part::Snapshot, 0, first.size)
        } else {
            (Part::Length(Vec::new()), 0, LENGTH_BYTES)
        };
        Self { transfer: first.transfer(), size: first.size, offset: 0, current: Some(part), later: VecDeque::new() }
    }

    pub fn store<D: Disk>(
        &mut self,
        snapshots: &mut Snapshots<D>,
        chunk: &Chunk,
        committed: EntryIdentity,
    ) -> Result<Progress, Error> {
        let written = self.write(snapshots, chunk);
        let is_over = self.current.is_none() && written.is_ok();
        let progress = written
            .and_then(|()| if is_over { install(snapshots, committed) } else { Ok(Progress::Stored(self.offset)) });
        // If a removal fails, the next download or the next start deletes the file.
        match &progress {
            Err(Error::Io(cause)) if is_full(cause) => drop(discard(&mut snapshots.disk)),
            _ if is_over => drop(discard(&mut snapshots.disk)),
            Err(_) => [INCOMING, PARTIAL].iter().for_each(|draft| drop(snapshots.disk.remove(draft))),
            Ok(_) => {}
        }
        progress
    }

    fn write<D: Disk>(&mut self, snapshots: &mut Snapshots<D>, chunk: &Chunk) -> Result<(), Error> {
        while let Some((part, start, length)) = &mut self.current {
            let skipped =
                self.offset.checked_sub(chunk.offset).ok_or_else(|| io::Error::other("a chunk is missing"))?;
            let (within, rest) = (self.offset - *start, chunk.data.get(skipped as usize..).unwrap_or_default());
            let data = &rest[..(*length - within).min(rest.len() as u64) as usize];
            let draft = match part {
                Part::Length(bytes) => {
                    bytes.extend_from_slice(data);
                    None
                }
                Part::Snapshot => Some(INCOMING),
                Part::Values(_) => Some(PARTIAL),
            };
            if let Some(draft) = draft.filter(|_| !data.is_empty()) {
                if within == 0 {
                    snapshots.disk.create(draft)?;
                }
                let mut cursor = Cursor::new(&mut snapshots.disk, draft, within);
                cursor.is_cached = draft == PARTIAL;
                cursor.write_all(data)?;
            }
            self.offset += data.len() as u64;
            if self.offset - *start < *length {
                break;
            }
            self.end_part(snapshots)?;
        }
        Ok(())
    }

    /// Checks the part that has just become complete, and moves on to the next one that is needed.
    fn end_part<D: Disk>(&mut self, snapshots: &mut Snapshots<D>) -> Result<(), Error> {
        let wrong_size = || Error::damaged(INCOMING, "its parts do not add up to the size of the transfer");
        match self.current.take().map(|(part, ..)| part) {
            Some(Part::Length(bytes)) => {
                let length = bytes.iter().rev().fold(0, |length, &byte| length << 8 | u64::from(byte));
                if !(1..=self.size.saturating_sub(self.offset)).contains(&length) {
                    return Err(wrong_size());
                }
                self.current = Some((Part::Snapshot, self.offset, length));
                return Ok(());
            }
            Some(Part::Snapshot) if self.transfer.1 != 0 => {
                let input = Cursor::new(&mut snapshots.disk, INCOMING, 0);
                let (_, Manifest { files, .. }) =
                    snapshot::read_any(INCOMING, input, |_, input| Manifest::read(input))?;
                if files.iter().try_fold(self.offset, |end, file| end.checked_add(file.bytes)) != Some(self.size) {
                    return Err(wrong_size());
                }
                let mut unwanted = snapshots.disk.list()?;
                unwanted.retain(|name| name.starts_with(INCOMING) && name != INCOMING);
                for file in files {
                    let name = checked_name(file.id);
                    let is_here = unwanted.extract_if(.., |other| *other == name).count() > 0;
                    self.later.push_back((file, is_here));
                }
                unwanted.iter().try_for_each(|name| snapshots.disk.remove(name))?;
            }
            Some(Part::Values(entry)) => {
                snapshots.disk.sync(PARTIAL)?;
                check_values(snapshots, &entry)?;
                snapshots.disk.rename(PARTIAL, &checked_name(entry.id))?;
            }
            _ => {}
        }
        while let Some((entry, is_here)) = self.later.pop_front() {
            let bytes = entry.bytes;
            if !is_here {
                self.current = Some((Part::Values(entry), self.offset, bytes));
                break;
            }
            self.offset += bytes;
        }
        Ok(())
    }
}

/// Checks the rows and the live values of the value file that has just arrived.
fn check_values<D: Disk>(snapshots: &mut Snapshots<D>, entry: &FileEntry) -> Result<(), Error> {
    let file = snapshots.open_values(PARTIAL, entry.id, entry.rows)?;
    value_file::each_record(&file, |row, record| {
        match entry.is_live(row).then(|| Arc::new(record).value_once(Wait::ForDisk)) {
            Some(Err(ValueError::Damaged { .. })) => {
                Err(Error::damaged(&value_file::name(entry.id), "a value fails its checksum"))
            }
            Some(Err(error)) => Err(Error::Io(error.into())),
            _ => Ok(()),
        }
    })
}

/// Loads the snapshot that has arrived, and makes it this member's snapshot.
fn install<D: Disk>(snapshots: &mut Snapshots<D>, committed: EntryIdentity) -> Result<Progress, Error> {
    snapshots.disk.sync(INCOMING)?;
    let Loaded { snapshot, state, files } = snapshots.load(INCOMING, checked_name)?;
    if snapshot.head.contradicts(committed) {
        return Ok(Progress::Contradicts);
    }
    let installed = snapshots.installed.clone();
    let mut installed = installed.lock();
    for (entry, _) in &files {
        snapshots.disk.rename(&checked_name(entry.id), &value_file::name(entry.id))?;
    }
    snapshots::register(&mut installed, &files);
    // The names of the value files must be durable before that of the manifest.
    snapshots.disk.sync_folder()?;
    snapshots.install(INCOMING, snapshot.head.position.index)?;
    Ok(Progress::Installed(snapshot, state.into()))
}
