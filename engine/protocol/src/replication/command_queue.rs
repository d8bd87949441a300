//! The commands that the leader has accepted but not yet appended to its log.
//!
//! Commands are appended only when they can be sent to the followers, so a round costs one sync however many separate
//! requests it holds. Lease commands are appended first. Other writes follow as far as the [`Window`] allows.

use std::collections::VecDeque;

use super::Step;
use super::window::Window;
use crate::{Body, Entry, Index, Time};

#[derive(Debug, Default)]
pub(super) struct CommandQueue {
    /// Lease grants, lease renewals and ticks of the lease clock, which do not wait for the limit on uncommitted bytes.
    /// They keep their order, so a tick never comes after a grant or renewal that arrived later than the tick was made.
    urgent: Vec<Entry>,
    /// All other commands, in order of arrival.
    writes: VecDeque<Entry>,
    /// The total size of the entries in both queues.
    bytes: usize,
    window: Window,
}

/// Whether ordinary writes must wait until a checkpoint has freed some of the log's memory.
fn is_log_full(step: &Step) -> bool {
    step.log.awaits_checkpoint(step.view.settings.max_log_bytes)
}

impl CommandQueue {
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

    /// The number of entries that are ready for a round. The ordinary writes are counted only if the first of them fits
    /// under the limit on uncommitted bytes.
    pub fn ready(&self, step: &Step) -> usize {
        let uncommitted = step.log.bytes_after(step.log.commit());
        let fits =
            |write: &Entry| self.window.admits(step.now, uncommitted, write.size()) || self.window.must_admit_write();
        let writes = if self.writes.front().is_some_and(fits) && !is_log_full(step) { self.writes.len() } else { 0 };
        self.urgent.len() + writes + usize::from(self.window.needs_probe(uncommitted))
    }

    /// Appends to the log every queued command that may go now. If `own` is given, it is appended first: it is an entry
    /// that the leader itself has made, and that must get the next index.
    pub fn append(&mut self, own: Option<Entry>, step: &mut Step) {
        let before = step.log.bytes_after(step.log.commit());
        let probe = || self.window.needs_probe(before).then(|| Entry::new(step.term(), Body::Empty));
        let mut entries = Vec::from_iter(own.or_else(probe));
        let mut taken = self.urgent.iter().map(Entry::size).sum::<usize>();
        entries.reserve(self.urgent.len() + self.writes.len());
        entries.append(&mut self.urgent);
        let waiting = self.writes.len();
        while let Some(size) = self.writes.front().map(Entry::size)
            && !is_log_full(step)
            && (self.window.admits(step.now, before + taken, size)
                || (self.writes.len() == waiting && self.window.must_admit_write()))
        {
            entries.extend(self.writes.pop_front());
            taken += size;
        }
        self.bytes -= taken;
        if !entries.is_empty() {
            step.log.append(step.now, step.term(), entries, step.out);
            let after = step.log.bytes_after(step.log.commit());
            self.window.on_appended(step.now, step.log.last().index, (before, after), self.writes.len() < waiting);
        }
        if !self.writes.is_empty() && !is_log_full(step) {
            self.window.on_full(step.now);
        }
    }

    pub fn on_committed(&mut self, now: Time, commit: Index) {
        self.window.on_committed(now, commit);
    }
}
