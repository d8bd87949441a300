//! The segmented log: group commit of ballots and entries, and their replay at start.

use std::borrow::Cow;
use std::io;

use protocol::{Ballot, Entry, Index, Recovered, Write};
use serde::{Deserialize, Serialize};

use crate::segment::{self, FRAME_BYTES, HEADER_BYTES, Header};
use crate::{Disk, Error, Identity};

/// A segment is filled with zeros up front, so that a sync has no metadata to write. That holds up one batch, for
/// a time that grows with this size.
pub const SEGMENT_BYTES: usize = 2 << 20;

#[derive(Debug, Serialize, Deserialize)]
enum Record<'a> {
    #[serde(rename = "b")]
    Ballot(Ballot),
    /// The first index, the entries that replace the log from there, and a commit index.
    #[serde(rename = "e")]
    Entries(Index, Cow<'a, [Entry]>, Index),
    /// Ends a segment once the next exists. Without it, a lost last segment would go unnoticed.
    #[serde(rename = "c")]
    Continued,
}

#[derive(Debug)]
pub struct Log<D> {
    disk: D,
    segment_bytes: usize,
    header: Header,
    file: String,
    end: usize,
}

/// The state that replaying records builds.
#[derive(Default)]
struct Replay {
    recovered: Recovered,
    continued: bool,
}

impl Replay {
    fn batch(&mut self, file: &str, mut body: &[u8]) -> Result<(), Error> {
        while !body.is_empty() {
            let recovered = &mut self.recovered;
            match rmp_serde::from_read(&mut body).map_err(|error| Error::damaged(file, error))? {
                Record::Ballot(ballot) => recovered.ballot = ballot,
                Record::Continued => self.continued = true,
                Record::Entries(first, entries, commit) => {
                    let keep = first.since(Index(1));
                    if first <= recovered.commit || keep > recovered.entries.len() || commit >= first {
                        return Err(Error::damaged(file, format_args!("entry {first} is out of place")));
                    }
                    recovered.entries.truncate(keep);
                    recovered.entries.extend(entries.into_owned());
                    recovered.commit = recovered.commit.max(commit);
                }
            }
        }
        Ok(())
    }
}

impl<D: Disk> Log<D> {
    /// Replays the log and drops a torn tail. What it returns is synced. `salt` should be random.
    pub fn open(mut disk: D, identity: &Identity, segment_bytes: usize, salt: u64) -> Result<(Self, Recovered), Error> {
        identity.claim(&mut disk)?;
        let mut numbers: Vec<u64> = disk.list()?.iter().filter_map(|name| segment::number(name)).collect();
        numbers.sort_unstable();
        let header = Header { number: 0, salt };
        let mut log = Self { disk, segment_bytes, header, file: segment::name(0), end: HEADER_BYTES };
        if numbers.is_empty() {
            log.create_segment(header)?;
            return Ok((log, Recovered::default()));
        }
        let mut replay = Replay { continued: true, ..Replay::default() };
        let mut torn = 0;
        for (&number, expected) in numbers.iter().zip(0..) {
            let file = segment::name(expected);
            if number != expected {
                return Err(Error::damaged(&file, "it is missing"));
            }
            let bytes = log.disk.read(&file)?;
            let content = segment::read(&file, &bytes)?;
            if content.header.number != number {
                return Err(Error::damaged(&file, "it holds another segment"));
            }
            if !replay.continued {
                // A crash came between making this segment and ending the one before.
                if content.batches.is_empty() && numbers.last() == Some(&number) {
                    break;
                }
                return Err(Error::damaged(&log.file, "its end is missing"));
            }
            replay.continued = false;
            content.batches.iter().try_for_each(|body| replay.batch(&file, body))?;
            torn = bytes
                .get(content.end..)
                .and_then(|tail| tail.iter().rposition(|&byte| byte != 0))
                .map_or(0, |last| last + 1);
            (log.header, log.file, log.end) = (content.header, file, content.end);
        }
        if replay.continued {
            return Err(Error::damaged(&segment::name(log.header.number + 1), "it is missing"));
        }
        // A killed process leaves writes that can be read, but that the disk may not have yet.
        log.disk.write(&log.file, log.end as u64, &vec![0; torn])?;
        log.disk.sync(&log.file)?;
        log.disk.sync_folder()?;
        if log.end > HEADER_BYTES {
            log.seal()?;
        }
        Ok((log, replay.recovered))
    }

    /// Makes all the writes durable with one sync.
    pub fn write(&mut self, writes: &[Write]) -> io::Result<()> {
        if self.end >= self.segment_bytes {
            let next = Header { number: self.header.number + 1, ..self.header };
            self.create_segment(next)?;
            self.write_batch([Record::Continued])?;
            (self.header, self.file, self.end) = (next, segment::name(next.number), HEADER_BYTES);
        }
        self.write_batch(writes.iter().map(|write| match write {
            Write::Ballot(ballot) => Record::Ballot(*ballot),
            Write::Entries { first, entries, commit, .. } => Record::Entries(*first, entries.into(), *commit),
        }))
    }

    fn create_segment(&mut self, header: Header) -> io::Result<()> {
        let mut content = header.encode();
        content.resize(self.segment_bytes, 0);
        self.disk.write_whole(&segment::name(header.number), &content)
    }

    fn write_batch<'a>(&mut self, records: impl IntoIterator<Item = Record<'a>>) -> io::Result<()> {
        let mut frame = vec![0; FRAME_BYTES];
        for record in records {
            rmp_serde::encode::write(&mut frame, &record).expect("writing to memory");
        }
        self.header.frame(self.end, &mut frame);
        self.disk.write(&self.file, self.end as u64, &frame)?;
        self.disk.sync(&self.file)?;
        self.end += frame.len() + FRAME_BYTES;
        self.seal()
    }

    fn seal(&mut self) -> io::Result<()> {
        let offset = self.end - FRAME_BYTES;
        self.disk.write(&self.file, offset as u64, &self.header.seal(offset))
    }
}
