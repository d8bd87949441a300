//! The records of the log, and the state that reading them in order builds.

use std::borrow::Cow;
use std::collections::VecDeque;

use protocol::{Ballot, Entry, Index, Position};
use serde::{Deserialize, Serialize};

use crate::{Error, segment};

/// No record is nested nearly this deep.
const MAX_DEPTH: usize = 32;

#[derive(Debug, Serialize, Deserialize)]
pub enum Record<'a> {
    /// Starts each segment with what the earlier ones would have said: the ballot, the trimmed part, and the last index.
    #[serde(rename = "o")]
    Opening(Ballot, Index, Index),
    #[serde(rename = "b")]
    Ballot(Ballot),
    /// The first index, the entries that replace the log from there, and a commit index.
    #[serde(rename = "e")]
    Entries(Index, Cow<'a, [Entry]>, Index),
    /// A snapshot stands for the log up to here.
    #[serde(rename = "t")]
    Trim(Index),
    /// A snapshot stands for the whole log, which now ends here.
    #[serde(rename = "r")]
    Reset(Index),
    /// Ends a segment once the next exists. Without it, a lost last segment would go unnoticed.
    #[serde(rename = "c")]
    Continued,
}

/// Those of one batch. Nothing after the first error can be trusted.
pub fn records(body: &[u8]) -> impl Iterator<Item = Result<Record<'static>, rmp_serde::decode::Error>> {
    let mut decoder = rmp_serde::Deserializer::new(body);
    decoder.set_max_depth(MAX_DEPTH);
    std::iter::from_fn(move || (!decoder.get_ref().is_empty()).then(|| Record::deserialize(&mut decoder)))
}

/// What an opening record repeats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub ballot: Ballot,
    pub trimmed: Index,
    pub last: Index,
}

impl Summary {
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

#[derive(Default)]
pub struct Replay {
    pub summary: Summary,
    /// The last entries of the log. Earlier ones were trimmed, or are in segments that are gone.
    pub entries: VecDeque<Entry>,
    pub commit: Index,
    pub continued: bool,
}

impl Replay {
    /// The index before the first entry held.
    pub fn base(&self) -> Index {
        Index(self.summary.last.0.saturating_sub(self.entries.len() as u64))
    }

    pub fn drop_through(&mut self, index: Index) {
        self.entries.drain(..index.since(self.base()).min(self.entries.len()));
    }

    /// Whether the entries after a snapshot at this position follow on from it.
    pub fn follows(&self, position: Position) -> bool {
        let entry = position.index.since(self.base()).checked_sub(1).and_then(|offset| self.entries.get(offset));
        position.index == self.summary.trimmed || entry.is_some_and(|entry| entry.term == position.term)
    }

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
                    self.entries.truncate(self.entries.len().saturating_sub(last.next().since(first)));
                    self.entries.extend(entries.into_owned());
                    self.commit = self.commit.max(commit);
                }
                _ => return Err(Error::damaged(file, format_args!("what follows entry {last} is out of place"))),
            }
        }
        Ok(())
    }
}

/// Reads one segment by itself, and returns how many entries it leaves. With `framed`, the bytes are taken as the
/// body of one batch, so that a fuzzer gets past the checksums.
pub fn check_segment(bytes: &[u8], framed: bool) -> Result<usize, Error> {
    let mut replay = Replay::default();
    let batches = if framed { vec![bytes] } else { segment::read("segment", bytes)?.batches };
    batches.into_iter().try_for_each(|body| replay.batch("segment", body))?;
    Ok(replay.entries.len())
}
