//! Decides how many bytes a member that catches up lets its source have on their way.
//!
//! The window is what has arrived in the last second. On a fast link with a long round trip it doubles with each round
//! trip until the link is full. On a thin link it stays at one message, so a request that is repeated wastes little.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Time;

const SPAN: Duration = Duration::from_secs(1);
/// The largest window. It is what one stream of a link may have on its way, and less than the link queues for it.
const MAX_BYTES: usize = 8 << 20;
const MAX_ARRIVALS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct TransferWindow {
    arrivals: VecDeque<(Time, usize)>,
}

impl TransferWindow {
    pub fn on_arrival(&mut self, now: Time, bytes: usize) {
        if self.arrivals.len() == MAX_ARRIVALS {
            self.arrivals.pop_front();
        }
        self.arrivals.push_back((now, bytes));
    }

    pub fn bytes(&self, now: Time) -> usize {
        let recent = self.arrivals.iter().rev().take_while(|&&(then, _)| now - then <= SPAN);
        recent.map(|(_, bytes)| bytes).sum::<usize>().min(MAX_BYTES)
    }

    /// Falls back to one message at a time, after a message seems to have been lost.
    pub fn close(&mut self) {
        self.arrivals.clear();
    }
}
