//! The segmented log: group commit of ballots and entries, and dropping the segments that a snapshot covers.

use std::collections::VecDeque;
use std::io;

use protocol::{Incarnation, Index, Write};

use crate::identity::{ROSTER, SET_ASIDE};
use crate::replay::{Record, Replay, Summary};
use crate::segment::{self, FRAME_BYTES, HEADER_BYTES, Header};
use crate::{Disk, Error, is_full};

/// A segment is filled with zeros up front, so that a sync has no metadata to write. That holds up one batch, for
/// a time that grows with this size.
pub const SEGMENT_BYTES: usize = 2 << 20;

/// For batches this large the zeros would double what is written, and save little of a sync's time. Such batches
/// get a bare segment, and a longer one, since making a segment takes three syncs.
const LARGE_BATCH_BYTES: usize = 128 << 10;
const BARE_SEGMENT_FACTOR: usize = 8;

#[derive(Debug)]
pub struct Log<D> {
    disk: D,
    segment_bytes: usize,
    incarnation: Incarnation,
    summary: Summary,
    /// The segments before the current one, each with the last index of the log when it ended.
    earlier: VecDeque<(u64, Index)>,
    header: Header,
    file: String,
    end: usize,
    /// The size at which the current segment ends, and the batches written to it since the log was opened.
    limit: usize,
    batches: usize,
}

pub(crate) fn create_segment(disk: &mut impl Disk, header: Header, segment_bytes: usize) -> io::Result<()> {
    let mut content = header.encode();
    content.resize(segment_bytes, 0);
    disk.write_whole(&segment::name(header.number), &content)
}

impl<D: Disk> Log<D> {
    /// Reads the segments, and changes nothing. Returns also how many bytes of a torn tail follow the last batch.
    pub(crate) fn read(
        mut disk: D,
        incarnation: Incarnation,
        segment_bytes: usize,
    ) -> Result<(Self, Replay, usize), Error> {
        let mut numbers: Vec<u64> = disk.list()?.iter().filter_map(|name| segment::number(name)).collect();
        numbers.sort_unstable();
        // Segments before a gap are leftovers of trimming. If they were needed, the entries will be found missing.
        let run = numbers
            .chunk_by(|one, next| one + 1 == *next)
            .next_back()
            .ok_or_else(|| Error::damaged("*.log", "it is missing"))?;
        let mut earlier: VecDeque<(u64, Index)> =
            numbers[..numbers.len() - run.len()].iter().map(|&number| (number, Index(0))).collect();
        let (mut replay, mut current) = (Replay::default(), None::<(Header, usize, usize)>);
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
            current = Some((content.header, content.end, torn.map_or(0, |last| last + 1)));
        }
        let (header, end, torn) = current.expect("a run has a segment");
        if replay.continued {
            return Err(Error::damaged(&segment::name(header.number.saturating_add(1)), "it is missing"));
        }
        let (file, summary) = (segment::name(header.number), replay.summary);
        Ok((
            Self {
                disk,
                segment_bytes,
                incarnation,
                summary,
                earlier,
                header,
                file,
                end,
                limit: segment_bytes,
                batches: 0,
            },
            replay,
            torn,
        ))
    }

    /// Drops a torn tail, and syncs: a killed process leaves writes that can be read, but that the disk may lack.
    pub(crate) fn mend(&mut self, torn: usize) -> io::Result<()> {
        self.disk.write(&self.file, self.end as u64, &vec![0; torn])?;
        self.disk.sync(&self.file)?;
        self.disk.sync_folder()?;
        if self.end > HEADER_BYTES { self.seal() } else { Ok(()) }
    }

    /// Makes all the writes durable with one sync. After an error that [`is_full`] it may be called again with the
    /// same writes; after any other error the log must be opened anew.
    pub fn write(&mut self, writes: &[Write]) -> io::Result<()> {
        for write in writes {
            let Write::Roster(roster) = write else { continue };
            ROSTER.write(&mut self.disk, roster)?;
            if roster.members().iter().any(|member| member.incarnation == Some(self.incarnation)) {
                self.disk.remove_where(|name| name.starts_with(SET_ASIDE))?;
            }
        }
        if self.end >= self.limit {
            let bare = self.batches > 0 && self.end / self.batches >= LARGE_BATCH_BYTES;
            let next = Header { number: self.header.number + 1, ..self.header };
            create_segment(&mut self.disk, next, if bare { HEADER_BYTES } else { self.segment_bytes })?;
            self.write_batch([Record::Continued])?;
            self.earlier.push_back((self.header.number, self.summary.last));
            (self.header, self.file, self.end) = (next, segment::name(next.number), HEADER_BYTES);
            (self.limit, self.batches) = (self.segment_bytes * if bare { BARE_SEGMENT_FACTOR } else { 1 }, 0);
        }
        let Summary { ballot, trimmed, last } = self.summary;
        let opening = (self.end == HEADER_BYTES).then_some(Record::Opening(ballot, trimmed, last));
        self.write_batch(opening.into_iter().chain(writes.iter().filter_map(|write| match write {
            Write::Ballot(ballot) => Some(Record::Ballot(*ballot)),
            Write::Entries { first, entries, commit, .. } => Some(Record::Entries(*first, entries.into(), *commit)),
            Write::Trim(position) => Some(Record::Trim(position.index)),
            Write::Reset(position) => Some(Record::Reset(position.index)),
            Write::Roster(_) => None,
        })))?;
        Ok(())
    }

    /// Removes one segment that a snapshot covers, and returns whether there was one. Calls go between writes, so that
    /// a large trim holds none of them up for long.
    pub fn tidy(&mut self) -> io::Result<bool> {
        let Some(&(number, _)) = self.earlier.front().filter(|(_, last)| *last <= self.summary.trimmed) else {
            return Ok(false);
        };
        // The current segment stands for those before it only once it has its opening record.
        if self.end == HEADER_BYTES {
            return Ok(false);
        }
        self.disk.remove(&segment::name(number))?;
        self.earlier.pop_front();
        Ok(true)
    }

    fn write_batch<'a>(&mut self, records: impl IntoIterator<Item = Record<'a>>) -> io::Result<()> {
        let (mut frame, mut summary) = (vec![0; FRAME_BYTES], self.summary);
        for record in records {
            summary.note(&record);
            rmp_serde::encode::write(&mut frame, &record).expect("writing to memory");
        }
        self.header.frame(self.end, &mut frame);
        // Room for the seal is taken now, when a full disk can still be waited out.
        frame.extend([0; FRAME_BYTES]);
        self.disk.write(&self.file, self.end as u64, &frame)?;
        // After a failed sync the kernel may have dropped the pages, so it must never pass for a full disk.
        self.disk.sync(&self.file).map_err(io::Error::other)?;
        self.batches += 1;
        (self.end, self.summary) = (self.end + frame.len(), summary);
        self.seal()
    }

    fn seal(&mut self) -> io::Result<()> {
        let offset = self.end - FRAME_BYTES;
        match self.disk.write(&self.file, offset as u64, &self.header.seal(offset)) {
            // The batch is durable without it.
            Err(error) if is_full(&error) => Ok(()),
            result => result,
        }
    }
}
