//! Reading the changes in the order they were made, a bounded step at a time. A reader keeps only a revision.

use std::ops::ControlFlow;
use std::sync::Arc;

use crate::history::{Record, first_from};
use crate::{KeyRange, Refusal, Revision, Store};

/// A step ends with the revision in which it passes this many changes.
const STEP_CHANGES: usize = 1024;
/// Only a step of one revision has more. Most gRPC clients take no message of over 4 MiB.
const STEP_BYTES: u64 = (4 << 20) - 1024;

/// A deletion has version 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub change: Arc<Record>,
    pub previous: Option<Arc<Record>>,
}

/// Which changes a reader wants.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Interest {
    pub keys: KeyRange,
    pub skip_puts: bool,
    pub skip_deletes: bool,
    pub want_previous: bool,
}

/// How far the changes have been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The last revision that was read whole.
    pub revision: Revision,
    /// How many changes of the next one were read too.
    pub changes: usize,
}

impl Place {
    pub fn after(revision: Revision) -> Self {
        Self { revision, changes: 0 }
    }
}

impl Store {
    pub(crate) fn records_from(&self, revision: Revision) -> impl Iterator<Item = &Arc<Record>> {
        (first_from(&self.changes, revision)..self.changes.len()).map(|position| &self.changes[position])
    }

    /// A revision of many changes that a step would end in, and whether the step starts with it.
    fn bulk_revision(&self, from: Revision) -> Option<(Revision, bool)> {
        let first = first_from(&self.changes, from);
        let after = |steps: usize| self.changes.get(first + steps * STEP_CHANGES).map(|change| change.mod_revision);
        let bulk = after(1).filter(|_| after(1) == after(2))?;
        Some((bulk, after(0) == Some(bulk)))
    }

    /// The version that a change replaced. It is held for as long as the change is.
    pub(crate) fn replaced_by(&self, change: &Record) -> Option<&Arc<Record>> {
        let history = self.keys.get(&change.key).filter(|_| change.version != 1)?;
        history.at(change.mod_revision - 1)
    }

    /// Returns the last revision that was shown whole. `visitor` may ask to stop at the end of a revision.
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

    /// Shows the keys of a bounded number of changes after `position`, and returns how far that got. Unlike a step of
    /// [`Self::events`] it may end within a revision.
    pub fn changed_keys(&self, position: Place, mut visitor: impl FnMut(&[u8], Revision)) -> Result<Place, Refusal> {
        if position.revision + 1 < self.compacted {
            return Err(Refusal::Compacted);
        }
        let first = first_from(&self.changes, position.revision + 1) + position.changes;
        let end = self.changes.len().min(first + STEP_CHANGES);
        (first..end)
            .map(|position| &self.changes[position])
            .for_each(|record| visitor(&record.key, record.mod_revision));
        Ok(self.changes.get(end).map_or(Place::after(self.revision), |next| Place {
            revision: next.mod_revision - 1,
            changes: end - first_from(&self.changes, next.mod_revision),
        }))
    }

    /// If the next step of [`Self::events`] would read all of one revision of many changes: that revision.
    /// Every other step is short.
    pub fn long_step(&self, interest: &Interest, from: Revision, until: Revision) -> Option<Revision> {
        let (bulk, is_next) = self.bulk_revision(from)?;
        (is_next && bulk <= until && from >= self.compacted && !self.is_narrow(interest)).then_some(bulk)
    }

    /// A delete of many keys may wake a watch on each. Those look up their own keys, and do not each read it all.
    fn is_narrow(&self, interest: &Interest) -> bool {
        !self.spans_more_than(&interest.keys, STEP_CHANGES)
    }

    /// The events of one step, and the revision that it reached, which is at most `until`.
    pub fn events(
        &self,
        interest: &Interest,
        from: Revision,
        until: Revision,
    ) -> Result<(Vec<Event>, Revision), Refusal> {
        self.events_within(STEP_BYTES, interest, from, until)
    }

    /// As [`Self::events`], for a reader that takes steps of another size.
    pub fn events_within(
        &self,
        max_bytes: u64,
        interest: &Interest,
        from: Revision,
        until: Revision,
    ) -> Result<(Vec<Event>, Revision), Refusal> {
        let (mut events, mut bytes) = (Vec::new(), 0);
        let mut take = |record: &Arc<Record>| {
            let skipped = if record.exists() { interest.skip_puts } else { interest.skip_deletes };
            if !skipped && interest.keys.contains(&record.key) {
                // What a change at the mark replaced can no longer be read, and Kubernetes counts on its absence.
                let has_previous = interest.want_previous && record.mod_revision > self.compacted;
                let previous = has_previous.then(|| self.replaced_by(record)).flatten();
                bytes += record.size() + previous.map_or(0, |previous| previous.size());
                events.push(Event { change: record.clone(), previous: previous.cloned() });
            }
            if bytes <= max_bytes { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let reached = match self.bulk_revision(from).filter(|&(bulk, _)| bulk <= until && from >= self.compacted) {
            None => self.step(from, until, take)?,
            Some((bulk, false)) => self.step(from, bulk - 1, take)?,
            Some((bulk, true)) if !self.is_narrow(interest) => self.step(from, bulk, take)?,
            Some((bulk, true)) => {
                if let Some(bounds) = interest.keys.bounds() {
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
