//! The write-ahead log, which is split into segment files. It writes ballots (term and vote) and entries in batches
//! that share one sync, and removes the segments that a snapshot covers.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use protocol::{Index, Level, Position, Write};

use crate::identity::{DAMAGED_PREFIX, Identity, MEMBERSHIP};
use crate::kept_log::{self, Catalog};
use crate::replay::{Record, Replay, Summary};
use crate::segment::{self, FRAME_BYTES, HEADER_BYTES, Header, SyncMarker};
use crate::{Disk, Error, is_full};

/// The size of each log segment in a real data folder. It cannot be configured; only tests use other sizes. A new
/// segment is filled with zeros, so that later syncs have no metadata to write. The filling delays one batch, for a
/// time that grows with this size.
pub const SEGMENT_BYTES: usize = 2 << 20;

/// If a segment's batches average at least this size, the next segment is not filled with zeros in advance. With such
/// large batches the zeros would double the bytes written, and would make each sync only slightly faster.
const LARGE_BATCH_BYTES: usize = 64 << 10;
/// How many times longer a segment may grow if it was not filled with zeros in advance. Such a segment receives large
/// batches, and would otherwise be replaced often, which costs three syncs each time.
const UNFILLED_SEGMENT_FACTOR: usize = 8;

/// The largest batch buffer that is kept for reuse by the next batch.
const SPARE_FRAME_BYTES: usize = 8 << 20;

/// The writer of the log. It appends to the current segment, and holds no entries in memory.
#[derive(Debug)]
pub struct Log<D> {
    disk: D,
    segment_bytes: usize,
    identity: Identity,
    summary: Summary,
    /// The highest commit index given to the log. It is saved in the segment's sync marker, so that a restarted member
    /// knows it.
    commit: Index,
    /// The segments before the current one, oldest first: each one's number, the log's last index when it was
    /// closed, and its size. The size is zero for a segment from before the start, which is of no use to peers.
    earlier: VecDeque<(u64, Index, u64)>,
    /// The number and size of each segment that is kept only for peers, oldest first.
    kept: VecDeque<(u64, u64)>,
    kept_bytes: u64,
    /// The most bytes of such segments, from the last [`Write::Keep`].
    keep_bytes: u64,
    pub(crate) catalog: Arc<Mutex<Catalog>>,
    header: Header,
    /// The name of the current segment's file.
    file: String,
    /// The offset in the current segment at which the next batch is written.
    end: usize,
    /// The size from which the current segment counts as full. The next batch then goes into a new segment.
    limit: usize,
    /// How many batches this process has written to the current segment.
    batches: usize,
    /// The emptied buffer of the last batch, kept for reuse.
    spare_frame: Vec<u8>,
}

/// The writes that must be made after the log has been read at startup, before the member may rely on the log or append
/// to it.
#[derive(Default)]
pub(crate) struct Repairs {
    /// The file, offset and bytes of batches whose sync may have failed, and which must be written again. After a
    /// failed sync Linux marks the pages clean: they can still be read from the cache, but no later sync writes them to
    /// the disk.
    maybe_unsynced: Vec<(String, usize, Vec<u8>)>,
    /// The length of the torn tail: the bytes of an incomplete write that follow the last valid batch.
    pub torn: usize,
}

/// Returns the feature level that a release must support to read this write.
fn level(write: &Write) -> Level {
    match write {
        Write::Membership(membership) => membership.level(),
        Write::Entries { entries, .. } => {
            let term_starts = entries.iter().filter(|entry| entry.nonce().is_some());
            let levels =
                term_starts.map(|entry| entry.membership().map_or(Level::INCARNATION, |members| members.level()));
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
    /// Reads and replays all segments, without changing anything on disk.
    pub(crate) fn read(
        mut disk: D,
        identity: Identity,
        segment_bytes: usize,
    ) -> Result<(Self, Replay, Repairs), Error> {
        let mut numbers: Vec<u64> = disk.list()?.iter().filter_map(|name| segment::number(name)).collect();
        numbers.sort_unstable();
        // Replay only the last run of consecutively numbered segments. Segments before a gap are left over from an
        // interrupted removal of old segments. If their entries were in fact needed, `recovery::replay` finds those
        // entries missing.
        let run = numbers
            .chunk_by(|one, next| one + 1 == *next)
            .next_back()
            .ok_or_else(|| Error::damaged("*.log", "it is missing"))?;
        let mut earlier: VecDeque<(u64, Index, u64)> =
            numbers[..numbers.len() - run.len()].iter().map(|&number| (number, Index(0), 0)).collect();
        let (mut replay, mut current) = (Replay::default(), None::<(Header, usize)>);
        let (mut repairs, mut commit) = (Repairs::default(), Index(0));
        for &number in run {
            let file = segment::name(number);
            let bytes = disk.read(&file)?;
            let content = segment::read(&file, &bytes)?;
            if content.header.number != number {
                return Err(Error::damaged(&file, "its header has a different segment number than its name"));
            }
            match current {
                Some((before, ..)) if replay.continued => earlier.push_back((before.number, replay.summary.last, 0)),
                // The process crashed after creating this segment and before closing the previous one. Ignore the empty
                // segment.
                Some(_) if content.batches.is_empty() && run.last() == Some(&number) => break,
                Some((before, ..)) => {
                    let cause = "its closing record is missing, although a later segment exists";
                    return Err(Error::damaged(&segment::name(before.number), cause));
                }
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
            // Collect the batches whose sync may have failed. They can be in either of the last two segments, because a
            // segment's last record is written after the next segment has been created.
            if run.last().is_some_and(|last| last - number <= 1) && !content.maybe_unsynced.is_empty() {
                let range = content.maybe_unsynced;
                repairs.maybe_unsynced.push((file, range.start, bytes[range].to_vec()));
            }
        }
        let (header, end) = current.expect("a run has a segment");
        replay.commit = replay.commit.max(commit);
        if replay.continued {
            return Err(Error::damaged(&segment::name(header.number.saturating_add(1)), "it is missing"));
        }
        let log = Self {
            disk,
            segment_bytes,
            identity,
            summary: replay.summary,
            commit,
            earlier,
            kept: VecDeque::new(),
            kept_bytes: 0,
            keep_bytes: 0,
            catalog: Arc::default(),
            header,
            file: segment::name(header.number),
            end,
            limit: segment_bytes,
            batches: 0,
            spare_frame: Vec::new(),
        };
        Ok((log, replay, repairs))
    }

    /// Makes everything that was read at startup durable, and overwrites with zeros any incomplete write that a crash
    /// left at the end of the log.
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

    /// Raises the feature level in the `identity` file. From then on, releases that do not support the level refuse the
    /// folder. It is never lowered.
    pub(crate) fn raise_level(&mut self, level: Level) -> io::Result<()> {
        if level > self.identity.level {
            let raised = Identity { level, ..self.identity.clone() };
            raised.write(&mut self.disk)?;
            self.identity = raised;
        }
        Ok(())
    }

    /// Whether the current segment has no batch yet.
    fn is_at_start(&self) -> bool {
        self.end == self.header.start()
    }

    /// Appends the writes as one batch, and makes them durable with one sync.
    ///
    /// After an error for which [`is_full`] is true, the call may be repeated with the same writes. After any other
    /// error the log must be reopened.
    pub fn write(&mut self, writes: &[Write]) -> io::Result<()> {
        self.raise_level(writes.iter().map(level).max().unwrap_or_default())?;
        for write in writes {
            if let Write::Keep(bytes) = write {
                self.keep_bytes = *bytes;
            }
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
            self.earlier.push_back((self.header.number, self.summary.last, self.end.max(self.limit) as u64));
            (self.header, self.file, self.end) = (next, segment::name(next.number), next.start());
            (self.limit, self.batches) =
                (self.segment_bytes * if skip_zero_fill { UNFILLED_SEGMENT_FACTOR } else { 1 }, 0);
        }
        let records = writes.iter().filter_map(|write| match write {
            Write::Ballot(ballot) => Some(Record::Ballot(*ballot)),
            Write::Entries { first, entries, commit, .. } => Some(Record::Entries(*first, entries.into(), *commit)),
            Write::Trim(position) => Some(Record::Trim(position.index)),
            Write::Reset(position) => Some(Record::Reset(position.index)),
            Write::Membership(_) | Write::Commit(_) | Write::Keep(_) => None,
        });
        let start = self.end;
        self.write_batch(self.opening().into_iter().chain(records), commit)?;
        let mut catalog = self.catalog.lock();
        for write in writes {
            match write {
                Write::Entries { first, entries, .. } if !entries.is_empty() => {
                    let last = Position { term: entries[entries.len() - 1].term, index: first.plus(entries.len() - 1) };
                    catalog.on_written((*first, last), self.header, start..self.end);
                }
                Write::Reset(position) => catalog.restart(*position),
                _ => {}
            }
        }
        Ok(())
    }

    /// The bytes of the segments that are kept only for peers.
    pub fn kept_bytes(&self) -> u64 {
        self.kept_bytes
    }

    /// Gives up the segments that are kept for peers, until the next [`Write::Keep`]. Call it when the disk is full.
    pub fn keep_nothing(&mut self) {
        self.keep_bytes = 0;
    }

    /// Returns the [`Record::Opening`] with which every segment begins, or `None` if the current segment has its first
    /// batch already.
    fn opening<'a>(&self) -> Option<Record<'a>> {
        let Summary { ballot, trimmed, last } = self.summary;
        self.is_at_start().then_some(Record::Opening(ballot, trimmed, last))
    }

    /// Removes the oldest segment if a snapshot covers all its entries, or sets it aside for peers, and returns whether
    /// it did either. Each call handles only one segment, so that the caller can make log writes between the calls, and removing many segments delays no
    /// write for long.
    pub fn remove_covered_segment(&mut self) -> io::Result<bool> {
        if let Some(&(number, bytes)) = self.kept.front().filter(|_| self.kept_bytes > self.keep_bytes) {
            self.catalog.lock().on_removed(number);
            self.disk.remove(&kept_log::name(number))?;
            self.kept.pop_front();
            self.kept_bytes -= bytes;
            return Ok(true);
        }
        let Some(&(number, _, bytes)) = self.earlier.front().filter(|(_, last, _)| *last <= self.summary.trimmed)
        else {
            return Ok(false);
        };
        // Keep the earlier segments until the current one has its opening record. Until then, only the earlier segments
        // hold the term, the vote and the log's first and last index.
        if self.is_at_start() {
            return Ok(false);
        }
        if bytes > 0 && self.keep_bytes > 0 {
            self.disk.rename(&segment::name(number), &kept_log::name(number))?;
            self.kept.push_back((number, bytes));
            self.kept_bytes += bytes;
        } else {
            self.catalog.lock().on_removed(number);
            self.disk.remove(&segment::name(number))?;
        }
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
        // In format 1, an empty frame (the seal) is written after the sync. Reserve its space before the sync, while a
        // full disk is still an error that can be retried.
        frame.resize(frame.len() + self.header.seal_bytes(), 0);
        self.disk.write(&self.file, self.end as u64, &frame)?;
        // After a failed sync the kernel may have dropped the data, so a retry is unsafe. Change the error's kind so
        // that it is never taken for a full disk.
        self.disk.sync(&self.file).map_err(io::Error::other)?;
        self.batches += 1;
        (self.end, self.summary, self.commit) = (self.end + frame.len(), summary, commit);
        if frame.capacity() <= SPARE_FRAME_BYTES {
            frame.clear();
            self.spare_frame = frame;
        }
        self.record_synced()
    }

    /// Records in the segment that all batches so far are synced, by updating the sync marker (format 2) or writing a
    /// seal (format 1). This write is not synced itself: it reaches the disk with the next sync or the kernel's
    /// write-back.
    fn record_synced(&mut self) -> io::Result<()> {
        let (offset, evidence) = if self.header.has_sync_marker() {
            (HEADER_BYTES, self.header.sync_marker(SyncMarker { end: self.end, commit: self.commit }))
        } else if self.is_at_start() {
            return Ok(());
        } else {
            (self.end - FRAME_BYTES, self.header.seal(self.end - FRAME_BYTES))
        };
        match self.disk.write(&self.file, offset as u64, &evidence) {
            // The batch is already durable, so a full disk here is no reason to fail the write.
            Err(error) if is_full(&error) => Ok(()),
            result => result,
        }
    }
}
