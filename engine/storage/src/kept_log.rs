//! Reads entries that have left memory from the log's segments, for peers that catch up.
//!
//! The log writer notes where on disk each run of entries is. A segment that a snapshot covers is renamed to `*.kept`
//! while peers may still need it. Recovery reads no such file and deletes them all, so they cannot slow a restart down.

use std::collections::VecDeque;
use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use protocol::{Entry, Index, MAX_BATCH_BYTES, Position, Term};

use crate::cursor::Cursor;
use crate::replay::{Record, records};
use crate::segment::{self, Header};
use crate::{Disk, Error};

/// Consecutive batches share one run until the run has this many bytes.
const RUN_BYTES: usize = 256 << 10;

pub(crate) fn name(number: u64) -> String {
    format!("{number:016x}.kept")
}

pub(crate) fn is_kept(name: &str) -> bool {
    name.ends_with(".kept")
}

/// Consecutive batches of one segment, which hold the log's entries from `first` to `last`.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Run {
    first: Index,
    last: Index,
    /// The term of the entry at `last`. It is unknown if a later batch has replaced the end of this run.
    last_term: Option<Term>,
    header: Header,
    bytes: Range<usize>,
}

/// Where on disk the entries are that this process has written. The runs are consecutive, and end with the log.
#[derive(Debug, Default)]
pub(crate) struct Catalog {
    /// The entry before the first run, if its term is known.
    before: Option<Position>,
    runs: VecDeque<Run>,
}

impl Catalog {
    /// Forgets all entries. The next one that is written follows `last`.
    pub fn restart(&mut self, last: Position) {
        *self = Self { before: Some(last), runs: VecDeque::new() };
    }

    /// Notes that the batch at `bytes` of a segment replaces the log from `first` on, and makes it end at `end`.
    pub fn on_written(&mut self, (first, end): (Index, Position), header: Header, bytes: Range<usize>) {
        let (last, last_term) = (end.index, Some(end.term));
        self.runs.truncate(self.runs.partition_point(|run| run.first < first));
        self.before.take_if(|before| before.index >= first);
        match self.runs.back_mut() {
            Some(run) if run.header == header && (run.bytes.end == bytes.end || run.bytes.len() < RUN_BYTES) => {
                (run.last, run.last_term, run.bytes.end) = (last, last_term, bytes.end);
            }
            earlier => {
                if let Some(run) = earlier.filter(|run| run.last >= first) {
                    (run.last, run.last_term) = (Index(first.0 - 1), None);
                }
                self.runs.push_back(Run { first, last, last_term, header, bytes });
            }
        }
    }

    /// Forgets the entries of the segments up to `number`.
    pub fn on_removed(&mut self, number: u64) {
        let mut removed = self.runs.drain(..self.runs.partition_point(|run| run.header.number <= number));
        if let Some(Run { last, last_term, .. }) = removed.next_back() {
            self.before = last_term.map(|term| Position { term, index: last });
        }
    }

    fn run_of(&self, index: Index) -> Option<&Run> {
        self.runs.get(self.runs.partition_point(|run| run.last < index)).filter(|run| run.first <= index)
    }

    fn position_before(&self, after: Index) -> Option<Position> {
        self.before.filter(|before| before.index == after)
    }

    /// Whether the disk has the entry that follows `after`, and the term of `after` itself.
    fn continues(&self, after: Index) -> bool {
        self.run_of(after.next()).is_some() && (self.position_before(after).is_some() || self.run_of(after).is_some())
    }
}

/// The reader of the log on disk.
#[derive(Debug)]
pub(crate) struct KeptLog {
    catalog: Arc<Mutex<Catalog>>,
    /// The run that was read last, with its entries. One run can fill many messages.
    last_read: Option<(Run, Vec<Entry>)>,
}

impl KeptLog {
    pub fn new(catalog: Arc<Mutex<Catalog>>) -> Self {
        Self { catalog, last_read: None }
    }

    pub fn continues(&self, after: Index) -> bool {
        self.catalog.lock().continues(after)
    }

    pub fn release(&mut self) {
        self.last_read = None;
    }

    /// Returns the position of `after`, and one message of the entries from there up to `through`, all of which must be
    /// committed. It returns `None` if the disk does not have them.
    pub fn read(
        &mut self,
        disk: &mut impl Disk,
        after: Index,
        through: Index,
    ) -> Result<Option<(Position, Vec<Entry>)>, Error> {
        let known = self.catalog.lock().position_before(after);
        let Some(previous) = (match known {
            Some(known) => Some(known),
            None => self.entry(disk, after)?.map(|entry| Position { term: entry.term, index: after }),
        }) else {
            return Ok(None);
        };
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while after.plus(entries.len()) < through
            && let Some(entry) = self.entry(disk, after.plus(entries.len() + 1))?
            && (entries.is_empty() || bytes + entry.size() <= MAX_BATCH_BYTES)
        {
            bytes += entry.size();
            entries.push(entry.clone());
        }
        Ok((!entries.is_empty()).then_some((previous, entries)))
    }

    fn entry(&mut self, disk: &mut impl Disk, index: Index) -> Result<Option<&Entry>, Error> {
        let Some(run) = self.catalog.lock().run_of(index).cloned() else { return Ok(None) };
        if self.last_read.as_ref().is_none_or(|(read, _)| *read != run) {
            self.last_read = None;
            // Offer nothing more from a segment that cannot be read, so that the peer fetches a snapshot instead.
            let entries = read_run(disk, &run).inspect_err(|_| self.catalog.lock().on_removed(run.header.number))?;
            self.last_read = Some((run.clone(), entries));
        }
        Ok(self.last_read.as_ref().and_then(|(_, entries)| entries.get(index.distance_from(run.first))))
    }
}

/// Returns the entries of a run, from its first on.
fn read_run(disk: &mut impl Disk, run: &Run) -> Result<Vec<Entry>, Error> {
    let (file, mut bytes) = (segment::name(run.header.number), vec![0; run.bytes.len()]);
    let mut read = |file: &str| Cursor::new(disk, file, run.bytes.start as u64).read_exact(&mut bytes);
    let was_read = read(&file).or_else(|_| read(&name(run.header.number)));
    // If the file stayed open, its disk space would not be freed when the log writer removes it.
    disk.close();
    was_read?;
    let damaged = || Error::damaged(&file, format_args!("the entries from {} on fail their checksum", run.first));
    let mut entries = Vec::new();
    for body in run.header.batches(&bytes, run.bytes.start).ok_or_else(damaged)? {
        for record in records(body) {
            // The batch may begin with entries that a later record of the same batch has replaced.
            if let Record::Entries(first, more, _) = record.map_err(|error| Error::unreadable(&file, error))? {
                entries.truncate(first.excess_over(run.first));
                if first == run.first.plus(entries.len()) {
                    entries.extend(more.into_owned());
                }
            }
        }
    }
    if entries.len() > run.last.distance_from(run.first) { Ok(entries) } else { Err(damaged()) }
}
