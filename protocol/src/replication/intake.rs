//! The commands that a leader has taken and not yet appended.
//!
//! They join the log only when they can leave for the followers, so that a round costs one sync however it was gathered.
//! Commands on leases go first, and other writes follow as far as the [`Window`] allows.

use std::collections::VecDeque;

use super::Step;
use super::window::Window;
use crate::{Entry, Index, Time};

#[derive(Debug, Default)]
pub(super) struct Intake {
    /// Grants, renewals and ticks. They keep their order, so a tick in the log is never older than a grant or a renewal
    /// before it.
    urgent: Vec<Entry>,
    writes: VecDeque<Entry>,
    bytes: usize,
    window: Window,
}

impl Intake {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push_urgent(&mut self, entry: Entry) {
        self.bytes += entry.size();
        self.urgent.push(entry);
    }

    pub fn push_write(&mut self, entry: Entry) {
        self.bytes += entry.size();
        self.writes.push_back(entry);
    }

    /// How many commands are worth a round now. Writes count only if the window has room for the first of them.
    pub fn ready(&self, step: &Step) -> usize {
        let fits = |write: &Entry| self.window.admits(step.now, step.log.bytes_after(step.log.commit()), write.size());
        self.urgent.len() + if self.writes.front().is_some_and(fits) { self.writes.len() } else { 0 }
    }

    /// Appends `own`, an entry of the leader's making that must get the next index, and then all that may go.
    pub fn append(&mut self, own: Option<Entry>, step: &mut Step) {
        let mut uncommitted = step.log.bytes_after(step.log.commit());
        let (before, mut last_size, mut entries) = (uncommitted, None, Vec::from_iter(own));
        uncommitted += self.urgent.iter().map(Entry::size).sum::<usize>();
        entries.reserve(self.urgent.len() + self.writes.len());
        entries.append(&mut self.urgent);
        while let Some(size) = self.writes.front().map(Entry::size)
            && self.window.admits(step.now, uncommitted, size)
        {
            entries.extend(self.writes.pop_front());
            (uncommitted, last_size) = (uncommitted + size, Some(size));
        }
        self.bytes -= uncommitted - before;
        if !entries.is_empty() {
            step.log.append(step.now, step.term(), entries, step.out);
        }
        if let Some(last_size) = last_size {
            self.window.on_appended(step.now, step.log.last().index, last_size, uncommitted);
        }
    }

    pub fn on_committed(&mut self, now: Time, commit: Index) {
        self.window.on_committed(now, commit);
    }
}
