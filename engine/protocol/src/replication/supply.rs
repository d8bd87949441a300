//! Serves the pulls of peers that are behind. In Raft only the leader sends entries. Here a follower may serve the part
//! of its log that it has matched with the current leader.
//!
//! Each pull names a window, and this member keeps that many bytes of replies on their way. Entries that have left
//! memory are read from disk by the host, one message at a time.

use std::collections::BTreeMap;

use super::Step;
use super::stream::Stream;
use crate::message::{Pull, PullReply};
use crate::{Effect, Entry, Index, MemberId, Message, Position, SnapshotTask};

/// The replies to one peer.
#[derive(Debug)]
struct Replies {
    stream: Stream,
    window: usize,
    /// Whether the host is reading the next entries from disk.
    is_reading: bool,
}

/// The state of the pulls that this member serves in one term.
#[derive(Debug, Default)]
pub(super) struct Supplier {
    peers: BTreeMap<MemberId, Replies>,
}

impl Supplier {
    /// Replies to a pull with entries up to `matched`, the last index known to equal the leader's log. If the pull is a
    /// candidate's request to copy this member's log, the whole log is served.
    pub fn on_pull(&mut self, to: MemberId, pull: Pull, matched: Index, step: &mut Step) {
        if pull.is_log_transfer {
            let end = step.log.last().index;
            let after = step.log.shared_with(pull.last, pull.matched, end);
            return match step.log.position(after) {
                Some(previous) => reply(to, (previous, step.log.batch(after, end, usize::MAX)), end, true, step),
                None => step.out.send(to, Message::NeedSnapshot(step.term())),
            };
        }
        let after = step.log.shared_with(pull.last, pull.matched, matched);
        let fresh = || Stream::new(after, after, 0);
        let replies = self.peers.entry(to).or_insert_with(|| Replies { stream: fresh(), window: 0, is_reading: false });
        replies.window = pull.window as usize;
        if pull.continues {
            replies.stream.on_accepted(after);
        } else {
            (replies.stream, replies.is_reading) = (fresh(), false);
        }
        self.send_more(to, matched, step);
    }

    /// Sends the entries that the host has read from disk. If it found none, the peer is told to fetch a snapshot.
    pub fn on_read(&mut self, to: MemberId, read: Option<(Position, Vec<Entry>)>, matched: Index, step: &mut Step) {
        let Some(replies) = self.peers.get_mut(&to).filter(|replies| replies.is_reading) else { return };
        replies.is_reading = false;
        match read {
            None => return step.out.send(to, Message::NeedSnapshot(step.term())),
            Some(read) if read.0.index == replies.stream.sent => {
                replies.stream.on_sent(read.1.len(), read.1.iter().map(Entry::size).sum());
                reply(to, read, matched, false, step);
            }
            // The peer has pulled from another index while the host was reading.
            Some(_) => {}
        }
        self.send_more(to, matched, step);
    }

    /// Fills the peer's window. A peer to which nothing is on its way gets a reply even if there are no entries for it.
    fn send_more(&mut self, to: MemberId, matched: Index, step: &mut Step) {
        let Some(Replies { stream, window, is_reading }) = self.peers.get_mut(&to) else { return };
        while !*is_reading && (stream.bytes_in_flight() == 0 || stream.has_room(*window)) {
            let Some(previous) = step.log.position(stream.sent) else {
                if stream.sent < step.log.replaced_through {
                    return step.out.send(to, Message::NeedSnapshot(step.term()));
                }
                let (term, after, through) = (step.term(), stream.sent, step.log.base().index);
                *is_reading = true;
                return step.out.push(Effect::Snapshot(SnapshotTask::ReadLog { to, term, after, through }));
            };
            let entries = step.log.batch(previous.index, matched, usize::MAX);
            if entries.is_empty() {
                if stream.bytes_in_flight() == 0 {
                    reply(to, (previous, entries), matched, false, step);
                }
                return;
            }
            stream.on_sent(entries.len(), entries.iter().map(Entry::size).sum());
            reply(to, (previous, entries), matched, false, step);
        }
    }
}

fn reply(
    to: MemberId,
    (previous, entries): (Position, Vec<Entry>),
    end: Index,
    is_log_transfer: bool,
    step: &mut Step,
) {
    let (term, commit, opening) = (step.term(), step.log.commit(), step.log.opening(previous.term));
    let message = match step.log.position(end) {
        Some(end) => Message::PullReply(PullReply { term, previous, entries, commit, end, is_log_transfer, opening }),
        None => Message::NeedSnapshot(term),
    };
    step.out.send(to, message);
}

/// Tells a would-be candidate where this member's log ends, so that the candidate can pull the entries that it lacks.
pub(super) fn offer_log_transfer(to: MemberId, step: &mut Step) {
    let (term, end) = (step.term(), step.log.last());
    let opening = step.log.opening(end.term);
    let offer =
        PullReply { term, previous: end, entries: Vec::new(), commit: Index(0), end, is_log_transfer: true, opening };
    step.out.send(to, Message::PullReply(offer));
}
