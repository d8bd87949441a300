//! Bugs that can be planted in a run, to show that the checker finds them. Each bug tampers with the messages between
//! the machines or with the simulated I/O, so the production code holds no trace of it.

use protocol::message::{Read, Report};
use protocol::{Effect, Machines, MemberId, Message, Round, Term, Time, commit, election, relay, replication};

use crate::events::{Effects, handle};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Bug {
    /// Election reads the log position, but Replication goes on serving the old term until the new one is durable.
    NoFence,
    /// Entries are reported as synced when they are given to the writer.
    AckBeforeSync,
    /// The commit votes of one term are carried into the next.
    KeptBitmap,
    /// A relay in a tree reports its children as holding what it has passed on to them.
    RelayAcksForChildren,
    /// A leader answers a read without proof that it still leads.
    NoBarrier,
    /// A vote counts by its member's name, from whatever data folder.
    TrustedName,
    /// A member with an empty data folder ignores the served marker, which shows that it has been in a cluster.
    NoServedMarker,
    /// Entries are matched by term and index alone.
    NoNonce,
    /// After a read barrier the leader answers with its own commit index, although another zone may know of a later
    /// one.
    CommitIndexSuffices,
}

/// The state that [`Bug::CommitIndexSuffices`] keeps at one member: the leader's last round, and the reads that wait
/// for a later round.
#[derive(Default)]
pub struct BugState {
    round: Round,
    reads: Vec<(Round, MemberId, Read)>,
}

/// Applies the planted bug to a message. Returns the message that the actor should still handle, or `None` if the bug
/// has consumed it.
pub fn intercept(
    bug: Bug,
    memory: &mut BugState,
    machines: &mut Machines,
    now: Time,
    mail: Effect,
    out: &mut Effects,
) -> Option<Effect> {
    match (bug, mail) {
        (Bug::NoFence, Effect::Replication(replication::Input::Fence { term, purpose })) => {
            let mut answer = Effects::default();
            handle(&mut machines.replication, now, replication::Input::Fence { term: Term(0), purpose }, &mut answer);
            for mut effect in answer.drain() {
                if let Effect::Election(election::Input::Fenced { term: fenced, .. }) = &mut effect {
                    *fenced = term;
                }
                out.push(effect);
            }
        }
        (Bug::KeptBitmap, Effect::Commit(commit::Input::Leadership(leadership))) => {
            let kept = machines.commit.votes().clone();
            handle(&mut machines.commit, now, commit::Input::Leadership(leadership), out);
            handle(&mut machines.commit, now, commit::Input::Votes(leadership.term, kept), out);
        }
        (Bug::RelayAcksForChildren, Effect::Commit(commit::Input::TreePosition { term, parent, children })) => {
            let last = machines.replication.log().last().index;
            let progress = children.iter().map(|&child| (child, last, Round(0))).collect();
            let report = Message::Report(Report { term, acked_round: Round(0), progress, crosses_zones: false });
            handle(&mut machines.commit, now, commit::Input::TreePosition { term, parent, children }, out);
            handle(&mut machines.commit, now, commit::Input::Peer(machines.me, report), out);
        }
        (Bug::NoBarrier, Effect::Commit(commit::Input::Peer(from, Message::Read(read))))
            if machines.election.role() == election::RoleName::Leader =>
        {
            let message = Message::ReadReply(read, machines.replication.log().commit());
            out.push(Effect::Relay(relay::Input::Send { to: vec![from], message }));
        }
        (Bug::CommitIndexSuffices, mail) => {
            match &mail {
                Effect::Commit(commit::Input::OwnProgress(holding)) => memory.round = holding.round,
                Effect::Commit(commit::Input::Leadership(_)) => *memory = BugState::default(),
                &Effect::Commit(commit::Input::Peer(from, Message::Read(read))) => {
                    memory.reads.push((memory.round, from, read));
                }
                &Effect::Relay(relay::Input::QuorumReached { term, commit, confirmed }) => {
                    let is_open = machines.replication.log().position(commit).is_some_and(|last| last.term == term);
                    let has_passed = |round: Round, read: Read| is_open && read.term == term && round < confirmed;
                    for (_, from, read) in memory.reads.extract_if(.., |(round, _, read)| has_passed(*round, *read)) {
                        let message = Message::ReadReply(read, commit);
                        out.push(Effect::Relay(relay::Input::Send { to: vec![from], message }));
                    }
                }
                _ => {}
            }
            return Some(mail);
        }
        (Bug::TrustedName, Effect::Election(election::Input::Peer(from, mut message))) => {
            let recorded = machines.replication.members().0.member(from).and_then(|member| member.folder);
            if let Message::PreVoteReply(verdict) | Message::VoteReply(verdict) = &mut message {
                verdict.folder = recorded.unwrap_or(verdict.folder);
            }
            return Some(Effect::Election(election::Input::Peer(from, message)));
        }
        (Bug::NoNonce, Effect::Replication(mut input)) => {
            match &mut input {
                replication::Input::Peer(_, Message::Append(append)) | replication::Input::Round { append, .. } => {
                    append.opening = None;
                }
                replication::Input::Peer(_, Message::PullReply(reply)) => reply.opening = None,
                _ => {}
            }
            return Some(Effect::Replication(input));
        }
        (_, mail) => return Some(mail),
    }
    None
}
