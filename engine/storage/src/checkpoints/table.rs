//! The table of value files: which record each row of each file holds, and which files are worth merging.

use std::collections::BTreeMap;
use std::sync::Arc;

use kv::{Address, Record, ValueFile};

use crate::manifest::FileEntry;
use crate::value_file::ROWS_BYTES;

/// Files are merged, the emptiest first, while together they take more than this many tenths of their live bytes. Under
/// random overwrites a file is then about a quarter live when it is merged, so merging adds a third to the writes.
const SPACE_TENTHS: u64 = 18;
/// The smallest files are merged while there are more files than this, plus eight for each full file's worth of bytes.
const SPARE_FILES: u64 = 32;
const SMALL_FILES_PER_MERGE: usize = 16;
/// A file is rewritten this many seconds after one of its rows has died, so that a deleted secret does not stay for ever
/// in a file that is mostly live.
const DEAD_ROW_SECONDS: u64 = 24 * 3600;

/// A file is left out of merges for this many seconds after one of its values could not be read.
pub(super) const SKIP_SECONDS: u64 = 10;

/// The sizes by which value files are written and merged. Only tests use other sizes than the default.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// A value file ends once it has reached this size.
    pub file_bytes: u64,
    /// One checkpoint merges about this many live bytes, or twice the bytes of its new records if that is more.
    pub merge_bytes: u64,
}

impl Default for Layout {
    fn default() -> Self {
        Self { file_bytes: 64 << 20, merge_bytes: 32 << 20 }
    }
}

impl Layout {
    /// About the most value files that a member keeps for a store of this size.
    pub fn most_files(self, store_bytes: u64) -> u64 {
        self.file_limit(store_bytes.saturating_mul(2))
    }

    fn file_limit(self, total_bytes: u64) -> u64 {
        SPARE_FILES + total_bytes / (self.file_bytes / 8)
    }
}

/// One value file.
#[derive(Debug)]
pub(super) struct Listed {
    pub file: Arc<ValueFile>,
    /// The record of each row, or `None` if the row is dead.
    pub records: Vec<Option<Arc<Record>>>,
    live_bytes: u64,
    /// The bytes of the rows of all records that were ever inserted. Removing a record does not lower it.
    row_bytes: usize,
    dead_since: u64,
    /// Whether the file must be rewritten, because some part of it could not be read back or its name is gone.
    pub is_damaged: bool,
    /// The file is not merged before this time, because a merge could not read all its values.
    pub skipped_until: u64,
}

#[derive(Debug, Default)]
pub(super) struct Table {
    pub files: BTreeMap<u64, Listed>,
}

impl Table {
    /// Lists a record at its row. `dead_since` applies if the file is not listed yet.
    pub fn insert(&mut self, record: &Arc<Record>, Address { file, row, .. }: Address, dead_since: u64) {
        let listed = self.files.entry(file.id).or_insert_with(|| {
            let records = vec![None; file.rows as usize];
            Listed { file, records, live_bytes: 0, row_bytes: 0, dead_since, is_damaged: false, skipped_until: 0 }
        });
        listed.records[row as usize] = Some(record.clone());
        listed.live_bytes += record.file_size();
        listed.row_bytes += record.file_size() as usize - if record.is_inline() { 0 } else { record.value_len() };
    }

    /// Marks the record's row as dead, and drops a file that has no live row left. Returns false if the record has no
    /// row here.
    pub fn remove(&mut self, record: &Arc<Record>) -> bool {
        let Some(Address { file, row, .. }) = record.address() else { return false };
        let Some(listed) = self.files.get_mut(&file.id) else { return false };
        let slot = listed.records.get_mut(row as usize);
        if slot.and_then(|slot| slot.take_if(|held| Arc::ptr_eq(held, record))).is_none() {
            return false;
        }
        listed.live_bytes -= record.file_size();
        if listed.live_bytes == 0 {
            self.files.remove(&file.id);
        }
        true
    }

    /// The total size of the files.
    pub fn bytes(&self) -> u64 {
        self.files.values().map(|listed| listed.file.bytes).sum()
    }

    /// Returns the manifest's entry for each file. A file that has its first dead row gets `now` as the time of that.
    pub fn entries(&mut self, now: u64) -> impl ExactSizeIterator<Item = FileEntry> {
        self.files.values_mut().map(move |Listed { file, records, dead_since, .. }| {
            if *dead_since == 0 && records.iter().any(Option::is_none) {
                *dead_since = now.max(1);
            }
            let byte = |rows: &[Option<_>]| rows.iter().rev().fold(0, |bits, row| bits << 1 | u8::from(row.is_some()));
            let live = records.chunks(8).map(byte).collect();
            FileEntry { id: file.id, bytes: file.bytes, rows: file.rows, dead_since: *dead_since, live }
        })
    }

    /// Chooses the files whose live records the next checkpoint moves into new files. `new_bytes` is what that checkpoint
    /// has written already.
    pub fn choose_merge(&self, layout: Layout, new_bytes: u64, now: u64) -> Vec<u64> {
        // The dead space in a file that cannot be merged is left out, because merging other files would not free it.
        let is_skipped = |listed: &&Listed| (now + 1..=now + SKIP_SECONDS).contains(&listed.skipped_until);
        let mut files = Vec::from_iter(self.files.values().filter(|listed| !is_skipped(listed)));
        let add = |(total, live), listed: &&Listed| (total + listed.file.bytes, live + listed.live_bytes);
        let (mut total, live) = files.iter().fold((0, 0), add);
        let (mut chosen, mut allowance) = (Vec::new(), layout.merge_bytes.max(2 * new_bytes));
        let mut choose = |listed: &Listed| {
            let fits = allowance > 0;
            chosen.extend(fits.then_some(listed.file.id));
            allowance = allowance.saturating_sub(listed.live_bytes);
            fits
        };
        files.sort_by_key(|listed| (!listed.is_damaged, listed.live_bytes * 1024 / listed.file.bytes));
        files.retain(|listed| {
            let is_wasteful = total > live * SPACE_TENTHS / 10 + layout.file_bytes / 64;
            // A time in the future comes from a wrong clock, and must not put the rewrite off.
            let is_overdue = listed.dead_since > 0 && now.abs_diff(listed.dead_since) >= DEAD_ROW_SECONDS;
            let is_chosen = (listed.is_damaged || is_wasteful || is_overdue) && choose(listed);
            total -= if is_chosen { listed.file.bytes - listed.live_bytes } else { 0 };
            !is_chosen
        });
        if files.len() as u64 > layout.file_limit(total) {
            files.sort_by_key(|listed| listed.live_bytes);
            // A file also ends when it is full of rows, and merging such files would leave as many as before.
            let is_small =
                |listed: &&&Listed| listed.file.bytes < layout.file_bytes / 8 && listed.row_bytes < ROWS_BYTES / 2;
            let smallest = Vec::from_iter(files.iter().take(SMALL_FILES_PER_MERGE).filter(is_small));
            if smallest.len() >= 4 {
                smallest.into_iter().for_each(|listed| _ = choose(listed));
            }
        }
        chosen
    }
}
