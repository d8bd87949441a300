//! Saves the store as a stream of bytes and loads it again, for snapshots and backups. Numbers are little-endian.
//!
//! The stream starts with a format byte, the revision and the compaction revision. Tagged items follow, in this order:
//!
//! 1. the base versions (those that outlived a compaction), in key order;
//! 2. the later changes, in the order they were made;
//! 3. the lease clock, if it has ever ticked, and the countdown of each lease;
//! 4. the users and roles, if auth state has ever changed;
//! 5. the active alarms;
//! 6. an end tag.

use std::io::{self, Read, Write};
use std::sync::Arc;

use bytes::Bytes;

use crate::history::History;
use crate::index::Edit;
use crate::lease::Countdown;
use crate::record::Record;
use crate::sizes::Sizes;
use crate::stream::{Input, require, write_field};
use crate::{Alarm, AlarmKind, Auth, InMemory, Revision, Spill, Store, Wait, reading_ahead};

const FORMAT: u8 = 1;

// The tags of the items.
const END: u8 = 0;
const BASE: u8 = 1;
const CHANGE: u8 = 2;
const CLOCK: u8 = 3;
const COUNTDOWN: u8 = 4;
const AUTH: u8 = 5;
const ALARM: u8 = 6;
/// A bit that is set in a record's tag if the record has a lease. The lease id then follows the tag.
const LEASED: u8 = 16;

/// Writes a record, up to and including the length of its value.
fn write_record_head(output: &mut dyn Write, tag: u8, record: &Record) -> io::Result<()> {
    if record.lease == 0 {
        output.write_all(&[tag])?;
    } else {
        output.write_all(&[tag | LEASED])?;
        output.write_all(&record.lease.to_le_bytes())?;
    }
    output.write_all(record.numbers().as_flattened())?;
    write_field(output, &record.key)?;
    output.write_all(&record.length.to_le_bytes())
}

/// Counts the bytes that are written to it.
struct Counter(u64);

impl Write for Counter {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0 += data.len() as u64;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Input<'_> {
    fn countdown(&mut self) -> io::Result<Countdown> {
        let (seconds, running) = (i64::from_le_bytes(self.array()?), self.number(0)? != 0);
        Ok(Countdown { seconds, running, due: u64::from_le_bytes(self.array()?) })
    }

    fn record(&mut self, tag: u8, latest: Revision) -> io::Result<Record> {
        let lease = if tag & LEASED == 0 { 0 } else { i64::from_le_bytes(self.array()?) };
        let (create_revision, mod_revision, version) = (self.number(0)?, self.number(1)?, self.number(0)?);
        require(
            create_revision <= mod_revision && mod_revision <= latest,
            "a record's revisions are out of order, or beyond the store's revision",
        )?;
        let key = Arc::from(self.field()?);
        Ok(Record::new(key, Bytes::copy_from_slice(self.field()?), [create_revision, mod_revision, version], lease))
    }
}

impl Store {
    /// Writes the whole store. Equal stores give equal bytes. It makes many small writes, so `output` should be
    /// buffered.
    pub fn save(&self, output: &mut dyn Write) -> io::Result<()> {
        self.save_revisions(output)?;
        let bases = reading_ahead(self.bases()).map(|record| (BASE, record));
        for (tag, record) in bases.chain(reading_ahead(self.changes.iter()).map(|record| (CHANGE, record))) {
            write_record_head(output, tag, record)?;
            output.write_all(&record.value_once(Wait::ForDisk)?)?;
        }
        self.save_tables(output)
    }

    /// Returns how many bytes [`Self::save`] writes. It visits every record, but reads no value.
    pub fn saved_size(&self) -> io::Result<u64> {
        let mut counter = Counter(0);
        self.save_revisions(&mut counter)?;
        for record in self.all_records() {
            write_record_head(&mut counter, CHANGE, record)?;
            counter.0 += u64::from(record.length);
        }
        self.save_tables(&mut counter).map(|()| counter.0)
    }

    pub(super) fn save_revisions(&self, output: &mut dyn Write) -> io::Result<()> {
        output.write_all(&[FORMAT])?;
        output.write_all([self.revision, self.compacted].map(i64::to_le_bytes).as_flattened())
    }

    /// Writes the items that follow the records, and the end tag.
    pub(super) fn save_tables(&self, output: &mut dyn Write) -> io::Result<()> {
        if self.leases.ticks > 0 {
            output.write_all(&[CLOCK])?;
            output.write_all([self.leases.ticks, self.leases.clock].map(u64::to_le_bytes).as_flattened())?;
        }
        for (&lease, countdown) in &self.leases.countdowns {
            output.write_all(&[COUNTDOWN])?;
            output.write_all(countdown.numbers(lease).as_flattened())?;
        }
        if self.auth.revision() > 0 {
            output.write_all(&[AUTH])?;
            self.auth.save(output)?;
        }
        for alarm in self.alarms() {
            output.write_all(&[ALARM, alarm.kind as u8])?;
            output.write_all(&alarm.member.to_le_bytes())?;
        }
        output.write_all(&[END])
    }

    /// Reads a store that [`Self::save`] wrote, and consumes nothing after its end. It makes many small reads, so
    /// `bytes` should be buffered.
    pub fn load(bytes: &mut dyn Read) -> io::Result<Self> {
        Self::load_into(bytes, &mut InMemory)
    }

    /// Like [`Self::load`], but passes the values to `spill`.
    pub fn load_into(bytes: &mut dyn Read, spill: &mut dyn Spill) -> io::Result<Self> {
        let mut input = Input::new(bytes);
        let [format] = input.array()?;
        require(format == FORMAT, &format!("the state has format {format}, and this version reads only {FORMAT}"))?;
        let mut store = Self { revision: input.number(1)?, compacted: input.number(-1)?, ..Self::default() };
        require(store.compacted <= store.revision, "the state is compacted beyond its revision")?;
        let mut newest = 0;
        loop {
            let [tag] = input.array()?;
            match tag {
                END => {
                    store.set_compacted(store.compacted);
                    return Ok(store);
                }
                CLOCK => {
                    [store.leases.ticks, store.leases.clock] = [input.array()?, input.array()?].map(u64::from_le_bytes)
                }
                AUTH => store.auth = Auth::load(&mut input)?.into(),
                ALARM => {
                    let ([kind], member) = (input.array()?, u64::from_le_bytes(input.array()?));
                    let alarm = AlarmKind::ALL.get(usize::from(kind)).map(|&kind| Alarm { member, kind });
                    require(alarm.is_some_and(|alarm| store.set_alarm(alarm, true).is_ok()), "an alarm is not valid")?;
                }
                COUNTDOWN => store.leases.insert(i64::from_le_bytes(input.array()?), input.countdown()?),
                _ => {
                    require(matches!(tag & !LEASED, BASE | CHANGE), "a record is of an unknown kind")?;
                    let record = input.record(tag, store.revision)?.spilled(spill)?;
                    let revision = record.mod_revision;
                    if tag & !LEASED == BASE {
                        store.load_base(Arc::new(record))?;
                    } else {
                        require(revision >= newest, "the changes are out of order")?;
                        store.insert(record);
                    }
                    newest = newest.max(revision);
                }
            }
        }
    }

    pub(super) fn load_base(&mut self, record: Arc<Record>) -> io::Result<()> {
        let is_valid_base = self.changes.is_empty() && record.exists() && record.mod_revision < self.compacted;
        require(is_valid_base, "a record marked as compacted is a deletion, is too recent, or follows later changes")?;
        self.account(&record, Sizes::default());
        self.leases.reattach(&record.key, 0, record.lease);
        self.keys.edit(&record.key.clone(), |history| match history {
            None => (Edit::Insert(History::from_base(record)), Ok(())),
            Some(_) => (Edit::Keep, require(false, "a key has two compacted versions")),
        })
    }
}
