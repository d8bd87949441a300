//! Saves this member's own snapshots, and looks after its value files.
//!
//! A checkpoint writes the records that are new since the last one to value files, and then merges some of the files
//! that are mostly dead. It syncs those files, then writes and syncs a manifest, and only then deletes anything. Between
//! checkpoints, [`Checkpoints::maintain`] scrubs the files and repairs the values that cannot be read.

mod scrub;
mod table;

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use kv::{Address, Record, Store, Unsaved, ValueError, Wait};
use protocol::message::{ValueId, ValueReply};
use protocol::{MAX_BATCH_BYTES, Snapshot, SnapshotFormat, SnapshotHeader, SnapshotOutcome};

use self::scrub::Scrub;
pub use self::table::Layout;
use self::table::{SKIP_SECONDS, Table};
use crate::cursor::Cursor;
use crate::snapshots::SAVING;
use crate::{Disk, Error, Snapshots, manifest, value_file};

/// A new file stays in the kernel's cache unless its values average at least this size. Reading one such value from disk
/// costs little more than sending it, whereas fresh pages for the cache cost a large part of writing it.
const UNCACHED_VALUE_BYTES: usize = 32 << 10;
/// The most bytes of a key that a log line shows.
const SHOWN_KEY_BYTES: usize = 256;
/// The most values that one request to a peer names.
const VALUES_PER_REQUEST: usize = 1024;
/// After a merge has failed, no checkpoint is asked for during this many seconds.
const MERGE_RETRY_SECONDS: u64 = 10;
/// Records that a compaction has freed get a checkpoint after this many seconds, however few they are.
const FREED_SECONDS: u64 = 10;

/// The state to save, as taken from the store at the snapshot's last entry.
pub enum Saving {
    Whole(Store),
    Checkpoint(Unsaved),
}

impl Saving {
    /// Takes what a snapshot in `format` needs from the store, in O(1). The result must be passed to
    /// [`Checkpoints::save`], because the next checkpoint holds only what has changed since this call.
    pub fn begin(store: &mut Store, format: SnapshotFormat) -> Self {
        match format {
            SnapshotFormat::Checkpoint => Self::Checkpoint(store.begin_checkpoint()),
            SnapshotFormat::Whole => {
                store.end_checkpoints();
                Self::Whole(store.clone())
            }
        }
    }
}

/// A snapshot that has been saved.
pub struct Saved {
    pub snapshot: Snapshot,
    /// The bytes of new records, and the bytes of merged ones, that were written to value files.
    pub new_bytes: u64,
    pub merged_bytes: u64,
    /// Why the merge has stopped early, if it has. That does not affect the snapshot.
    pub merge_error: Option<io::Error>,
}

/// The result of one call of [`Checkpoints::maintain`].
#[derive(Default)]
pub struct Maintained {
    /// What to report to Replication.
    pub outcomes: Vec<SnapshotOutcome>,
    /// The first problem that was found, to log.
    pub problem: Option<String>,
    /// Whether damage is being looked for or repaired, so that the next call should come soon.
    pub is_busy: bool,
}

/// Called with the size of each record that is written to a value file. It may sleep to slow the checkpoint down, and
/// returns whether to sync what has been written so far.
pub type Pace = Box<dyn FnMut(u64) -> bool + Send>;

/// The writer of a member's snapshots. All times are in seconds since 1970.
pub struct Checkpoints<D> {
    pace: Pace,
    snapshots: Snapshots<D>,
    layout: Layout,
    table: Table,
    /// The records of the store that have no row yet, because they are new or repaired, or because writing them failed.
    pending: Vec<Arc<Record>>,
    scrub: Scrub,
    /// When the last checkpoint was saved.
    saved_at: u64,
    /// After a merge has failed, this writer asks for no checkpoint before this time.
    quiet_until: u64,
}

impl<D: Disk> Checkpoints<D> {
    pub fn new(snapshots: Snapshots<D>, layout: Layout, scrub_interval: Duration) -> Self {
        let (table, scrub) = (Table::default(), Scrub::new(scrub_interval));
        Self {
            pace: Box::new(|_| false),
            snapshots,
            layout,
            table,
            pending: Vec::new(),
            scrub,
            saved_at: 0,
            quiet_until: 0,
        }
    }

    pub fn set_pace(&mut self, pace: Pace) {
        self.pace = pace;
    }

    /// The number of value files, and their total size.
    pub fn files(&self) -> (usize, u64) {
        (self.table.files.len(), self.table.bytes())
    }

    pub fn scrubbed_bytes(&self) -> u64 {
        self.scrub.checked_bytes
    }

    /// Saves a snapshot. `progress` is called with the size of each record that is written to a value file. After an
    /// error the files of the previous snapshot are intact, and the next call makes up for what this one has left.
    pub fn save(
        &mut self,
        head: SnapshotHeader,
        state: Saving,
        now: u64,
        progress: &mut dyn FnMut(u64),
    ) -> io::Result<Saved> {
        let unsaved = match state {
            Saving::Checkpoint(unsaved) => unsaved,
            Saving::Whole(store) => {
                (self.table, self.pending) = Default::default();
                let snapshot = self.snapshots.save((head, SnapshotFormat::Whole), |out| store.save(out), |_| false)?;
                return Ok(Saved { snapshot, new_bytes: 0, merged_bytes: 0, merge_error: None });
            }
        };
        self.take_in(&unsaved);
        let (mut pending, mut new_bytes, mut merged_bytes) = (std::mem::take(&mut self.pending), 0, 0);
        let written = self.write(&mut pending, false, &mut |bytes| {
            new_bytes += bytes;
            progress(bytes);
        });
        self.pending = pending;
        written?;
        let merge_error = self.merge(new_bytes, now, &mut |bytes| merged_bytes += bytes).err();
        // The names of the value files must be durable before that of the manifest.
        self.snapshots.disk.sync_folder()?;
        let entries = Vec::from_iter(self.table.entries(now));
        let save = |output: &mut dyn io::Write| {
            manifest::write_files(output, entries.into_iter()).and_then(|()| unsaved.save_summary(output))
        };
        let is_needed = |id| self.table.files.contains_key(&id);
        let snapshot = self.snapshots.save((head, SnapshotFormat::Checkpoint), save, is_needed)?;
        self.scrub.is_manifest_damaged = false;
        (self.saved_at, self.quiet_until) = (now, if merge_error.is_some() { now + MERGE_RETRY_SECONDS } else { 0 });
        Ok(Saved { snapshot, new_bytes, merged_bytes, merge_error })
    }

    /// Brings the table and the pending records up to date with the store. This does no I/O, so it cannot fail.
    fn take_in(&mut self, unsaved: &Unsaved) {
        if unsaved.is_whole() {
            (self.table, self.pending) = Default::default();
        }
        let installed = self.snapshots.installed.lock().clone();
        for record in unsaved.added() {
            let address = record.address().filter(|address| address.row != Address::NO_ROW);
            match address.and_then(|address| Some((installed.get(&address.file.id)?.1, address))) {
                Some((dead_since, address)) => self.table.insert(record, address, dead_since),
                None => self.pending.push(record.clone()),
            }
        }
        let never_written: HashSet<_> =
            unsaved.freed().filter(|record| !self.table.remove(record)).map(Arc::as_ptr).collect();
        if !never_written.is_empty() {
            self.pending.retain(|record| !never_written.contains(&Arc::as_ptr(record)));
        }
    }

    /// Moves the live records of the files that are worth merging into new files.
    fn merge(&mut self, new_bytes: u64, now: u64, progress: &mut dyn FnMut(u64)) -> io::Result<()> {
        let chosen = self.table.choose_merge(self.layout, new_bytes, now);
        let mut records = Vec::new();
        for id in &chosen {
            let listed = self.table.files.get_mut(id).expect("the chosen files are in the table");
            // A merged file leaves the table, so this matters only for one that keeps some records.
            listed.skipped_until = now + SKIP_SECONDS;
            records.extend(listed.records.iter().flatten().cloned());
        }
        self.write(&mut records, true, progress)
    }

    /// Writes records to new value files, and leaves in `records` those that it has not written. With `may_skip`, a value
    /// that cannot be read stays where it is.
    fn write(
        &mut self,
        records: &mut Vec<Arc<Record>>,
        may_skip: bool,
        progress: &mut dyn FnMut(u64),
    ) -> io::Result<()> {
        let (mut done, mut result) = (0, Ok(()));
        while done < records.len() && result.is_ok() {
            result = self.write_file(&records[done..], may_skip, progress).map(|count| done += count);
        }
        records.drain(..done);
        result
    }

    /// Writes the first of `records` to one value file, and returns how many it has dealt with.
    fn write_file(
        &mut self,
        records: &[Arc<Record>],
        may_skip: bool,
        progress: &mut dyn FnMut(u64),
    ) -> io::Result<usize> {
        let sample = &records[..records.len().min(64)];
        let is_cached =
            sample.iter().map(|record| record.value_len()).sum::<usize>() < sample.len() * UNCACHED_VALUE_BYTES;
        let (file_bytes, mut count, mut written) = (self.layout.file_bytes, 0, Vec::new());
        let file = self.snapshots.or_discard(SAVING, |snapshots| {
            snapshots.disk.create(SAVING)?;
            let mut cursor = Cursor::new(&mut snapshots.disk, SAVING, 0);
            cursor.is_cached = is_cached;
            let mut writer = value_file::Writer::new(cursor)?;
            for record in kv::reading_ahead(records.iter()) {
                if writer.is_full(file_bytes) {
                    break;
                }
                count += 1;
                match record.value_once(Wait::ForDisk) {
                    Ok(value) => written.push((record, writer.add(record, &value)?)),
                    Err(_) if may_skip => continue,
                    // A new record can share a damaged value with an earlier version. It is saved as damaged, and stays
                    // open to repair. Otherwise no checkpoint could succeed, and the log would fill up.
                    Err(ValueError::Damaged { .. }) => {
                        written.push((record, writer.add(record, &vec![0; record.value_len()])?))
                    }
                    Err(error) => return Err(error.into()),
                }
                progress(record.file_size());
                if (self.pace)(record.file_size()) {
                    writer.flushed()?.sync()?;
                }
            }
            let id = writer.finish()?;
            snapshots.disk.sync(SAVING)?;
            let file = snapshots.open_values(SAVING, id, written.len() as u32)?;
            snapshots.disk.rename(SAVING, &value_file::name(id))?;
            snapshots.installed.lock().insert(id, (Arc::downgrade(&file), 0));
            Ok::<_, io::Error>(file)
        })?;
        // A file that is rewritten whole gets the same id again, so its old rows must leave the table first.
        written.iter().for_each(|(record, _)| _ = self.table.remove(record));
        for ((record, offset), row) in written.into_iter().zip(0..) {
            let address = Address { file: file.clone(), row, offset };
            record.move_to(address.clone());
            self.table.insert(record, address, 0);
        }
        Ok(count)
    }

    /// Makes the scrub check all files as fast as it can.
    pub fn scrub_now(&mut self) {
        self.scrub.hurry();
    }

    /// Does a step of the scrub, looks for the values that could not be read, and decides whether a checkpoint is due
    /// for another reason than the length of the log. Call it about once a second.
    ///
    /// `unsaved` is the store's [`Store::unsaved_bytes`], and `usual_bytes` is the size of an ordinary checkpoint.
    pub fn maintain(&mut self, (added, freed): (u64, u64), usual_bytes: u64, now: u64) -> Maintained {
        let damaged_file = self.scrub.step(&mut self.table, &mut self.snapshots, now);
        let (wanted, failure) = self.retry_failed_reads();
        let is_due = !self.pending.is_empty()
            || self.scrub.is_manifest_damaged
            || added >= 2 * usual_bytes
            || freed >= usual_bytes
            || (freed > 0 && now.abs_diff(self.saved_at) >= FREED_SECONDS)
            || !self.table.choose_merge(self.layout, 0, now).is_empty();
        let is_due = is_due && !(now..=now + MERGE_RETRY_SECONDS).contains(&self.quiet_until);
        let is_busy = self.scrub.is_hurried || !wanted.is_empty();
        let unreadable = (!wanted.is_empty()).then_some(SnapshotOutcome::Unreadable(wanted));
        Maintained {
            outcomes: unreadable.into_iter().chain(is_due.then_some(SnapshotOutcome::Wanted)).collect(),
            problem: damaged_file.as_ref().map(Error::to_string).or(failure),
            is_busy,
        }
    }

    /// Reads again the values whose reads have failed, the oldest failure first. Returns as many of those that still
    /// fail as one reply from a peer can hold, and a description of the first.
    fn retry_failed_reads(&mut self) -> (Vec<ValueId>, Option<String>) {
        let (values, mut wanted, mut bytes, mut failure) = (self.snapshots.values().clone(), Vec::new(), 0, None);
        for record in values.failed().iter().take(VALUES_PER_REQUEST) {
            bytes += record.key.len() + record.value_len();
            if bytes > MAX_BATCH_BYTES && !wanted.is_empty() {
                break;
            }
            // If the read fails again, the record goes to the end of the list, so that it holds up no other.
            values.forget_failure(record);
            let Some(Err(error)) = record.address().map(|address| record.read_at(&address, Wait::ForDisk)) else {
                continue;
            };
            let shown = record.key[..record.key.len().min(SHOWN_KEY_BYTES)].escape_ascii();
            failure.get_or_insert_with(|| format!("{error} (the key \"{shown}\" at revision {})", record.mod_revision));
            if !record.value_in_memory().is_some_and(|cached| self.repair_one(record, cached)) {
                let key = Bytes::copy_from_slice(&record.key);
                wanted.push(ValueId { key, mod_revision: record.mod_revision, hash: record.hash() });
            }
        }
        (wanted, failure)
    }

    /// Repairs values with a peer's copies, and returns how many. The next checkpoint writes them to a new file.
    pub fn repair(&mut self, reply: ValueReply) -> usize {
        let mut failed = self.snapshots.values().failed();
        failed.sort_unstable_by_key(|record| record.hash());
        let mut repair = |(hash, value): (u64, Bytes)| {
            let same_hash = failed[failed.partition_point(|record| record.hash() < hash)..].iter();
            same_hash.take_while(|it| it.hash() == hash).filter(|record| self.repair_one(record, value.clone())).count()
        };
        reply.found.into_iter().map(&mut repair).sum()
    }

    fn repair_one(&mut self, record: &Arc<Record>, value: Bytes) -> bool {
        if !record.has_value(&value) {
            return false;
        }
        // The bad bytes must leave the disk too, because a transfer to a peer reads the whole file.
        let listed = record.address().and_then(|address| self.table.files.get_mut(&address.file.id));
        listed.into_iter().for_each(|listed| (listed.is_damaged, listed.skipped_until) = (true, 0));
        if self.table.remove(record) {
            self.pending.push(record.clone());
        }
        self.snapshots.values().forget_failure(record);
        record.repair(value)
    }
}
