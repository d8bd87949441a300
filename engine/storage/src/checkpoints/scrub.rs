//! The scrub, which reads every live value back from the disk at intervals, to find damage in files that nobody reads.

use std::io;
use std::time::Duration;

use kv::Wait;
use xxhash_rust::xxh3::xxh3_64;

use super::table::{Listed, Table};
use crate::{Disk, Error, Snapshots, value_file};

/// The least that the scrub reads in a second, so that a small store is done soon.
const MIN_BYTES_PER_SECOND: u64 = 256 << 10;
/// The most that the scrub reads in one step. A checkpoint waits while a step runs.
const MAX_STEP_BYTES: u64 = 16 << 20;

#[derive(Debug)]
pub(super) struct Scrub {
    /// The time from the start of one pass to the start of the next, in seconds.
    interval: u64,
    /// When the last pass began, and when its last step ran. All times are in seconds since 1970.
    began: Option<u64>,
    stepped: u64,
    /// A pass takes the files in the order of their ids, each XORed with this number. The number differs from pass to
    /// pass, so that a member which restarts before a pass has ended does not check the same files every time.
    shuffle: u64,
    /// The shuffled id of the file, and the row in that file, at which the running pass goes on.
    next: Option<(u64, usize)>,
    /// Whether the running pass reads as fast as it can, because there is a sign of damage.
    pub is_hurried: bool,
    /// Whether the manifest could not be read back, so that a checkpoint must write another.
    pub is_manifest_damaged: bool,
    /// The bytes that have been checked since the member started.
    pub checked_bytes: u64,
}

impl Scrub {
    pub fn new(interval: Duration) -> Self {
        let interval = interval.as_secs().max(1);
        Self {
            interval,
            began: None,
            stepped: 0,
            shuffle: 0,
            next: None,
            is_hurried: false,
            is_manifest_damaged: false,
            checked_bytes: 0,
        }
    }

    /// Starts a pass at once, unless a hurried one is running.
    pub fn hurry(&mut self) {
        if !std::mem::replace(&mut self.is_hurried, true) {
            self.next = Some((0, 0));
        }
    }

    /// Checks the next share of the files. A value that fails is noted in [`kv::Values`], and a file that fails as a whole
    /// is marked for rewriting. Returns the first such failure of a file.
    pub fn step(&mut self, table: &mut Table, snapshots: &mut Snapshots<impl Disk>, now: u64) -> Option<Error> {
        // The table is empty until the first checkpoint after a start, and a pass over nothing must not count.
        let is_due = !table.files.is_empty() && self.began.is_none_or(|began| now.abs_diff(began) >= self.interval);
        if self.next.is_none() && is_due {
            (self.began, self.next, self.shuffle) = (Some(now), Some((0, 0)), xxh3_64(&now.to_le_bytes()));
        }
        let seconds = u64::from(std::mem::replace(&mut self.stepped, now) != now);
        let paced = seconds * (table.bytes() / self.interval).clamp(MIN_BYTES_PER_SECOND, MAX_STEP_BYTES);
        let (goal, mut failure) = (self.checked_bytes + if self.is_hurried { MAX_STEP_BYTES } else { paced }, None);
        while let Some((id, row)) = self.next.filter(|_| self.checked_bytes < goal) {
            let shuffled = table.files.iter_mut().map(|(file, listed)| (file ^ self.shuffle, listed));
            let Some((found, listed)) = shuffled.filter(|(file, _)| *file >= id).min_by_key(|(file, _)| *file) else {
                (self.next, self.is_hurried) = (None, false);
                break;
            };
            if !listed.file.values.has_room_for_failures() {
                break;
            }
            if (id, row) == (0, 0) {
                let checked = snapshots.check_newest();
                self.is_manifest_damaged |= checked.is_err();
                failure = checked.err();
            }
            let row = if found == id { row } else { 0 };
            if row == 0 {
                let checked = self.check_file(listed, snapshots);
                listed.is_damaged |= checked.is_err();
                failure = failure.or(checked.err());
            }
            self.next = match self.check_values(listed, row, goal) {
                Some(row) => Some((found, row)),
                None => found.checked_add(1).map(|next| (next, 0)),
            };
        }
        failure
    }

    /// Checks what a restart needs of a file: its name, its header and its rows.
    fn check_file(&mut self, listed: &Listed, snapshots: &mut Snapshots<impl Disk>) -> Result<(), Error> {
        let name = value_file::name(listed.file.id);
        // The file is opened again, because its name may lead to another file by now.
        let file = &match snapshots.open_values(&name, listed.file.id, listed.file.rows) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(Error::damaged(&name, "it is missing"));
            }
            // Running out of file descriptors says nothing about the file.
            opened => opened.unwrap_or_else(|_| listed.file.clone()),
        };
        // Otherwise the reads would check the kernel's cache, and not the disk.
        file.reader.uncache(0, file.bytes);
        self.checked_bytes += value_file::read_rows(file)?.1.len() as u64;
        // A transfer also reads the values of dead rows, so after a peer's complaint those must be readable too.
        if self.is_hurried {
            self.checked_bytes += file.bytes;
            value_file::read_through(file)?;
        }
        Ok(())
    }

    /// Checks a file's values from the row `first` on, until `goal` is reached. Returns the row to go on with, if any.
    fn check_values(&mut self, listed: &Listed, first: usize, goal: u64) -> Option<usize> {
        let live = listed.records.iter().enumerate().skip(first).filter_map(|(row, it)| Some((row, it.as_ref()?)));
        for (row, record) in live.filter(|(_, record)| !record.is_inline()) {
            if row > first && self.checked_bytes >= goal {
                return Some(row);
            }
            self.checked_bytes += record.value_len() as u64;
            let has_failed = record.address().is_some_and(|address| record.read_at(&address, Wait::ForDisk).is_err());
            if has_failed && !listed.file.values.has_room_for_failures() {
                return Some(row + 1);
            }
        }
        None
    }
}
