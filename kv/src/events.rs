//! Reading the changes in the order they were made, a bounded step at a time. A reader keeps only a revision.

use std::ops::ControlFlow;

use crate::history::{Record, first_from};
use crate::{KeyRange, KeyValue, Refusal, Revision, Store};

/// A step ends with the revision in which it passes either of these.
const STEP_CHANGES: usize = 1024;
const STEP_BYTES: u64 = 128 << 10;

/// A deletion has version 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub change: KeyValue,
    pub previous: Option<KeyValue>,
}

/// Which changes a reader wants.
#[derive(Clone, Debug, Default)]
pub struct Interest {
    pub keys: KeyRange,
    pub skip_puts: bool,
    pub skip_deletes: bool,
    pub want_previous: bool,
}

impl Store {
    pub(crate) fn records_from(&self, revision: Revision) -> impl Iterator<Item = &Record> {
        (first_from(&self.changes, revision)..self.changes.len()).map(|place| &*self.changes[place])
    }

    /// A revision of many changes that a step would end in, and whether the step starts with it.
    fn bulk_revision(&self, from: Revision) -> Option<(Revision, bool)> {
        let first = first_from(&self.changes, from);
        let after = |steps: usize| self.changes.get(first + steps * STEP_CHANGES).map(|change| change.mod_revision);
        let bulk = after(1).filter(|_| after(1) == after(2))?;
        Some((bulk, after(0) == Some(bulk)))
    }

    /// The version that a change replaced. It is held for as long as the change is.
    pub(crate) fn replaced_by(&self, change: &Record) -> Option<&Record> {
        let history = self.keys.get(&change.key).filter(|_| change.version != 1)?;
        history.at(change.mod_revision - 1).map(|record| &**record)
    }

    /// Returns the last revision that was shown whole. `visitor` may ask to stop at the end of a revision.
    fn step(
        &self,
        from: Revision,
        until: Revision,
        mut visitor: impl FnMut(&Record) -> ControlFlow<()>,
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

    /// Shows the keys changed in one step from a revision on, and returns the revision that the step reached.
    pub fn changed_keys(&self, from: Revision, mut visitor: impl FnMut(&[u8], Revision)) -> Result<Revision, Refusal> {
        self.step(from, self.revision, |record| {
            visitor(&record.key, record.mod_revision);
            ControlFlow::Continue(())
        })
    }

    /// The events of one step, and the revision that it reached, which is at most `until`.
    pub fn events(
        &self,
        interest: &Interest,
        from: Revision,
        until: Revision,
    ) -> Result<(Vec<Event>, Revision), Refusal> {
        let (mut events, mut bytes) = (Vec::new(), 0);
        let mut take = |record: &Record| {
            let skipped = if record.exists() { interest.skip_puts } else { interest.skip_deletes };
            if !skipped && interest.keys.contains(&record.key) {
                let previous = interest.want_previous.then(|| self.replaced_by(record)).flatten();
                bytes += record.size() + previous.map_or(0, Record::size);
                events.push(Event { change: record.to_key_value(), previous: previous.map(Record::to_key_value) });
            }
            if bytes < STEP_BYTES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        // A delete of many keys may wake a watch on each. Those look up their own keys, and do not each read it all.
        let is_narrow = || from >= self.compacted && !self.spans_more_than(&interest.keys, STEP_CHANGES);
        let reached = match self.bulk_revision(from).filter(|&(bulk, _)| bulk <= until && is_narrow()) {
            None => self.step(from, until, take)?,
            Some((bulk, false)) => self.step(from, bulk - 1, take)?,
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
        Ok((events, reached))
    }

    /// A hash of all that can be read from the compaction mark to `revision`. It visits all of that.
    pub fn hash_through(&self, revision: Option<Revision>) -> Result<u64, Refusal> {
        let revision = self.readable(revision)?;
        let mut sum = 0u64;
        self.visit(&KeyRange::onward(Default::default()), self.compacted, |record| {
            sum = sum.wrapping_add(record.hash());
            ControlFlow::Continue(())
        });
        let later = self.records_from(self.compacted + 1).take_while(|record| record.mod_revision <= revision);
        Ok(later.map(Record::hash).fold(sum, u64::wrapping_add))
    }
}
