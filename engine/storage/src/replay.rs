//! The records that log batches consist of, and the replay that rebuilds the log from them.

use std::borrow::Cow;
use std::collections::VecDeque;

use protocol::{Ballot, Entry, Index, Position};
use serde::{Deserialize, Serialize};

use crate::{Error, segment};

/// The deepest MessagePack nesting that the decoder accepts. Valid records are far shallower.
const MAX_DEPTH: usize = 32;

/// One record in a batch of the log.
#[derive(Debug, Serialize, Deserialize)]
pub enum Record<'a> {
    /// The first record of each segment. It repeats the term and vote, the index up to which a snapshot covers the log,
    /// and the log's last index, so that earlier segments can be removed.
    #[serde(rename = "o")]
    Opening(Ballot, Index, Index),
    #[serde(rename = "b")]
    Ballot(Ballot),
    /// The index of the first entry, the entries, and a commit index. The entries replace any that the log has from
    /// that index on.
    #[serde(rename = "e")]
    Entries(Index, Cow<'a, [Entry]>, Index),
    /// A snapshot covers the log up to this index, so the entries up to it can be dropped.
    #[serde(rename = "t")]
    Trim(Index),
    /// A snapshot replaces the whole log, which now ends at this index.
    #[serde(rename = "r")]
    Reset(Index),
    /// The last record of a segment, written once the next segment exists. If recovery finds this record and no later
    /// segment, it knows that the newest segment has been lost.
    #[serde(rename = "c")]
    Continued,
}

/// Decodes the records in the body of one batch. The caller must stop at the first error, because what follows it
/// cannot be trusted.
pub fn records(body: &[u8]) -> impl Iterator<Item = Result<Record<'static>, rmp_serde::decode::Error>> {
    let mut decoder = rmp_serde::Deserializer::new(body);
    decoder.set_max_depth(MAX_DEPTH);
    std::iter::from_fn(move || (!decoder.get_ref().is_empty()).then(|| Record::deserialize(&mut decoder)))
}

/// The state of the log apart from its entries. The opening record of each segment repeats it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub ballot: Ballot,
    /// The index up to which a snapshot covers the log.
    pub trimmed: Index,
    pub last: Index,
}

impl Summary {
    /// Applies one log record to the term and vote, the trimmed index and the last index.
    pub fn note(&mut self, record: &Record) {
        match *record {
            Record::Opening(ballot, trimmed, last) => *self = Self { ballot, trimmed, last },
            Record::Ballot(ballot) => self.ballot = ballot,
            Record::Entries(first, ref entries, _) => self.last = Index(first.plus(entries.len()).0.saturating_sub(1)),
            Record::Trim(index) => self.trimmed = self.trimmed.max(index),
            Record::Reset(index) => (self.trimmed, self.last) = (index, index),
            Record::Continued => {}
        }
    }
}

/// The log as rebuilt from the records read so far.
#[derive(Default)]
pub struct Replay {
    pub summary: Summary,
    /// The entries at the end of the log. Earlier entries were trimmed, or were in segments that have been removed.
    pub entries: VecDeque<Entry>,
    pub commit: Index,
    /// Whether the segment being read has ended with [`Record::Continued`], so that another must follow.
    pub continued: bool,
}

impl Replay {
    /// Returns the index just before the first entry in `entries`.
    pub fn base(&self) -> Index {
        Index(self.summary.last.0.saturating_sub(self.entries.len() as u64))
    }

    pub fn drop_through(&mut self, index: Index) {
        self.entries.drain(..index.excess_over(self.base()).min(self.entries.len()));
    }

    /// Whether the log agrees with a snapshot at `position`, so that the entries after the snapshot can be kept.
    pub fn follows(&self, position: Position) -> bool {
        let entry = position.index.excess_over(self.base()).checked_sub(1).and_then(|offset| self.entries.get(offset));
        position.index == self.summary.trimmed || entry.is_some_and(|entry| entry.term == position.term)
    }

    /// Replays the records of one batch. `file` names the segment in errors.
    pub fn batch(&mut self, file: &str, body: &[u8]) -> Result<(), Error> {
        for record in records(body) {
            let record = record.map_err(|error| Error::unreadable(file, error))?;
            let last = self.summary.last;
            self.summary.note(&record);
            match record {
                Record::Ballot(_) => {}
                Record::Continued => self.continued = true,
                Record::Trim(index) => self.drop_through(index),
                Record::Reset(_) => self.entries.clear(),
                Record::Opening(..) if self.entries.is_empty() || self.summary.last == last => {}
                Record::Entries(first, entries, commit) if self.commit.max(commit) < first && first <= last.next() => {
                    self.entries.truncate(self.entries.len().saturating_sub(last.next().excess_over(first)));
                    self.entries.extend(entries.into_owned());
                    self.commit = self.commit.max(commit);
                }
                _ => {
                    let cause = format!("the record after entry {last} does not continue the log");
                    return Err(Error::damaged(file, cause));
                }
            }
        }
        Ok(())
    }
}

/// An entry point for fuzzing: replays a single segment, and returns how many entries result. If `is_batch_body` is
/// set, the bytes are taken as the body of one batch, so that the fuzzer need not get past the checksums.
pub fn check_segment(bytes: &[u8], is_batch_body: bool) -> Result<usize, Error> {
    let mut replay = Replay::default();
    let batches = if is_batch_body { vec![bytes] } else { segment::read("segment", bytes)?.batches };
    batches.into_iter().try_for_each(|body| replay.batch("segment", body))?;
    Ok(replay.entries.len())
}
