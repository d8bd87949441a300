//! The leader's pipeline of direct messages to one follower: all its entries in mode `raft`, and repairs otherwise.

use std::collections::VecDeque;

use crate::Index;

const MAX_MESSAGES_IN_FLIGHT: usize = 256;
const MAX_BYTES_IN_FLIGHT: usize = 4 << 20;

#[derive(Debug)]
pub(super) struct Stream {
    /// The entries up to here have been sent.
    pub sent: Index,
    /// A repair ends here, and rounds bring the rest.
    pub goal: Index,
    /// Refusals of messages sent before the last rewind carry a lower number, and are ignored.
    pub attempt: u32,
    /// The follower needs a snapshot, so entries would be wasted on it.
    pub paused: bool,
    /// The last index and the size of each unacknowledged message.
    in_flight: VecDeque<(Index, usize)>,
    bytes: usize,
}

impl Stream {
    pub fn new(sent: Index, goal: Index, attempt: u32) -> Self {
        Self { sent, goal, attempt, paused: false, in_flight: VecDeque::new(), bytes: 0 }
    }

    pub fn can_send(&self) -> bool {
        !self.paused && self.in_flight.len() < MAX_MESSAGES_IN_FLIGHT && self.bytes < MAX_BYTES_IN_FLIGHT
    }

    pub fn on_sent(&mut self, entries: usize, bytes: usize) {
        self.sent = self.sent.plus(entries);
        self.in_flight.push_back((self.sent, bytes));
        self.bytes += bytes;
    }

    pub fn on_accepted(&mut self, index: Index) {
        self.sent = self.sent.max(index);
        self.paused = false;
        while let Some(&(_, bytes)) = self.in_flight.front().filter(|(last, _)| *last <= index) {
            self.in_flight.pop_front();
            self.bytes -= bytes;
        }
    }
}
