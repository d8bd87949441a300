//! The virtual clock, and the queue of scheduled events.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use protocol::Time;

/// Yields events in order of time. Events with the same time come in the order that they were added.
pub struct Schedule<Event> {
    now: Time,
    added: u64,
    /// The time, sequence number and slot of each event. The events themselves stay in `slots`, so that the heap moves
    /// only small keys.
    due: BinaryHeap<Reverse<(u64, u64, usize)>>,
    slots: Vec<Option<Event>>,
    free: Vec<usize>,
}

fn nanos(time: Time) -> u64 {
    time.0.as_nanos() as u64
}

impl<Event> Schedule<Event> {
    pub fn new() -> Self {
        Self { now: Time::default(), added: 0, due: BinaryHeap::new(), slots: Vec::new(), free: Vec::new() }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn add(&mut self, time: Time, event: Event) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(event);
        self.added += 1;
        self.due.push(Reverse((nanos(time.max(self.now)), self.added, slot)));
    }

    /// Moves the clock to the next event, or to `limit` if there is none by then.
    pub fn next(&mut self, limit: Time) -> Option<Event> {
        let Some(&Reverse((time, _, slot))) = self.due.peek().filter(|next| next.0.0 <= nanos(limit)) else {
            self.now = limit;
            return None;
        };
        self.due.pop();
        self.now = Time(std::time::Duration::from_nanos(time));
        self.free.push(slot);
        self.slots[slot].take()
    }
}
