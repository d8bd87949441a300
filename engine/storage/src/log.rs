//! The segmented log: group commit of ballots and entries, and dropping the segments that a snapshot covers.

use std::collections::VecDeque;
use std::io;

use protocol::{Index, Level, Write};

use crate::identity::{DAMAGED_PREFIX, Identity, MEMBERSHIP};
use crate::replay::{Record, Replay, Summary};
use crate::segment::{self, FRAME_BYTES, HEADER_BYTES, Header, SyncMarker};
use crate::{Disk, Error, is_full};

/// A segment is filled with zeros up front, so that a sync has no metadata to write. That holds up one batch, for
/// a time that grows with this size.
pub const SEGMENT_BYTES: usize = 2 << 20;

/// For batches this large the zeros would double what is written, and save little of a sync's time. Such batches
/// get a bare segment, and a longer one, since making a segment takes three syncs.
const LARGE_BATCH_BYTES: usize = 64 << 10;
const UNFILLED_SEGMENT_FACTOR: usize = 8;

/// The memory of a batch up to this size is kept for the next.
const SPARE_FRAME_BYTES: usize = 8 << 20;

#[derive(Debug)]
pub struct Log<D> {
    disk: D,
    segment_bytes: usize,
    identity: Identity,
    summary: Summary,
    commit: Index,
    /// The segments before the current one, each with the last index of the log when it ended.
    earlier: VecDeque<(u64, Index)>,
    header: Header,
    file: String,
    end: usize,
    /// The size at which the current segment ends, and the batches written to it since the log was opened.
    limit: usize,
    batches: usize,
    /// The memory of the last batch, emptied.
    spare_frame: Vec<u8>,
}

/// What must be written before anything is built on a log that was read.
#[derive(Default)]
pub(crate) struct Repairs {
    /// The file, the offset and the bytes of batches whose sync may have failed. Linux then marks their pages clean,
    /// so they can be read until they leave the cache, and no later sync writes them.
    maybe_unsynced: Vec<(String, usize, Vec<u8>)>,
    /// How many bytes of a torn tail follow the last batch.
    pub torn: usize,
}

/// The feature level that a reader of the write must support.
fn level(write: &Write) -> Level {
    match write {
        Write::Membership(membership) => membership.level(),
        Write::Entries { entries, .. } => {
            let openings = entries.iter().filter(|entry| entry.nonce().is_some());
            let levels = openings.map(|entry| entry.membership().map_or(Level::INCARNATION, |members| members.level()));
            levels.max().unwrap_or_default()
        }
        _ => Level::FIRST,
    }
}

pub(crate) fn create_segment(disk: &mut impl Disk, header: Header, segment_bytes: usize) -> io::Result<()> {
    let mut content = header.encode();
    content.resize(segment_bytes.max(content.len()), 0);
    disk.write_whole(&segment::name(header.number), &content)
}

impl<D: Disk> Log<D> {
    /// Reads the segments, and changes nothing.
    pub(crate) fn read(
        mut disk: D,
        identity: Identity,
        segment_bytes: usize,
    ) -> Result<(Self, Replay, Repairs), Error> {
        let mut numbers: Vec<u64> = disk.list()?.iter().filter_map(|name| segment::number(name)).collect();
        numbers.sort_unstable();
        // Segments before a gap are leftovers of trimming. If they were needed, the entries will be found missing.
        let run = numbers
            .chunk_by(|one, next| one + 1 == *next)
            .next_back()
            .ok_or_else(|| Error::damaged("*.log", "it is missing"))?;
        let mut earlier: VecDeque<(u64, Index)> =
            numbers[..numbers.len() - run.len()].iter().map(|&number| (number, Index(0))).collect();
        let (mut replay, mut current) = (Replay::default(), None::<(Header, usize)>);
        let (mut repairs, mut commit) = (Repairs::default(), Index(0));
        for &number in run {
            let file = segment::name(number);
            let bytes = disk.read(&file)?;
            let content = segment::read(&file, &bytes)?;
            if content.header.number != number {
                return Err(Error::damaged(&file, "it holds another segment"));
            }
            match current {
                Some((before, ..)) if replay.continued => earlier.push_back((before.number, replay.summary.last)),
                // A crash came between making this segment and ending the one before.
                Some(_) if content.batches.is_empty() && run.last() == Some(&number) => break,
                Some((before, ..)) => return Err(Error::damaged(&segment::name(before.number), "its end is missing")),
                None if number > 0 && content.batches.is_empty() => {
                    return Err(Error::damaged(&segment::name(number - 1), "it is missing"));
                }
                None => {}
            }
            replay.continued = false;
            content.batches.iter().try_for_each(|body| replay.batch(&file, body))?;
            let torn = bytes.get(content.end..).and_then(|tail| tail.iter().rposition(|&byte| byte != 0));
            repairs.torn = torn.map_or(0, |last| last + 1);
            commit = commit.max(content.commit);
            current = Some((content.header, content.end));
            // A segment is ended after the next one is made, so the sync that failed may be in the last but one.
            if run.last().is_some_and(|last| last - number <= 1) && !content.maybe_unsynced.is_empty() {
                repairs.maybe_unsynced.push((
                    file,
                    content.maybe_unsynced.start,
                    bytes[content.maybe_unsynced].to_vec(),
                ));
            }
        }
        let (header, end) = current.expect("a run has a segment");
        replay.commit = replay.commit.max(commit);
        if replay.continued {
            return Err(Error::damaged(&segment::name(header.number.saturating_add(1)), "it is missing"));
        }
        let (file, summary) = (segment::name(header.number), replay.summary);
        let (limit, batches, spare_frame) = (segment_bytes, 0, Vec::new());
        let log = Self {
            disk,
            segment_bytes,
            identity,
            summary,
            commit,
            earlier,
            header,
            file,
            end,
            limit,
            batches,
            spare_frame,
        };
        Ok((log, replay, repairs))
    }

    /// Makes all that was read durable, and drops a torn tail.
    pub(crate) fn repair(&mut self, repairs: &Repairs) -> io::Result<()> {
        for (file, offset, bytes) in &repairs.maybe_unsynced {
            self.disk.write(file, *offset as u64, bytes)?;
            self.disk.sync(file)?;
        }
        self.disk.write(&self.file, self.end as u64, &vec![0; repairs.torn])?;
        self.disk.sync(&self.file)?;
        self.disk.sync_folder()?;
        self.record_synced()
    }

    /// Shuts out the releases that do not support this level, for good.
    pub(crate) fn raise_level(&mut self, level: Level) -> io::Result<()> {
        if level > self.identity.level {
            let raised = Identity { level, ..self.identity.clone() };
            raised.write(&mut self.disk)?;
            self.identity = raised;
        }
        Ok(())
    }

    fn is_at_start(&self) -> bool {
        self.end == self.header.start()
    }

    /// Makes all the writes durable with one sync. After an error that [`is_full`] it may be called again with the
    /// same writes; after any other error the log must be opened anew.
    pub fn write(&mut self, writes: &[Write]) -> io::Result<()> {
        self.raise_level(writes.iter().map(level).max().unwrap_or_default())?;
        for write in writes {
            let Write::Membership(membership) = write else { continue };
            MEMBERSHIP.write(&mut self.disk, membership)?;
            if membership.members().iter().any(|member| member.folder == Some(self.identity.folder)) {
                self.disk.remove_where(|name| name.starts_with(DAMAGED_PREFIX))?;
            }
        }
        let hints =
            writes.iter().filter_map(|write| if let Write::Commit(index) = write { Some(*index) } else { None });
        let commit = hints.fold(self.commit, Index::max);
        if !Write::needs_sync(writes) {
            self.commit = commit;
            return self.record_synced();
        }
        let next = Header::new(self.header.number + 1, self.header.salt, self.identity.level);
        if self.end >= self.limit || next.has_sync_marker() != self.header.has_sync_marker() {
            let skip_zero_fill = self.batches > 0 && self.end / self.batches >= LARGE_BATCH_BYTES;
            create_segment(&mut self.disk, next, if skip_zero_fill { 0 } else { self.segment_bytes })?;
            self.write_batch(self.opening().into_iter().chain([Record::Continued]), self.commit)?;
            self.disk.uncache(&self.file);
            self.earlier.push_back((self.header.number, self.summary.last));
            (self.header, self.file, self.end) = (next, segment::name(next.number), next.start());
            (self.limit, self.batches) =
                (self.segment_bytes * if skip_zero_fill { UNFILLED_SEGMENT_FACTOR } else { 1 }, 0);
        }
        let records = writes.iter().filter_map(|write| match write {
            Write::Ballot(ballot) => Some(Record::Ballot(*ballot)),
            Write::Entries { first, entries, commit, .. } => Some(Record::Entries(*first, entries.into(), *commit)),
            Write::Trim(position) => Some(Record::Trim(position.index)),
            Write::Reset(position) => Some(Record::Reset(position.index)),
            Write::Membership(_) | Write::Commit(_) => None,
        });
        self.write_batch(self.opening().into_iter().chain(records), commit)
    }

    /// The record that the next batch must begin with, if it is the first of its segment.
    fn opening<'a>(&self) -> Option<Record<'a>> {
        let Summary { ballot, trimmed, last } = self.summary;
        self.is_at_start().then_some(Record::Opening(ballot, trimmed, last))
    }

    /// Removes one segment that a snapshot covers, and returns whether there was one. Calls go between writes, so that
    /// a large trim holds none of them up for long.
    pub fn tidy(&mut self) -> io::Result<bool> {
        let Some(&(number, _)) = self.earlier.front().filter(|(_, last)| *last <= self.summary.trimmed) else {
            return Ok(false);
        };
        // The current segment stands for those before it only once it has its opening record.
        if self.is_at_start() {
            return Ok(false);
        }
        self.disk.remove(&segment::name(number))?;
        self.earlier.pop_front();
        Ok(true)
    }

    fn write_batch<'a>(&mut self, records: impl IntoIterator<Item = Record<'a>>, commit: Index) -> io::Result<()> {
        let (mut frame, mut summary) = (std::mem::take(&mut self.spare_frame), self.summary);
        frame.resize(FRAME_BYTES, 0);
        for record in records {
            summary.note(&record);
            rmp_serde::encode::write(&mut frame, &record).expect("writing to memory");
        }
        self.header.frame(self.end, &mut frame);
        // Room for the seal is taken now, when a full disk can still be waited out.
        frame.resize(frame.len() + self.header.seal_bytes(), 0);
        self.disk.write(&self.file, self.end as u64, &frame)?;
        // After a failed sync the kernel may have dropped the pages, so it must never pass for a full disk.
        self.disk.sync(&self.file).map_err(io::Error::other)?;
        self.batches += 1;
        (self.end, self.summary, self.commit) = (self.end + frame.len(), summary, commit);
        if frame.capacity() <= SPARE_FRAME_BYTES {
            frame.clear();
            self.spare_frame = frame;
        }
        self.record_synced()
    }

    /// Records that all up to the end is synced. That reaches the disk with the next sync, or by the kernel's own
    /// writing.
    fn record_synced(&mut self) -> io::Result<()> {
        let (offset, evidence) = if self.header.has_sync_marker() {
            (HEADER_BYTES, self.header.sync_marker(SyncMarker { end: self.end, commit: self.commit }))
        } else if self.is_at_start() {
            return Ok(());
        } else {
            (self.end - FRAME_BYTES, self.header.seal(self.end - FRAME_BYTES))
        };
        match self.disk.write(&self.file, offset as u64, &evidence) {
            // The batch is durable without it.
            Err(error) if is_full(&error) => Ok(()),
            result => result,
        }
    }
}
