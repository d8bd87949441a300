//! Reads the store's changes in revision order, for watches.
//!
//! Each call reads one *step*, which is a bounded run of whole revisions. A watch needs no queue: it remembers only the
//! revision that it has reached.

use std::ops::ControlFlow;
use std::sync::Arc;

use crate::history::first_from;
use crate::record::Record;
use crate::{KeyRange, Refusal, Revision, Store};

/// Once a read for a watch has covered this many changes, it stops at the end of the current revision.
const STEP_CHANGES: usize = 1024;
/// The most bytes of events that one read for a watch returns, unless a single revision is larger. Most gRPC clients
/// refuse messages over 4 MiB.
const STEP_BYTES: u64 = (4 << 20) - 1024;

/// One change that a watch reports. The record of a deletion has version 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub change: Arc<Record>,
    /// The version that the change replaced, if the watch asked for it and it can still be read.
    pub previous: Option<Arc<Record>>,
}

/// The filter of a watch: which changes it wants, and whether it wants the previous versions.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct WatchFilter {
    pub keys: KeyRange,
    pub skip_puts: bool,
    pub skip_deletes: bool,
    pub want_previous: bool,
}

/// A reader's position in the store's list of changes. It can lie in the middle of a revision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChangeCursor {
    /// The last revision whose changes have all been read.
    pub revision: Revision,
    /// How many changes of the following revision have been read.
    pub changes: usize,
}

impl ChangeCursor {
    pub fn after(revision: Revision) -> Self {
        Self { revision, changes: 0 }
    }
}

impl Store {
    /// Returns the changes at or after `revision`, oldest first, including compacted changes that have not been freed
    /// yet.
    pub(crate) fn records_from(&self, revision: Revision) -> impl Iterator<Item = &Arc<Record>> {
        (first_from(&self.changes, revision)..self.changes.len()).map(|position| &self.changes[position])
    }

    /// Checks whether a read that starts at revision `from` would run into a *bulk revision*, which by itself has more
    /// than [`STEP_CHANGES`] changes. Returns that revision, and whether it is the first revision that the read would
    /// cover.
    fn bulk_revision(&self, from: Revision) -> Option<(Revision, bool)> {
        let first = first_from(&self.changes, from);
        let after = |steps: usize| self.changes.get(first + steps * STEP_CHANGES).map(|change| change.mod_revision);
        let bulk = after(1).filter(|_| after(1) == after(2))?;
        Some((bulk, after(0) == Some(bulk)))
    }

    /// Returns the version that a change replaced, or `None` if the change created the key. The store keeps that
    /// version until the change has been compacted and cleaned up.
    pub(crate) fn replaced_by(&self, change: &Record) -> Option<&Arc<Record>> {
        let history = self.keys.get(&change.key).filter(|_| change.version != 1)?;
        history.at(change.mod_revision - 1)
    }

    /// Calls `visitor` with the changes of a bounded run of whole revisions, from `from` to at most `until`, and
    /// returns the last revision covered. If `visitor` returns `Break`, the run stops at the end of the current
    /// revision.
    fn step(
        &self,
        from: Revision,
        until: Revision,
        mut visitor: impl FnMut(&Arc<Record>) -> ControlFlow<()>,
    ) -> Result<Revision, Refusal> {
        if from < self.compacted {
            return Err(Refusal::Compacted);
        }
        let mut until = until.min(self.revision);
        for (seen, record) in self.records_from(from).enumerate() {
            if record.mod_revision > until {
                break;
            }
            if visitor(record).is_break() || seen >= STEP_CHANGES {
                until = record.mod_revision;
            }
        }
        Ok(until)
    }

    /// Calls `visitor` with the key and revision of a bounded number of changes after `position`, and returns the new
    /// position. Unlike [`Self::events`], it may stop in the middle of a revision.
    pub fn changed_keys(
        &self,
        position: ChangeCursor,
        mut visitor: impl FnMut(&[u8], Revision),
    ) -> Result<ChangeCursor, Refusal> {
        if position.revision + 1 < self.compacted {
            return Err(Refusal::Compacted);
        }
        let first = first_from(&self.changes, position.revision + 1) + position.changes;
        let end = self.changes.len().min(first + STEP_CHANGES);
        (first..end)
            .map(|position| &self.changes[position])
            .for_each(|record| visitor(&record.key, record.mod_revision));
        Ok(self.changes.get(end).map_or(ChangeCursor::after(self.revision), |next| ChangeCursor {
            revision: next.mod_revision - 1,
            changes: end - first_from(&self.changes, next.mod_revision),
        }))
    }

    /// If [`Self::events`] with the same arguments would be slow, because it must scan one revision with very many
    /// changes, returns that revision. `None` means that the call would be quick.
    pub fn long_step(&self, filter: &WatchFilter, from: Revision, until: Revision) -> Option<Revision> {
        let (bulk, is_next) = self.bulk_revision(from)?;
        (is_next && bulk <= until && from >= self.compacted && !self.is_narrow(filter)).then_some(bulk)
    }

    /// Whether a watch covers few enough keys to find its events by looking those keys up. One large delete can wake a
    /// watch on each deleted key, and those watches must not each scan the whole delete.
    fn is_narrow(&self, filter: &WatchFilter) -> bool {
        !self.spans_more_than(&filter.keys, STEP_CHANGES)
    }

    /// Reads a bounded run of whole revisions for a watch, starting at revision `from`. Returns the matching events and
    /// the last revision covered, which is at most `until`.
    pub fn events(
        &self,
        filter: &WatchFilter,
        from: Revision,
        until: Revision,
    ) -> Result<(Vec<Event>, Revision), Refusal> {
        self.events_within(STEP_BYTES, filter, from, until)
    }

    /// Like [`Self::events`], but returns at most `max_bytes` of events, unless a single revision is larger than that.
    pub fn events_within(
        &self,
        max_bytes: u64,
        filter: &WatchFilter,
        from: Revision,
        until: Revision,
    ) -> Result<(Vec<Event>, Revision), Refusal> {
        let (mut events, mut bytes) = (Vec::new(), 0);
        let mut take = |record: &Arc<Record>| {
            let skipped = if record.exists() { filter.skip_puts } else { filter.skip_deletes };
            if !skipped && filter.keys.contains(&record.key) {
                // A change at the compaction revision gets no previous version, because that version has been
                // compacted. Kubernetes relies on its absence.
                let has_previous = filter.want_previous && record.mod_revision > self.compacted;
                let previous = has_previous.then(|| self.replaced_by(record)).flatten();
                bytes += record.size() + previous.map_or(0, |previous| previous.size());
                events.push(Event { change: record.clone(), previous: previous.cloned() });
            }
            if bytes <= max_bytes { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let reached = match self.bulk_revision(from).filter(|&(bulk, _)| bulk <= until && from >= self.compacted) {
            None => self.step(from, until, take)?,
            Some((bulk, false)) => self.step(from, bulk - 1, take)?,
            Some((bulk, true)) if !self.is_narrow(filter) => self.step(from, bulk, take)?,
            Some((bulk, true)) => {
                if let Some(bounds) = filter.keys.bounds() {
                    let _ = self.keys.visit(bounds, None, &mut |history| {
                        history.changes_at(bulk).for_each(|record| _ = take(record));
                        ControlFlow::<()>::Continue(())
                    });
                }
                bulk
            }
        };
        let earlier = events.partition_point(|event| event.change.mod_revision < reached);
        if bytes > max_bytes && earlier > 0 {
            events.truncate(earlier);
            return Ok((events, reached - 1));
        }
        Ok((events, reached))
    }
}
