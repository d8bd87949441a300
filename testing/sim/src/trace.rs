//! Records a run: counts of messages and events, and on request a line of text for each step.

use std::collections::BTreeMap;

use protocol::message::Append;
use protocol::message::Votes;
use protocol::{Bitmap, Effect, MemberId, Message, Output, StopReason, commit, election, relay, replication};

use crate::events::MachineEvent;

#[derive(Default)]
pub struct Trace {
    /// A line for each step of the run. Lines are recorded only while this is `Some`.
    pub lines: Option<Vec<String>>,
    /// Whether `lines` also gets a line for each input that a machine handles.
    pub shows_inputs: bool,
    /// Messages sent, by sender and kind.
    pub sent: BTreeMap<(MemberId, &'static str), u64>,
    pub received: BTreeMap<MemberId, u64>,
    pub campaigns: u64,
    pub suspicions: u64,
    pub repairs: u64,
    pub tree_changes: u64,
    pub slow_relays: u64,
    /// The answer to the last call of `ask_topology`.
    pub topology: relay::Topology,
    /// The number of peers' snapshots that members have installed.
    pub restores: u64,
    /// The bytes that merges have moved to new value files.
    pub merged_bytes: u64,
    pub repaired_values: u64,
    /// How often a member has found damage at its start in a folder that the cluster could not spare.
    pub lost_needed_folders: u64,
    /// How often an applier has had to wait for a value.
    pub blocked_applies: u64,
    /// How many messages of entries were read from disk for a peer.
    pub log_reads: u64,
    /// The number of data folders that were found damaged and set aside.
    pub repaired_disks: u64,
    /// How often a member was found to hold less of the log than it had acknowledged.
    pub log_regressions: u64,
    /// How often a member stopped because its committed log conflicts with another member's.
    pub conflicts: u64,
    /// How often a peer was found to belong to another cluster incarnation.
    pub other_incarnation_peers: u64,
    /// How often a duplicate process was told to stop.
    pub duplicates: u64,
    /// The parent from which each member last got a round.
    pub parents: BTreeMap<MemberId, MemberId>,
    /// The encoded bytes sent, by sender and receiver. Bytes are counted only while this is `Some`.
    pub bytes: Option<BTreeMap<(MemberId, MemberId), usize>>,
}

fn names(members: impl IntoIterator<Item = MemberId>) -> String {
    members.into_iter().map(|id| format!("n{id}")).collect::<Vec<_>>().join(",")
}

fn members_in(bitmap: &Bitmap) -> String {
    names((1..=255).map(MemberId).filter(|&id| bitmap.contains(id)))
}

pub(crate) fn describe_votes(votes: &Votes) -> String {
    let bits = members_in(&votes.bitmap);
    format!("max_commit={} next_commit={} bitmap=[{bits}]", votes.max_commit, votes.next_commit)
}

fn describe_append(append: &Append) -> String {
    let Append { round, previous, entries, commit, votes, .. } = append;
    let votes = votes.as_ref().map(|votes| format!(" {}", describe_votes(votes))).unwrap_or_default();
    format!("round={round} after={previous} entries={} commit={commit}{votes}", entries.len())
}

fn describe(message: &Message) -> String {
    let details = match message {
        Message::PreVote(candidacy) | Message::Vote(candidacy) => format!("last={}", candidacy.last),
        Message::PreVoteReply(verdict) | Message::VoteReply(verdict) => format!("granted={}", verdict.granted),
        Message::Append(append) | Message::Round(append) => describe_append(append),
        Message::Accepted(progress) => format!("index={} round={}", progress.index, progress.round),
        Message::Refused(refusal) => format!("matched={} last={}", refusal.matched, refusal.last),
        Message::Committed(notice) => format!("commit={}", notice.commit),
        Message::ReadReply(_, index) => format!("index={index}"),
        Message::Report(report) => report
            .progress
            .iter()
            .map(|(member, index, round)| format!("n{member}:index={index},round={round} "))
            .collect(),
        Message::Pong(pong) => format!("leads={}", pong.leads),
        Message::PartialCount(count) => {
            format!("index={} round={} holders={}", count.index, count.round, members_in(&count.holders))
        }
        Message::Chunk(chunk) => format!("of={} offset={} bytes={}", chunk.position, chunk.offset, chunk.data.len()),
        Message::Pull(pull) => format!("matched={} last={}", pull.matched, pull.last),
        Message::PullReply(reply) => format!("after={} entries={}", reply.previous, reply.entries.len()),
        Message::Relayed(relayed) => {
            return format!(
                "relayed from n{} for {}: {}",
                relayed.origin,
                names(relayed.to.iter().copied()),
                relayed.message.message().map(describe).unwrap_or_default()
            );
        }
        _ => String::new(),
    };
    format!("{} term={} {details}", message.kind(), message.term()).trim_end().to_owned()
}

impl Trace {
    pub(crate) fn count(&mut self, member: MemberId, event: &MachineEvent) {
        match event {
            MachineEvent::Election(election::Event::Campaign) => self.campaigns += 1,
            MachineEvent::Election(election::Event::LeaderSuspected(_)) => self.suspicions += 1,
            MachineEvent::Election(election::Event::Role(role)) => {
                self.lines.iter_mut().for_each(|lines| lines.push(format!("n{member} is now {role:?}")));
            }
            MachineEvent::Replication(replication::Event::Repair) => self.repairs += 1,
            MachineEvent::Relay(relay::Event::Topology(topology)) => self.topology = topology.clone(),
            MachineEvent::Relay(relay::Event::TreeChanged) => self.tree_changes += 1,
            MachineEvent::Relay(relay::Event::SlowRelay(_)) => self.slow_relays += 1,
            MachineEvent::Commit(commit::Event::LogRegressed { .. }) => self.log_regressions += 1,
            _ => {}
        }
    }

    /// Adds a line that names the machine and the input that it is about to handle.
    pub(crate) fn on_input(&mut self, member: MemberId, mail: &Effect) {
        let Some(lines) = self.lines.as_mut().filter(|_| self.shows_inputs) else { return };
        // The `Debug` form starts with the names of the effect, of the input, and of a peer's message.
        let text = format!("{mail:?}");
        let names =
            Vec::from_iter(text.split(|character: char| !character.is_alphanumeric()).filter(|name| !name.is_empty()));
        lines.push(match names[..] {
            [machine, "Peer", _, sender, message, ..] => format!("n{member} {machine} <- {message} from n{sender}"),
            ["Output", output, ..] => format!("n{member} Requests <- {output}"),
            [machine, input, ..] => format!("n{member} {machine} <- {input}"),
            _ => text,
        });
    }

    pub(crate) fn observe(&mut self, member: MemberId, effect: &Effect) {
        match effect {
            Effect::Transmit { to, message } => {
                *self.sent.entry((member, message.kind())).or_default() += to.len() as u64;
                if let Some(bytes) = &mut self.bytes {
                    let size = rmp_serde::to_vec(message).expect("a message can be encoded").len();
                    to.iter().for_each(|&to| *bytes.entry((member, to)).or_default() += size);
                }
            }
            Effect::Commit(commit::Input::TreePosition { parent, .. }) => drop(self.parents.insert(member, *parent)),
            Effect::Stop(StopReason::Conflict(..)) => self.conflicts += 1,
            _ => {}
        }
        let Some(lines) = &mut self.lines else { return };
        lines.push(match effect {
            Effect::Transmit { to, message } => {
                format!("n{member} -> {}: {}", names(to.iter().copied()), describe(message))
            }
            Effect::Stop(stop_reason) => format!("n{member} stops: {stop_reason:?}"),
            Effect::Output(Output::Apply { first, entries }) => {
                format!("n{member} applies through {}", first.plus(entries.len() - 1))
            }
            _ => return,
        });
    }
}
