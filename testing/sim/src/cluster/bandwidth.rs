//! Sends messages over links of limited bandwidth. All the links of a machine share its uplink and its downlink.
//!
//! A link sends one slice at a time, always from the first message in its most urgent lane, as QUIC does with its
//! streams. Links that share a machine take turns. The delay and the faults of [`crate::Network`] are applied after a
//! message's last slice.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use protocol::message::Lane;
use protocol::replication::{self, SLOW_ARRIVAL};
use protocol::{Effect, MemberId, Message, Time};

use crate::Cluster;
use crate::cluster::Event;

/// About how long one slice of a message takes to send. A slice is never smaller than a packet.
const SLICE_TIME: Duration = Duration::from_millis(5);
const PACKET_BYTES: usize = 1200;
/// The bytes that the headers of QUIC, UDP and IP add to every message.
const HEADER_BYTES: usize = 60;
/// A lane drops a new message if this many bytes are already queued. The figure stands for a real link's queue and its
/// stream's buffer together.
const QUEUE_BYTES: usize = 20 << 20;
const LANES_BY_URGENCY: [Lane; 4] = [Lane::Datagram, Lane::Control, Lane::Entries, Lane::Bulk];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    Up,
    Down,
}

/// The speed of a machine's uplink or downlink, and the time at which it is next free.
struct Capacity {
    bytes_per_second: f64,
    busy_until: Time,
}

/// A message that is waiting for a link of limited bandwidth, or is partly sent.
struct QueuedMessage {
    message: Message,
    /// The run numbers of the sending and the receiving process. The message is lost if either process ends.
    runs: [u32; 2],
    bytes_left: usize,
    /// When the message's first slice arrived, or when the receiver was last told that the message is arriving slowly.
    since: Option<Time>,
}

#[derive(Default)]
struct Queues {
    lanes: [VecDeque<QueuedMessage>; 4],
    bytes: [usize; 4],
}

#[derive(Default)]
pub(crate) struct Bandwidth {
    limits: BTreeMap<(MemberId, Direction), Capacity>,
    /// The queues of each link that is sending a slice.
    busy: BTreeMap<(MemberId, MemberId), Queues>,
}

impl Cluster {
    pub fn limit_bandwidth(&mut self, machine: MemberId, direction: Direction, megabits_per_second: f64) {
        let capacity = Capacity { bytes_per_second: megabits_per_second * 125_000.0, busy_until: self.now() };
        self.bandwidth.limits.insert((machine, direction), capacity);
    }

    /// Queues a message on a link of limited bandwidth. Returns false, and does nothing, for any other link.
    pub(crate) fn queue_on_limited_link(&mut self, from: MemberId, to: MemberId, message: &Message) -> bool {
        if ![(from, Direction::Up), (to, Direction::Down)].iter().any(|end| self.bandwidth.limits.contains_key(end)) {
            return false;
        }
        let size = HEADER_BYTES + rmp_serde::to_vec(message).expect("a message can be encoded").len();
        let lane = LANES_BY_URGENCY.iter().position(|&lane| lane == message.lane()).expect("every lane has an urgency");
        let (runs, was_idle) =
            ([from, to].map(|end| self.host_ref(end).run), !self.bandwidth.busy.contains_key(&(from, to)));
        let queues = self.bandwidth.busy.entry((from, to)).or_default();
        if queues.bytes[lane] < QUEUE_BYTES {
            queues.bytes[lane] += size;
            queues.lanes[lane].push_back(QueuedMessage {
                message: message.clone(),
                runs,
                bytes_left: size,
                since: None,
            });
        }
        if was_idle {
            self.send_slice(from, to);
        }
        true
    }

    fn send_slice(&mut self, from: MemberId, to: MemberId) {
        let runs = [from, to].map(|end| self.process(end).map(|_| self.host_ref(end).run));
        let (mut arrives, Bandwidth { limits, busy }) = (self.schedule.now(), &mut self.bandwidth);
        let queues = busy.get_mut(&(from, to)).expect("the link is busy");
        for (lane, bytes) in queues.lanes.iter_mut().zip(&mut queues.bytes) {
            while let Some(lost) = lane.front().filter(|queued_message| queued_message.runs.map(Some) != runs) {
                *bytes -= lost.bytes_left;
                lane.pop_front();
            }
        }
        let Some(lane) = queues.lanes.iter().position(|lane| !lane.is_empty()) else {
            busy.remove(&(from, to));
            return;
        };
        let ends = [(from, Direction::Up), (to, Direction::Down)];
        let rate =
            ends.iter().filter_map(|end| limits.get(end)).map(|end| end.bytes_per_second).fold(f64::MAX, f64::min);
        let queued_message = &mut queues.lanes[lane][0];
        let size = queued_message.bytes_left.min(PACKET_BYTES.max((rate * SLICE_TIME.as_secs_f64()) as usize));
        (queued_message.bytes_left, queues.bytes[lane]) = (queued_message.bytes_left - size, queues.bytes[lane] - size);
        let now = arrives;
        for end in ends {
            if let Some(Capacity { bytes_per_second, busy_until }) = limits.get_mut(&end) {
                *busy_until = now.max(*busy_until) + Duration::from_secs_f64(size as f64 / *bytes_per_second);
                arrives = arrives.max(*busy_until);
            }
        }
        self.schedule.add(arrives, Event::Slice { from, to, lane });
    }

    pub(crate) fn on_slice(&mut self, from: MemberId, to: MemberId, lane: usize) {
        let (now, runs) = (self.now(), [from, to].map(|end| self.process(end).map(|_| self.host_ref(end).run)));
        let queue = &mut self.bandwidth.busy.get_mut(&(from, to)).expect("the link is busy").lanes[lane];
        let queued_message = &mut queue[0];
        if queued_message.runs.map(Some) != runs {
            // One of the two processes has ended, and `send_slice` below drops the message.
        } else if queued_message.bytes_left == 0 {
            let message = queue.pop_front().expect("the lane has a first message").message;
            self.put_on_wire(now, from, to, &message);
        } else if now - *queued_message.since.get_or_insert(now) >= SLOW_ARRIVAL {
            queued_message.since = Some(now);
            if self.network.round_trip(from, to).is_some() {
                let input = replication::Input::SlowArrival(self.running(from).machines.me, LANES_BY_URGENCY[lane]);
                self.post(to, Effect::Replication(input));
            }
        }
        self.send_slice(from, to);
    }
}
