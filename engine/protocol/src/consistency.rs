//! The consistency check, in which members compare hashes of their replicated state at the same index.
//!
//! Each member regularly asks one peer for its hashes. If a hash differs, the member asks all its peers. It stops if a
//! majority of the voters agree on a hash that differs from its own.

use std::collections::{BTreeMap, VecDeque};

pub use crate::mail::consistency::{Event, Input};
pub use crate::message::StateHash;
use crate::view::View;
use crate::{Effect, Index, Machine, MemberId, Message, StopReason, Time};

type Effects = crate::Effects<Event>;

/// Every member remembers its hash at each index that is a multiple of this number. Busy members are seldom at the same
/// index at the same time, so they need such hash points in order to compare.
const HASH_POINT_ENTRIES: u64 = 256;
const MAX_HASH_POINTS: usize = 1024;
/// A request for hashes names the last applied index and this many of the newest hash points. One hash point is not
/// enough, because the peer may not have reached the newest one yet.
const HASH_POINTS_ASKED: usize = 2;
/// A member starts a comparison once in this many election timeouts.
const PERIOD_TIMEOUTS: u32 = 5;

/// The machine that compares this member's state with that of its peers.
#[derive(Debug)]
pub struct ConsistencyCheck {
    view: View,
    /// The hash at the last index that this member has applied.
    latest: Option<StateHash>,
    /// The hashes at the recent hash points, the newest first.
    hash_points: VecDeque<StateHash>,
    /// This member's hashes at the log indexes that it last asked its peers about.
    own_hashes: Vec<StateHash>,
    /// For each peer that has disagreed with the last request for hashes, those of its hashes that differ from this
    /// member's.
    differing_hashes: BTreeMap<MemberId, Vec<StateHash>>,
    /// Whether the last request for hashes has been sent to all peers, which happens once one peer disagrees.
    has_asked_all: bool,
    /// A counter that picks the peer to ask, so that each peer is asked in turn.
    peer_cursor: usize,
    /// When the next comparison starts.
    due: Time,
}

/// Whether every member must remember the hash of its state at this index.
pub fn is_hash_point(index: Index) -> bool {
    index.0.is_multiple_of(HASH_POINT_ENTRIES)
}

impl ConsistencyCheck {
    pub(crate) fn new(view: View, now: Time) -> Self {
        Self {
            latest: None,
            hash_points: VecDeque::new(),
            own_hashes: Vec::new(),
            differing_hashes: BTreeMap::new(),
            has_asked_all: false,
            peer_cursor: view.me.0.into(),
            due: now + view.settings.election_timeout,
            view,
        }
    }

    fn ask(&self, to: Vec<MemberId>, out: &mut Effects) {
        out.send_all(to, Message::HashRequest(self.own_hashes.iter().map(|hash| hash.0).collect()));
    }

    /// Compares a peer's hashes with this member's. At the first difference, this member asks all its peers. If a
    /// majority of the voters agree on a hash that differs from this member's, this member stops.
    fn on_reply(&mut self, from: MemberId, mut hashes: Vec<StateHash>, out: &mut Effects) {
        hashes.truncate(self.own_hashes.len());
        hashes.retain(|theirs| self.own_hashes.iter().any(|own| own.0 == theirs.0 && own.1 != theirs.1));
        if hashes.is_empty() || self.view.membership.member(from).is_none() {
            return;
        }
        self.differing_hashes.insert(from, hashes.clone());
        let agreed = |hash| {
            self.view
                .membership
                .is_majority(|id| self.differing_hashes.get(&id).is_some_and(|held| held.contains(hash)))
        };
        if let Some(&(index, _)) = hashes.iter().find(|hash| agreed(hash)) {
            out.push(Effect::Stop(StopReason::Diverged(index)));
        } else if !std::mem::replace(&mut self.has_asked_all, true) {
            out.event(Event::Disagreed(from, hashes[0].0));
            self.ask(self.view.others(), out);
        }
    }
}

impl Machine for ConsistencyCheck {
    type Input = Input;
    type Event = Event;

    fn handle(&mut self, _now: Time, input: Input, out: &mut Effects) {
        match input {
            Input::Membership(membership) => self.view.membership = membership,
            Input::Applied(hash) => {
                self.latest = Some(hash);
                if is_hash_point(hash.0) {
                    self.hash_points.truncate(MAX_HASH_POINTS - 1);
                    self.hash_points.push_front(hash);
                }
            }
            Input::Peer(from, Message::HashRequest(indexes)) => {
                let known = |index| self.latest.iter().chain(&self.hash_points).find(|hash| hash.0 == index).copied();
                out.send(
                    from,
                    Message::HashReply(indexes.into_iter().take(1 + HASH_POINTS_ASKED).filter_map(known).collect()),
                );
            }
            Input::Peer(from, Message::HashReply(hashes)) => self.on_reply(from, hashes, out),
            Input::Peer(..) => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        Some(self.due)
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        if now < self.due {
            return;
        }
        self.due = now + self.view.settings.election_timeout * PERIOD_TIMEOUTS;
        self.own_hashes = self.latest.iter().chain(self.hash_points.iter().take(HASH_POINTS_ASKED)).copied().collect();
        self.differing_hashes.clear();
        self.has_asked_all = false;
        self.peer_cursor += 1;
        let others = self.view.others();
        if !others.is_empty() && !self.own_hashes.is_empty() {
            self.ask(vec![others[self.peer_cursor % others.len()]], out);
        }
    }
}
