//! The leader's pipeline of direct AppendEntries to one follower. It carries all entries in mode `raft`, and only
//! repairs in the other modes. A member that serves a peer's pulls tracks its replies in the same way.

use std::collections::VecDeque;

use crate::Index;

const MAX_MESSAGES_IN_FLIGHT: usize = 256;
const MAX_BYTES_IN_FLIGHT: usize = 4 << 20;

/// The leader's sending state for one follower.
#[derive(Debug)]
pub(super) struct Stream {
    /// The last index that has been sent. Raft's `nextIndex` is the index after it.
    pub sent: Index,
    /// The last index that this stream must send in order to repair the follower's log. Rounds bring the entries after
    /// it.
    pub repair_through: Index,
    /// The number that this stream's messages hold and that the follower's refusals repeat. A refusal with another
    /// number replies to a message from before the stream was restarted, and does not restart the stream again.
    pub attempt: u32,
    /// Whether sending is paused because the follower needs a snapshot and could not use entries.
    pub paused: bool,
    /// The last index and the size of each unacknowledged message.
    in_flight: VecDeque<(Index, usize)>,
    /// The total size of the unacknowledged messages.
    bytes: usize,
}

impl Stream {
    pub fn new(sent: Index, repair_through: Index, attempt: u32) -> Self {
        Self { sent, repair_through, attempt, paused: false, in_flight: VecDeque::new(), bytes: 0 }
    }

    pub fn can_send(&self) -> bool {
        !self.paused && self.has_room(MAX_BYTES_IN_FLIGHT)
    }

    /// Whether less than `window` bytes, and not too many messages, are unacknowledged.
    pub fn has_room(&self, window: usize) -> bool {
        self.in_flight.len() < MAX_MESSAGES_IN_FLIGHT && self.bytes < window
    }

    pub fn bytes_in_flight(&self) -> usize {
        self.bytes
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
